"""What the node asks its workers about a file, since a file from the network may be anything."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

from daic.dicom.reading import open_source, parsing
from daic.dicom.references import is_rejection_note
from daic.dicom.values import items, text
from daic.errors import ImageError
from daic.pipeline.members import member_of
from daic.pipeline.scope import coverage
from daic.pipeline.series import Member
from daic.policy.matching import Facts, Match
from daic.runtime.files import checksum
from daic_service.files.envelope import Envelope
from daic_service.pacs.rejection_note import REJECTIONS


@dataclass(frozen=True)
class Questions:
    scratch: Path
    #: Whether a derived image protects those that it was made from.
    sources: bool
    assumed_part: str | None
    #: The destinations that have conditions.
    routes: Mapping[str, Match]
    urgent: Sequence[Match]


@dataclass(frozen=True)
class Identity:
    #: Who sent it is left out, so that a resend from anywhere is known for what it is.
    sha256: str
    file_sha256: str
    envelope: Envelope
    member: Member
    routes: tuple[str, ...] = ()
    urgent: bool = False
    accession: str = ""
    #: True for a rejection note that some daic wrote.
    is_note: bool = False
    #: A digest of the patient's ID.
    patient: str = ""
    modality: str = ""
    study_date: str = ""
    #: The title, if it is another system's note that rejects images.
    rejection: tuple[str, str] | None = None

    @property
    def labels(self) -> dict[str, str]:
        """The columns by which the ledger finds and describes it."""
        keys = ("accession", "patient", "modality", "study_date")
        return {"sop_class": self.envelope.sop_class} | {key: getattr(self, key) for key in keys}


def identify(paths: Sequence[Path], questions: Questions) -> list[Identity]:
    return [_identify(path, questions) for path in paths]


def identify_unread(path: Path, questions: Questions) -> Identity:
    """For an object whose data set cannot be read."""
    try:
        envelope = Envelope.of(path)
    except ImageError:
        envelope = Envelope(path)
    known = Identity(envelope.digest(), checksum(path), envelope, Member(uid=envelope.sop_instance))
    facts = Facts(sop_class=envelope.sop_class, sender=envelope.sender.lower())
    return _routed(known, facts, questions)


def accession_digest(number: str) -> str:
    return hashlib.sha256(number.strip().upper().encode(errors="replace")).hexdigest()[:32]


def patient_digest(patient_id: str) -> str:
    """Unlike an accession number, an ID that differs in case may be another patient's."""
    return hashlib.sha256(patient_id.strip().encode(errors="replace")).hexdigest()[:32]


def accession_in(path: Path) -> str:
    with path.open("rb") as file, open_source(file) as source, parsing():
        return accession_digest(text(source.identifiers(), "AccessionNumber"))


def _identify(path: Path, questions: Questions) -> Identity:
    known = identify_unread(path, questions)
    with (
        path.open("rb") as file,
        suppress(ImageError),
        open_source(file, questions.scratch) as source,
    ):
        with suppress(ImageError):  # Read first, it serves the survey too.
            _ = source.header
        member = member_of(source, sources=questions.sources)
        known = replace(known, member=replace(member, uid=member.uid or known.member.uid))
        with parsing():
            header = source.header
            known = replace(
                known,
                accession=accession_digest(text(header, "AccessionNumber")),
                patient=patient_digest(text(header, "PatientID")),
                modality=text(header, "Modality").upper()[:16],
                study_date=text(header, "StudyDate")[:10],
                is_note=(text(header, "Modality"), text(header, "Manufacturer")) == ("KO", "daic"),
            )
            if is_rejection_note(header) and not known.is_note:
                codes = (text(e, "CodeValue") for e in items(header, "ConceptNameCodeSequence"))
                titles = ((each, REJECTIONS[each]) for each in codes if each in REJECTIONS)
                known = replace(known, rejection=next(titles, None))
            facts = coverage.facts(source, None, questions.assumed_part, date.today())
            return _routed(known, facts, questions)
    return known


def _routed(known: Identity, facts: Facts, questions: Questions) -> Identity:
    routes = tuple(name for name, match in questions.routes.items() if match.holds(facts))
    return replace(known, routes=routes, urgent=any(e.holds(facts) for e in questions.urgent))
