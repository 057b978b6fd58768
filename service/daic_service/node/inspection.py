"""What the node asks its workers about a file, since a file from the network may be anything."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pydicom import uid
from pynetdicom.dsutils import split_dataset

from daic.dicom.expansion import expand
from daic.dicom.reading import parsing
from daic.dicom.values import text
from daic.errors import ImageError
from daic.pipeline.members import survey
from daic.pipeline.series import Member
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
    member: Member


def identify(paths: Sequence[Path], scratch: Path, sources: bool) -> list[Identity]:
    return [_identify(path, scratch, sources) for path in paths]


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
    return Identity(sha256, envelope.sender, Member(uid=envelope.sop_instance))


def _identify(path: Path, scratch: Path, sources: bool) -> Identity:
    known = identify_unread(path)
    with path.open("rb") as file:
        member = survey(file, sources=sources, scratch=scratch)
    return replace(known, member=replace(member, uid=member.uid or known.member.uid))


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
