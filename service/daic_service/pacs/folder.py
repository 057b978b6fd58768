"""A folder of STUDY/SERIES/INSTANCE.dcm as a PACS."""

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from pydicom import Dataset

from daic.dicom.reading import open_source, parsing
from daic.dicom.values import text
from daic.errors import ImageError
from daic.runtime.files import checksum, copy_into, make_folder, new_file, publish, sync
from daic_service.files.envelope import Envelope
from daic_service.files.tree import name_of, series_folder
from daic_service.net.errors import RefusedError
from daic_service.pacs.interface import Instance, Pace, Pacs
from daic_service.pacs.query import Found, Query, day_of


class Folder(Pacs):
    lists_all = deletes = True

    def __init__(self, root: Path) -> None:
        self.root = root
        self._tidied: Path | None = None

    def find(self, query: Query) -> Iterator[Found]:
        firsts = (next(study.glob("*/*.dcm"), None) for study in sorted(self.root.glob("*")))
        studies = (self.look(_instance(first).study) for first in firsts if first)
        return filter(None, studies)

    def look(self, study: str) -> Found | None:
        if not (headers := list(map(_identifiers, self._files(study)))):
            return None
        modalities = tuple(sorted({text(each, "Modality") for each in headers}))
        return Found(study, day_of(text(headers[0], "StudyDate")), len(headers), modalities)

    def instances(self, study: str) -> list[Instance]:
        return list(map(_instance, self._files(study)))

    def locate(self, study: str, series: str, uid: str) -> list[Instance]:
        path = self._path(Instance(study, series, uid))
        return [Instance(study, series, uid)] if path.exists() else []

    def fetch(self, study: str, folder: Path, pace: Pace) -> dict[Path, Instance]:
        for path in self._files(study):
            pace(_copy(path, folder).stat().st_size)
        return {}

    def download(self, instance: Instance, folder: Path) -> Path | None:
        path = self._path(instance)
        return _copy(path, folder) if path.exists() else None

    def store(
        self, envelope: Envelope, upcoming: Sequence[Envelope] = (), *, plain: bool = False
    ) -> None:
        path = self._path(_instance(envelope.file))
        if path.exists():
            if Envelope.of(path).digest() != envelope.digest():
                raise RefusedError(f"a different file is already at {path}; move it")
            return
        make_folder(path.parent)
        if self._tidied != path.parent:
            self._tidied = path.parent
            for left in path.parent.glob(".*.part"):
                left.unlink()
        publish(copy_into(path.parent, envelope.file), path)
        if checksum(path) != checksum(envelope.file):
            raise RefusedError(f"{path} differs from what was written; check the disk")

    def withdraw(self, instances: Sequence[Instance], sibling: Envelope, *, exact: bool) -> None:
        for path in map(self._path, instances):
            if path.exists():
                path.unlink()
                sync(path.parent)

    def _files(self, study: str) -> list[Path]:
        return sorted((self.root / series_folder(study, "").parent).glob("*/*.dcm"))

    def _path(self, instance: Instance) -> Path:
        return self.root / series_folder(instance.study, instance.series) / name_of(instance.uid)


def _identifiers(path: Path) -> Dataset:
    try:
        with path.open("rb") as file, open_source(file) as source:
            return source.identifiers()
    except ImageError as error:
        raise RefusedError(f"{path} cannot be read ({error}); move it") from None


def _instance(path: Path) -> Instance:
    header = _identifiers(path)
    with parsing():
        study, series, uid = (text(header, f"{e}InstanceUID") for e in ("Study", "Series", "SOP"))
        return Instance(study, series, uid, sop_class=text(header, "SOPClassUID"))


def _copy(path: Path, folder: Path) -> Path:
    with path.open("rb") as source, new_file(folder, synced=False) as target:
        shutil.copyfileobj(source, target)
    return Path(target.name)
