"""A file as something to send: what its meta information says, and what its content is."""

import hashlib
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from pydicom import uid
from pynetdicom.dsutils import split_dataset

from daic.batch import jobs
from daic.dicom.expansion import expand
from daic.dicom.reading import open_source, parsing
from daic.dicom.references import is_rejection_note
from daic.dicom.values import text
from daic.errors import DaicError, ImageError
from daic.pipeline.members import survey
from daic.runtime.files import new_file
from daic.runtime.isolation import WorkerLostError, Workers
from daic_service.files.comparison import holds_all
from daic_service.files.header import pixel_digest
from daic_service.net.errors import RefusedError

T = TypeVar("T")

PLAIN = (uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian)


@dataclass(frozen=True)
class Envelope:
    file: Path
    sop_class: str = ""
    sop_instance: str = ""
    syntax: str = ""
    sender: str = ""
    #: Where the data set begins.
    start: int = 0

    @classmethod
    def of(cls, path: Path) -> "Envelope":
        with parsing():
            meta, start = split_dataset(path)
            keywords = (
                "MediaStorageSOPClassUID",
                "MediaStorageSOPInstanceUID",
                "TransferSyntaxUID",
            )
            found = [text(meta, each) for each in (*keywords, "SendingApplicationEntityTitle")]
        return cls(path, found[0], found[1], found[2], found[3], start)

    def digest(self) -> str:
        """Of the syntax and the data set. Who sent or stored it is left out."""
        digest = hashlib.sha256(self.syntax.encode(errors="replace") + b"\0")
        with self.file.open("rb") as file:
            file.seek(self.start)
            return hashlib.file_digest(file, lambda: digest).hexdigest()


class Decoder:
    """Decodes in a worker, since a file from the network may be anything."""

    def __init__(self, workers: Workers, scratch: Path) -> None:
        self._workers, self._scratch = workers, scratch

    @contextmanager
    def folder(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=self._scratch) as name:
            yield Path(name)

    @contextmanager
    def as_syntax(self, envelope: Envelope, syntax: str) -> Iterator[Path]:
        if syntax == envelope.syntax:
            yield envelope.file
            return
        try:
            file = self._call(_expanded, envelope.file, syntax)
        except InterruptedError:
            raise
        except (DaicError, OSError) as error:
            raise RefusedError(
                f"its syntax is refused, and it cannot be decoded: {error}"
            ) from None
        try:
            yield file
        finally:
            file.unlink()

    def same_content(self, path: Path, others: Sequence[Path]) -> bool:
        """Whether one of the others holds the same values, in whatever transfer syntax."""
        try:
            ours = Envelope.of(path).digest()
            if any(Envelope.of(other).digest() == ours for other in others):
                return True
            return bool(self._call(_same_content, path, others))
        except (ImageError, WorkerLostError):
            return False

    def is_copy(self, copy: Path, source: Path) -> bool:
        """Whether a file that was read back has every value and pixel of the one that was sent."""
        try:
            if Envelope.of(copy).digest() == Envelope.of(source).digest():
                return True
            return bool(self._call(_is_copy, copy, source))
        except (ImageError, WorkerLostError):
            return False

    def same_pixels(self, one: Path, other: Path) -> bool:
        """Whether both decode to the same values."""
        try:
            return self._call(_same_pixels, one, other)
        except (ImageError, WorkerLostError):
            return False

    def references(self, file: Path, *, sources: bool) -> frozenset[str]:
        """The UIDs that it protects. A rejection note names what is to go, so it protects none."""
        return self._call(_references, file, sources)

    def _call(self, function: Callable[..., T], *arguments: object) -> T:
        timeout = 10 * jobs.DEFAULT_TIMEOUT
        return self._workers.call(function, *arguments, self._scratch, timeout=timeout)


def _same_content(path: Path, others: Sequence[Path], scratch: Path) -> bool:
    ours = _content(path, scratch)
    return ours is not None and any(_content(other, scratch) == ours for other in others)


def _is_copy(copy: Path, source: Path, scratch: Path) -> bool:
    with _plain((copy, source), scratch) as files:
        return holds_all(*files)


def _same_pixels(one: Path, other: Path, scratch: Path) -> bool:
    with _plain((one, other), scratch) as files:
        return pixel_digest(files[0]) == pixel_digest(files[1])


def _references(path: Path, sources: bool, scratch: Path) -> frozenset[str]:
    with path.open("rb") as file:
        with suppress(ImageError), open_source(file, scratch) as source, parsing():
            if is_rejection_note(source.header):
                return frozenset()
        return survey(file, sources=sources, scratch=scratch).references


@contextmanager
def _plain(paths: Sequence[Path], scratch: Path) -> Iterator[list[Path]]:
    with ExitStack() as stack:
        files = []
        for each in paths:
            files.append(_expanded(each, uid.ImplicitVRLittleEndian, scratch))
            stack.callback(files[-1].unlink)
        yield files


def _content(path: Path, scratch: Path) -> str | None:
    try:
        plain = _expanded(path, uid.ImplicitVRLittleEndian, scratch)
    except ImageError:
        return None
    try:
        return Envelope.of(plain).digest()
    finally:
        plain.unlink()


def _expanded(path: Path, syntax: str, scratch: Path) -> Path:
    with path.open("rb") as file, new_file(scratch, synced=False) as target:
        expand(file, target, syntax, scratch)
    return Path(target.name)
