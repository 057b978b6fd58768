"""A PACS in memory that behaves like Orthanc. It passes the same contract suite."""

import hashlib
import io
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import pydicom

from daic.runtime.files import new_file
from daic_service.net.errors import RefusedError
from daic_service.pacs.interface import Instance, Pacs, Storage
from daic_service.pacs.query import Found, day_of


@dataclass(frozen=True)
class Tags:
    patient: str
    instance: Instance
    day: str
    modality: str


@dataclass
class Held:
    data: bytes
    tags: Tags
    sender: str = ""
    labels: set[str] = field(default_factory=set)


def _name(*parts):
    return hashlib.sha1("|".join(parts).encode()).hexdigest()


@lru_cache(20_000)
def tags_of(data):
    try:
        header = pydicom.dcmread(io.BytesIO(data), stop_before_pixels=True)
        uids = [str(header[f"{level}InstanceUID"].value) for level in ("Study", "Series", "SOP")]
    except Exception:  # noqa: BLE001 - a server refuses whatever it cannot read
        raise RefusedError("the server answered with HTTP 400") from None
    patient = str(header.get("PatientID", ""))
    instance = Instance(*uids, _name(patient, *uids))
    return Tags(_name(patient), instance, header.get("StudyDate", ""), header.get("Modality", ""))


class MemoryServer:
    """What is stored, and the settings. People use this directly, and daic a `MemoryPacs`."""

    def __init__(self, *, overwrites=False):
        self.overwrites = overwrites
        #: In bytes, and 0 for none.
        self.quota, self.recycles, self.shows_quota = 0, True, False
        self.held: dict[str, Held] = {}
        #: The patients that it has deleted to make room.
        self.recycled: list[str] = []
        self._uploads = 0
        #: The number of the last upload, for each patient and each study.
        self._latest: dict[str, int] = {}

    @property
    def used(self):
        return sum(len(each.data) for each in self.held.values())

    def files(self):
        return {key: each.data for key, each in self.held.items()}

    def put(self, data, sender=""):
        """False if it has that instance already, and ignores this one."""
        tags = tags_of(data)
        old = self.held.get(tags.instance.key)
        if old and not self.overwrites:
            return False
        self._make_room(len(data) - (len(old.data) if old else 0), tags.patient)
        self.held[tags.instance.key] = Held(data, tags, sender)
        self._uploads += 1
        self._latest[tags.patient] = self._latest[tags.instance.study] = self._uploads
        return True

    def remove(self, key):
        self.held.pop(key, None)

    def label(self, key, label):
        self.held[key].labels.add(label)

    def labels(self, key):
        return set(self.held[key].labels)

    def stamp(self, study):
        """As in Orthanc 1.10, a deletion does not change it."""
        return str(self._latest[study])

    def _make_room(self, size, patient):
        if not self.quota or self.used + size <= self.quota:
            return
        own = sum(len(each.data) for each in self.held.values() if each.tags.patient == patient)
        if not self.recycles or own + size > self.quota:
            raise RefusedError("the server answered with HTTP 507", passing=True)
        while self.used + size > self.quota:
            others = {each.tags.patient for each in self.held.values()} - {patient}
            self.recycled.append(oldest := min(others, key=self._latest.get))
            self.held = {k: each for k, each in self.held.items() if each.tags.patient != oldest}


class MemoryPacs(Pacs):
    lists_all = deletes = True

    def __init__(self, server):
        self._server = server

    def find(self, query):
        parts = {(e.tags.instance.study, e.tags.patient): e for e in self._server.held.values()}
        for (study, _), each in parts.items():
            yield Found(study, day_of(each.tags.day), stamp=self._server.stamp(study), steady=True)

    def look(self, study):
        if not (tags := self._of(study)):
            return None
        is_split = len({each.patient for each in tags}) > 1
        modalities = tuple(sorted({each.modality for each in tags}))
        stamp = None if is_split else self._server.stamp(study)
        size = sum(self.size_on_disk(each.instance) for each in tags)
        return Found(study, day_of(tags[0].day), len(tags), modalities, stamp, True, size)

    def instances(self, study):
        return [each.instance for each in self._of(study)]

    def fetch(self, study, folder, pace):
        found = {}
        for instance in self.instances(study):
            if file := self.download(instance, folder):
                found[file] = instance
                pace(file.stat().st_size)
        return found

    def download(self, instance, folder):
        if not (held := self._server.held.get(instance.key)):
            return None
        with new_file(folder, synced=False) as file:
            file.write(held.data)
        return Path(file.name)

    def store(self, envelope, upcoming=(), *, plain=False):
        """It takes every syntax, so `plain` changes nothing."""
        self._server.put(envelope.file.read_bytes())

    def withdraw(self, instances, sibling, *, exact):
        for each in instances:
            self._server.remove(each.key)

    def copy_notes(self, old, new):
        source, target = self._held(old), self._held(new)
        target.labels |= source.labels

    def sender(self, instance):
        return self._held(instance).sender

    def size_on_disk(self, instance):
        return len(self._held(instance).data)

    def storage(self):
        server = self._server
        if server.shows_quota:
            return Storage(server.used, server.quota, 0, server.recycles)
        return Storage(server.used)

    def patients(self):
        return frozenset(each.tags.patient for each in self._server.held.values())

    def _of(self, study):
        return [e.tags for e in self._server.held.values() if e.tags.instance.study == study]

    def _held(self, instance):
        if instance.key not in self._server.held:
            raise RefusedError("the server answered with HTTP 404")
        return self._server.held[instance.key]
