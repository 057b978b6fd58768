"""Reads whose a file is."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from daic.dicom.reading import open_source, parsing
from daic.dicom.values import text
from daic.errors import ImageError

_HEAD_BYTES = 1 << 18
#: Study Instance UID (0020,000D) in Little Endian, with or without its VR.
_STUDY = re.compile(rb"\x20\x00\x0d\x00(?:UI.\x00|.\x00\x00\x00)([0-9.]{1,64})", re.DOTALL)


@dataclass(frozen=True)
class Label:
    study: str
    #: None if the header cannot be read.
    patient: str | None = None
    issuer: str = ""
    accession: str = ""

    def has(self, patient: str | None, accession: str | None) -> bool:
        if patient:
            return self.patient == patient
        return self.accession.upper() == str(accession).upper()


def label_of(path: Path) -> Label | None:
    """None if the file is not there. A damaged or half-written one may still show its study."""
    keywords = ("StudyInstanceUID", "PatientID", "IssuerOfPatientID", "AccessionNumber")
    try:
        with suppress(ImageError), path.open("rb") as file, open_source(file) as source, parsing():
            header = source.identifiers()
            return Label(*(text(header, each).strip() for each in keywords))
        named = set(studies_named(path))
    except (FileNotFoundError, IsADirectoryError):
        return None
    return Label(named.pop() if len(named) == 1 else "")


def studies_named(path: Path) -> list[str]:
    """Without parsing, so it is quick and safe. It includes studies that are only referred to."""
    with path.open("rb") as file:
        return [each.decode() for each in _STUDY.findall(file.read(_HEAD_BYTES))]
