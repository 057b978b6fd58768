"""A PACS through DICOMweb: QIDO-RS (PS3.18 10.6), WADO-RS (10.4) and STOW-RS (10.5)."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from pydicom import uid

from daic_service.files.envelope import PLAIN, Decoder, Envelope
from daic_service.net.addresses import Caller, Service
from daic_service.net.errors import RefusedError, UnsupportedError
from daic_service.net.http_client import Web, chunks_of
from daic_service.pacs.duplicates import holds_already
from daic_service.pacs.interface import Instance, Pace, Pacs
from daic_service.pacs.qido import first, search, values
from daic_service.pacs.query import CutShortError, Found, Query, day_of, second_of
from daic_service.pacs.retrieval import Uids, retrieve_in_parts
from daic_service.pacs.statuses import refusal
from daic_service.pacs.wado import exists, path_of, retrieve

_STUDY, _SERIES, _INSTANCE, _CLASS = "0020000D", "0020000E", "00080018", "00080016"
_DATE, _TIME, _MODALITIES, _MODALITY = "00080020", "00080030", "00080061", "00080060"
_COUNT = "00201208"
_FAILED, _REASON, _STORED = "00081198", "00081197", "00081199"
_NOT_FOR_THE_WEB = (uid.ImplicitVRLittleEndian, uid.ExplicitVRBigEndian)  # PS3.18 8.7.3.4


class DicomWeb(Pacs):
    #: Orthanc applies its limit before the offset, and sends no Warning.
    cuts_silently = True

    def __init__(self, service: Service, caller: Caller, decoder: Decoder) -> None:
        self._web, self._decoder, self.retry = Web(service, caller), decoder, caller.retry
        #: Azure gives these only on request. It is emptied for a server that refuses the request.
        self._fields = {"includefield": f"{_COUNT},{_MODALITIES},{_TIME}"}
        #: How many instances the study that was looked at last has.
        self._count: dict[Uids, int] = {}

    def find(self, query: Query) -> Iterator[Found]:
        matches = search(self._web, "studies", query.keys | self._fields)
        try:
            start = list(islice(matches, 1))
        except RefusedError as error:
            if error.passing or isinstance(error, CutShortError) or not self._fields:
                raise
            matches = search(self._web, "studies", query.keys)
            start, self._fields = list(islice(matches, 1)), {}
        yield from map(_found, chain(start, matches))

    def study_of_each_object(self, query: Query) -> Iterator[str]:
        return (first(each, _STUDY) for each in search(self._web, "instances", query.keys))

    def look(self, study: str) -> Found | None:
        if not (parts := self._parts(study)):
            return None
        modalities = {name for each in parts for name in each.modalities or ()}
        if not modalities:
            series = search(self._web, f"{path_of(study)}/series", {})
            modalities = {str(name) for each in series for name in values(each, _MODALITY)}
        count = sum(each.count or 0 for each in parts)
        if not count:
            with suppress(CutShortError, UnsupportedError):
                count = len(self._listed(study, 0))
        self._count = {(study,): count}
        return replace(parts[0], count=count or None, modalities=tuple(sorted(modalities)))

    def instances(self, study: str) -> list[Instance]:
        parts = self._parts(study)
        return self._listed(study, sum(each.count or 0 for each in parts)) if parts else []

    def locate(self, study: str, series: str, uid: str) -> list[Instance]:
        """By WADO-RS, since a search may be cut short, or lag behind what has been stored."""
        return [Instance(study, series, uid)] if exists(self._web, study, series, uid) else []

    def fetch(self, study: str, folder: Path, pace: Pace) -> dict[Path, Instance]:
        listed: list[Instance] = []

        def parts_of(uids: Uids) -> list[str]:
            listed[:] = listed or self.instances(study)
            if len(uids) == 1:
                return [each.series for each in listed]
            return [each.uid for each in listed if each.series == uids[1]]

        def get(uids: Uids, into: Path, attempts: int | None) -> bool:
            count = len(parts_of(uids)) if len(uids) == 2 else self._count.get(uids) or 1
            return len(retrieve(self._web, path_of(*uids), into, pace, attempts)) >= count

        retrieve_in_parts((study,), folder, get, parts_of)
        return {}

    def download(self, instance: Instance, folder: Path) -> Path | None:
        path = path_of(instance.study, instance.series, instance.uid)
        files = retrieve(self._web, path, folder, lambda _: None)
        for extra in files[1:]:
            extra.unlink()
        return files[0] if files else None

    def store(
        self, envelope: Envelope, upcoming: Sequence[Envelope] = (), *, plain: bool = False
    ) -> None:
        """A file is streamed, never parsed."""
        boundary = uuid.uuid4().hex
        kind = f'multipart/related; type="application/dicom"; boundary={boundary}'
        end = f"\r\n--{boundary}--\r\n".encode()
        plain |= envelope.syntax in _NOT_FOR_THE_WEB
        with self._decoder.as_syntax(envelope, PLAIN[0] if plain else envelope.syntax) as file:
            size = file.stat().st_size
            headers = f"Content-Type: application/dicom\r\nContent-Length: {size}"  # PS3.18 8.6.1.2
            start = f"--{boundary}\r\n{headers}\r\n\r\n".encode()
            length = len(start) + size + len(end)
            status, answer = self._web.upload(
                "studies",
                lambda: chain([start], chunks_of(file), [end]),
                length,
                kind,
                "dicom+json",
            )
        reason, stored = None, False
        # A success must name what was stored: any web server can answer 200.
        with suppress(AttributeError, LookupError, TypeError, ValueError):
            if failed := values(answer, _FAILED):
                reason = int(first(failed[0], _REASON) or 0)
            else:
                stored = status != 409 and bool(values(answer, _STORED))  # PS3.18 10.5.3.1
        if stored or (reason is not None and holds_already(self, self._decoder, envelope)):
            return
        if reason is not None:  # Whatever the number: Azure's 45071 looks like a DIMSE warning.
            raise refusal(reason, self._web.name)
        raise RefusedError(f"{self._web.name} did not confirm that it stored it")

    def ping(self) -> None:
        with suppress(UnsupportedError):
            self._parts("1.2")

    def _parts(self, study: str) -> list[Found]:
        """Orthanc has a study twice if its instances disagree on the patient's ID."""
        return [each for each in self.find(Query(uid=study)) if each.uid == study]

    def _listed(self, study: str, count: int) -> list[Instance]:
        """In one search, or else series by series."""

        def under(*uids: str) -> list[Instance]:
            found = search(self._web, f"{path_of(*uids)}/instances", {})
            return [_instance(each, *uids) for each in found]

        try:
            if len(listed := under(study)) >= max(count, 1) and all(e.series for e in listed):
                return listed
        except (RefusedError, UnsupportedError) as error:
            if error.passing:
                raise
        series = (first(e, _SERIES) for e in search(self._web, f"{path_of(study)}/series", {}))
        listed = [each for uid in dict.fromkeys(series) for each in under(study, uid)]
        if len(listed) < count:
            raise CutShortError(f"{self._web.name} lists only some instances; raise its limit")
        return listed


def _instance(match: Any, study: str, series: str = "") -> Instance:
    series = first(match, _SERIES) or series
    return Instance(study, series, first(match, _INSTANCE), sop_class=first(match, _CLASS))


def _found(match: Any) -> Found:
    study, day, time, count = (first(match, tag) for tag in (_STUDY, _DATE, _TIME, _COUNT))
    modalities = tuple(map(str, values(match, _MODALITIES))) or None
    number = int(count) if count.isdecimal() else None
    return Found(study, day_of(day), number, modalities, second=second_of(time))
