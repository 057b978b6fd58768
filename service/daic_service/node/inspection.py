"""What the node asks its workers about a file, since a file from the network may be anything."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pydicom import uid
from pynetdicom.dsutils import split_dataset

from daic.dicom.expansion import expand
from daic.dicom.reading import open_source, parsing
from daic.dicom.references import referenced_uids
from daic.dicom.values import text
from daic.errors import ImageError
from daic.runtime.files import new_file


@dataclass(frozen=True)
class Envelope:
    """The file meta information, which daic wrote and can trust to be readable."""

    sop_class: str
    sop_instance: str
    syntax: str
    sender: str
    #: Where the data set begins.
    start: int

    @classmethod
    def of(cls, path: Path) -> "Envelope":
        with parsing():
            meta, start = split_dataset(path)
        keywords = ("MediaStorageSOPClassUID", "MediaStorageSOPInstanceUID", "TransferSyntaxUID")
        sop_class, instance, syntax = (text(meta, each) for each in keywords)
        return cls(sop_class, instance, syntax, text(meta, "SendingApplicationEntityTitle"), start)


@dataclass(frozen=True)
class Identity:
    sha256: str
    sender: str
    study: str
    series: str
    instance: str
    references: frozenset[str]


def identify(paths: Sequence[Path], scratch: Path) -> list[Identity]:
    return [_identify(path, scratch) for path in paths]


def identify_unread(path: Path) -> Identity:
    """For an object whose data set cannot be read."""
    try:
        envelope = Envelope.of(path)
    except ImageError:
        envelope = Envelope("", "", "", "", 0)
    # Who sent it is left out, so that a resend from anywhere is known for what it is.
    digest = hashlib.sha256(envelope.syntax.encode(errors="replace") + b"\0")
    with path.open("rb") as file:
        file.seek(envelope.start)
        sha256 = hashlib.file_digest(file, lambda: digest).hexdigest()
    return Identity(sha256, envelope.sender, "", "", envelope.sop_instance, frozenset())


def _identify(path: Path, scratch: Path) -> Identity:
    known = identify_unread(path)
    study = series = instance = ""
    with path.open("rb") as file:
        references = frozenset(referenced_uids(file, scratch))
        with suppress(ImageError), open_source(file, scratch) as source, parsing():
            header = source.identifiers()
            study, series = text(header, "StudyInstanceUID"), text(header, "SeriesInstanceUID")
            instance = text(header, "SOPInstanceUID")
    return Identity(
        known.sha256, known.sender, study, series, instance or known.instance, references
    )


def same_content(path: Path, others: Sequence[Path], scratch: Path) -> bool:
    """Whether one of the others holds the same values, in whatever transfer syntax."""
    ours = _content(path, scratch)
    return ours is not None and any(_content(other, scratch) == ours for other in others)


def _content(path: Path, scratch: Path) -> str | None:
    try:
        plain = expanded(path, uid.ImplicitVRLittleEndian, scratch)
    except ImageError:
        return None
    try:
        return identify_unread(plain).sha256
    finally:
        plain.unlink()


def expanded(path: Path, syntax: str, scratch: Path) -> Path:
    with path.open("rb") as file, new_file(scratch) as target:
        expand(file, target, syntax, scratch)
    return Path(target.name)
