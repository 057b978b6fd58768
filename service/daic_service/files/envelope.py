"""A file as something to send: what its meta information says, and what its content is."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from pydicom import uid
from pynetdicom.dsutils import split_dataset

from daic.batch import jobs
from daic.dicom.expansion import expand
from daic.dicom.reading import parsing
from daic.dicom.values import text
from daic.errors import DaicError, ImageError
from daic.runtime.files import new_file
from daic.runtime.isolation import WorkerLostError, Workers
from daic_service.files.comparison import holds_all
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

    def _call(self, function: Callable[..., T], *arguments: object) -> T:
        timeout = 10 * jobs.DEFAULT_TIMEOUT
        return self._workers.call(function, *arguments, self._scratch, timeout=timeout)


def _same_content(path: Path, others: Sequence[Path], scratch: Path) -> bool:
    ours = _content(path, scratch)
    return ours is not None and any(_content(other, scratch) == ours for other in others)


def _is_copy(copy: Path, source: Path, scratch: Path) -> bool:
    with ExitStack() as files:
        plain = []
        for each in (copy, source):
            plain.append(_expanded(each, uid.ImplicitVRLittleEndian, scratch))
            files.callback(plain[-1].unlink)
        return holds_all(*plain)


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
