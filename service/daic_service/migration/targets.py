"""A migration's view of its destination, for one study at a time."""

import shutil
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from pydicom import Dataset

from daic.dicom.writing import file_meta
from daic.runtime.files import new_file
from daic_service.files.envelope import Decoder, Envelope
from daic_service.files.tree import name_of, series_folder
from daic_service.net.errors import RefusedError, UnreachableError
from daic_service.pacs.dimse import Dimse
from daic_service.pacs.folder import Folder
from daic_service.pacs.interface import Instance, Pacs

_CHANGED = "what the server gave back differs from what it was given"
#: The tag and the VR of SOP Instance UID, in Explicit VR Little Endian.
_UID_ELEMENT = b"\x08\x00\x18\x00UI"


class Target:
    def __init__(self, pacs: Pacs, decoder: Decoder, scratch: Path) -> None:
        self._pacs, self._decoder, self._scratch, self._study = pacs, decoder, scratch, ""

    def open(self, study: str) -> None:
        self._study = study

    def close(self) -> None:
        self._pacs.close()

    def describe(self, series: str, uid: str) -> Path:
        """For a record's `output`."""
        root = self._pacs.root if isinstance(self._pacs, Folder) else Path()
        return root / series_folder(self._study, series) / name_of(uid)

    def has(self, series: str, uid: str) -> bool:
        with suppress(UnreachableError, RefusedError):
            return bool(self._pacs.locate(self._study, series, uid))
        return False

    def put(self, series: str, uid: str, file: Envelope, upcoming: Sequence[Envelope]) -> None:
        self._pacs.deliver(file, upcoming)
        copy = None
        with suppress(UnreachableError, RefusedError):
            if not isinstance(self._pacs, Dimse):
                copy = self._pacs.download(Instance(self._study, series, uid), self._scratch)
        if copy:
            self._compare(copy, file)

    def _compare(self, copy: Path, file: Envelope) -> None:
        same = self._decoder.is_copy(copy, file.file)
        copy.unlink()
        if not same:
            raise RefusedError(_CHANGED)


class Changeable(Target):
    def __init__(self, pacs: Pacs, decoder: Decoder, scratch: Path, *, in_place: bool) -> None:
        super().__init__(pacs, decoder, scratch)
        self._in_place = in_place
        self.ids: dict[str, Instance] = {}

    def open(self, study: str) -> None:
        super().open(study)
        self.ids = {each.uid: each for each in self._pacs.instances(study)}

    def has(self, series: str, uid: str) -> bool:
        return uid in self.ids

    def download(self, uid: str) -> Path:
        if not (copy := self._pacs.download(self.ids[uid], self._scratch)):
            raise RefusedError(_CHANGED)
        return copy

    def digest(self, uid: str) -> str:
        copy = self.download(uid)
        try:
            return Envelope.of(copy).digest()
        finally:
            copy.unlink()

    def put(self, series: str, uid: str, file: Envelope, upcoming: Sequence[Envelope] = ()) -> None:
        if is_new := uid not in self.ids:
            self._pacs.store(file)
            for each in self._pacs.locate(self._study, series, uid):
                self.ids[uid] = each
        copy = self.download(uid)
        if self._in_place and is_new and Envelope.of(copy).syntax != file.syntax:
            raise RefusedError("the server converts what it stores; turn IngestTranscoding off")
        self._compare(copy, file)

    def remove(self, series: str, uid: str, heir: str | None = None) -> None:
        if uid in self.ids:
            if heir:
                self._pacs.copy_notes(self.ids[uid], self.ids[heir])
            self._pacs.withdraw([self.ids.pop(uid)], Envelope(Path()), exact=True)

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
