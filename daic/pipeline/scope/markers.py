"""Coded facts about an image, from wherever classic and enhanced objects keep them."""

import re
from datetime import date

from pydicom import Dataset

from daic.dicom.values import macros, text, texts
from daic.pipeline.scope import vendors

_FRAME_TYPES = (
    "CTImageFrameTypeSequence",
    "MRImageFrameTypeSequence",
    "PETFrameTypeSequence",
    "XRay3DFrameTypeSequence",
)
_PER_YEAR = {"D": 365.25, "W": 365.25 / 7, "M": 12, "Y": 1, "": 1}


def everywhere(header: Dataset, macro: str) -> list[Dataset]:
    """The top level, and each item of a functional group macro."""
    return [header, *macros(header, macro)]


def codes(places: list[Dataset], keyword: str) -> set[str]:
    return {value.upper() for place in places for value in texts(place, keyword) if value}


def image_types(header: Dataset) -> set[str]:
    """Every value of Image Type and of each Frame Type."""
    frames = [item for macro in _FRAME_TYPES for item in macros(header, macro)]
    return codes([header], "ImageType") | codes(frames, "FrameType")


def mr_types(header: Dataset) -> set[str]:
    """As `image_types`, with what an MR image says of its type in private elements."""
    is_mr = text(header, "Modality").upper() == "MR"
    return image_types(header) | (vendors.image_types(header) if is_mr else set())


def patient_age(header: Dataset) -> int | None:
    """In completed years at the study. Where the age and the dates disagree, the lower."""
    ages = []
    if stated := re.fullmatch(r"(\d{1,4}) ?([DWMY]?)", text(header, "PatientAge").upper()):
        ages.append(int(int(stated[1]) / _PER_YEAR[stated[2]]))
    born = _date(header, "PatientBirthDate")
    seen = _date(header, "StudyDate") or _date(header, "SeriesDate") or _date(header, "ContentDate")
    if born and seen and born <= seen:
        ages.append(seen.year - born.year - ((seen.month, seen.day) < (born.month, born.day)))
    return min(ages, default=None)


def _date(header: Dataset, keyword: str) -> date | None:
    try:
        return date.fromisoformat(text(header, keyword).replace(".", ""))
    except ValueError:
        return None
