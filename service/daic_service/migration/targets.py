"""Where a migration's results go. One thread uses each, for one study at a time."""

import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from pydicom import Dataset

from daic.dicom.writing import file_meta
from daic.runtime.files import checksum, copy_into, make_folder, new_file, publish, sync
from daic_service.files.envelope import Decoder, Envelope
from daic_service.files.tree import name_of, series_folder
from daic_service.net.addresses import Caller, Peer, Service
from daic_service.net.errors import RefusedError, UnreachableError
from daic_service.net.http_client import Web
from daic_service.pacs.dimse import DimseSource
from daic_service.pacs.orthanc import Orthanc
from daic_service.pacs.query import CutShortError
from daic_service.pacs.storage_scu import DimseStore, WebStore
from daic_service.pacs.wado import path_of, retrieve

_CHANGED = "what the server gave back differs from what it was given"
#: The tag and the VR of SOP Instance UID, in Explicit VR Little Endian.
_UID_ELEMENT = b"\x08\x00\x18\x00UI"


class Target(ABC):
    _study = ""

    def open(self, study: str) -> None:
        self._study = study

    @abstractmethod
    def has(self, series: str, uid: str) -> bool:
        """False too where it cannot be asked."""

    @abstractmethod
    def put(self, series: str, uid: str, file: Envelope, upcoming: Sequence[Envelope]) -> None:
        """Returns once it is stored, and has been read back where that is possible."""

    def close(self) -> None:  # noqa: B027 - most have nothing to close
        pass

    def describe(self, series: str, uid: str) -> Path:
        """For a record's `output`."""
        return series_folder(self._study, series) / name_of(uid)


class Changeable(Target):
    @abstractmethod
    def remove(self, series: str, uid: str, heir: str | None = None) -> None:
        """`heir` is the UID that takes over its labels and metadata."""

    @abstractmethod
    def overwrite(self, series: str, uid: str, file: Envelope, before: str | None) -> bool:
        """In place of what has its UID. False if that no longer has the digest `before`."""


class FolderTarget(Changeable):
    def __init__(self, root: Path) -> None:
        self._root = root

    def describe(self, series: str, uid: str) -> Path:
        return self._root / super().describe(series, uid)

    def has(self, series: str, uid: str) -> bool:
        return self.describe(series, uid).exists()

    def put(self, series: str, uid: str, file: Envelope, upcoming: Sequence[Envelope]) -> None:
        path = self.describe(series, uid)
        if not self.overwrite(series, uid, file, None):
            raise RefusedError(f"a different file is already at {path}; move it")

    def overwrite(self, series: str, uid: str, file: Envelope, before: str | None) -> bool:
        path = self.describe(series, uid)
        if path.exists() and (there := Envelope.of(path).digest()) != before:
            return there == file.digest()
        make_folder(path.parent)
        for left in path.parent.glob(".*.part"):
            left.unlink()
        publish(copy_into(path.parent, file.file), path)
        if checksum(path) != checksum(file.file):
            raise RefusedError(f"{path} differs from what was written; check the disk")
        return True

    def remove(self, series: str, uid: str, heir: str | None = None) -> None:
        if (path := self.describe(series, uid)).exists():
            path.unlink()
            sync(path.parent)


class DimseTarget(Target):
    def __init__(self, peer: Peer, caller: Caller, decoder: Decoder) -> None:
        self._store, self._finder = DimseStore(peer, caller, decoder), DimseSource(peer, caller)

    def has(self, series: str, uid: str) -> bool:
        keys = {"StudyInstanceUID": self._study, "SeriesInstanceUID": series, "SOPInstanceUID": uid}
        with suppress(UnreachableError, RefusedError, CutShortError):
            return bool(list(self._finder.matches("IMAGE", keys)))
        return False

    def put(self, series: str, uid: str, file: Envelope, upcoming: Sequence[Envelope]) -> None:
        self._store.deliver(file, upcoming)

    def close(self) -> None:
        self._store.close()


class WebTarget(Target):
    def __init__(self, service: Service, caller: Caller, decoder: Decoder, scratch: Path) -> None:
        self._store, self._web = WebStore(service, caller, decoder), Web(service, caller)
        self._decoder, self._scratch = decoder, scratch

    def has(self, series: str, uid: str) -> bool:
        for path in (copies := self._copies(series, uid)):
            path.unlink()
        return bool(copies)

    def put(self, series: str, uid: str, file: Envelope, upcoming: Sequence[Envelope]) -> None:
        self._store.deliver(file)
        for copy in self._copies(series, uid):
            same = self._decoder.is_copy(copy, file.file)
            copy.unlink()
            if not same:
                raise RefusedError(_CHANGED)

    def _copies(self, series: str, uid: str) -> list[Path]:
        """A login may be allowed to store, and not to read."""
        with suppress(UnreachableError, RefusedError):
            return retrieve(
                self._web, path_of(self._study, series, uid), self._scratch, lambda _: None
            )
        return []


class OrthancTarget(Changeable):
    def __init__(
        self, service: Service, caller: Caller, decoder: Decoder, scratch: Path, *, in_place: bool
    ) -> None:
        self._orthanc, self._store = Orthanc(service, caller), WebStore(service, caller, decoder)
        self._decoder, self._scratch, self._in_place = decoder, scratch, in_place
        self._orthanc.count_studies()  # A wrong address or login shows before any work is done.
        if in_place:  # So that a login which may store but not delete doubles nothing.
            self._orthanc.check_may_delete()
        #: Orthanc's ID for each UID of the study.
        self.ids: dict[str, str] = {}

    def open(self, study: str) -> None:
        super().open(study)
        self.ids = dict(self._orthanc.contents(study))

    def has(self, series: str, uid: str) -> bool:
        return uid in self.ids

    def download(self, uid: str) -> Path:
        return self._orthanc.download(self.ids[uid], self._scratch)

    def digest(self, uid: str) -> str:
        copy = self.download(uid)
        try:
            return Envelope.of(copy).digest()
        finally:
            copy.unlink()

    def put(self, series: str, uid: str, file: Envelope, upcoming: Sequence[Envelope] = ()) -> None:
        if is_new := uid not in self.ids:
            self._store.send(file)
            self.ids[uid] = self._store.last_id
        copy = self.download(uid)
        try:
            back = Envelope.of(copy)
            if self._in_place and is_new and back.syntax != file.syntax:
                raise RefusedError("the server converts what it stores; turn IngestTranscoding off")
            if not self._decoder.is_copy(copy, file.file):
                raise RefusedError(_CHANGED)
        finally:
            copy.unlink()

    def remove(self, series: str, uid: str, heir: str | None = None) -> None:
        if uid in self.ids:
            if heir:
                self._orthanc.carry_notes(self.ids[uid], self.ids[heir])
            self._orthanc.delete(self.ids[uid])
            del self.ids[uid]

    def overwrite(self, series: str, uid: str, file: Envelope, before: str | None) -> bool:
        """Orthanc ignores a UID that it has, or else deletes before it stores. So a stand-in under
        another UID holds the slice's place, its series and its notes meanwhile."""
        stand_in = stand_in_for(uid)
        there = self.digest(uid) if uid in self.ids else None
        if there is not None and there == before != file.digest():
            self._stand_in(series, uid, file)
            self.remove(series, uid, stand_in)
        elif there != file.digest() and stand_in not in self.ids:
            return False
        self.put(series, uid, file)
        self.remove(series, stand_in, uid)
        return True

    def _stand_in(self, series: str, uid: str, new: Envelope) -> None:
        """It is made from daic's own result, which is the new file, or the old one in an undo."""
        own = new if _uid_span(new) else Envelope.of(self.download(uid))
        copy = _renamed(own, stand_in_for(uid), self._scratch)
        try:
            self.put(series, stand_in_for(uid), Envelope.of(copy))
        except RefusedError:
            self.remove(series, stand_in_for(uid))
            raise
        finally:
            copy.unlink()
            if own is not new:
                own.file.unlink()


def stand_in_for(uid: str) -> str:
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, f'stand-in/{uid}').int}"


def _uid_span(envelope: Envelope) -> tuple[int, int] | None:
    with envelope.file.open("rb") as file:
        file.seek(envelope.start)
        start = file.read(1 << 16)
    if (at := start.find(_UID_ELEMENT)) < 0:
        return None
    return at, at + 8 + int.from_bytes(start[at + 6 : at + 8], "little")


def _renamed(envelope: Envelope, uid: str, folder: Path) -> Path:
    if not (span := _uid_span(envelope)):
        raise RefusedError("it has no SOP Instance UID where one should be")
    value = uid.encode() + b"\0" * (len(uid) % 2)
    with envelope.file.open("rb") as source, new_file(folder, synced=False) as target:
        source.seek(envelope.start)
        target.write(file_meta(Dataset(), envelope.sop_class, uid, envelope.syntax))
        target.write(source.read(span[0]) + _UID_ELEMENT + len(value).to_bytes(2, "little") + value)
        source.seek(envelope.start + span[1])
        shutil.copyfileobj(source, target)
    return Path(target.name)
