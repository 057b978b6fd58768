"""Reads attributes tolerantly: one that is absent, empty or of the wrong kind gives nothing."""

import math
from functools import cache

from pydicom import Dataset, Sequence
from pydicom.dataelem import RawDataElement
from pydicom.multival import MultiValue
from pydicom.tag import Tag

#: Text that no character set applies to.
_PLAIN = ("CS", "DS", "IS", "UI")
_tag = cache(Tag)


def texts(dataset: Dataset, keyword: str) -> list[str]:
    if (element := dataset.get_item(_tag(keyword), keep_deferred=True)) is None:
        return []
    if isinstance(element, RawDataElement) and element.VR in _PLAIN:
        # Several times as fast as having pydicom convert and validate it.
        plain = (element.value or b"").decode("latin-1").strip(" \0")
        return [each.strip(" \0") for each in plain.split("\\")] if plain else []
    try:
        value = dataset.get(keyword)
    except (ValueError, TypeError, OverflowError):
        return []
    if isinstance(value, bytes):
        value = value.decode("latin-1").split("\\")
    values = (
        value if isinstance(value, MultiValue | list) else [] if value in (None, "") else [value]
    )
    return [str(each).strip(" \0") for each in values]


def text(dataset: Dataset, keyword: str) -> str:
    return "\\".join(texts(dataset, keyword))


def numbers(dataset: Dataset, keyword: str) -> list[float]:
    try:
        values = [float(each) for each in texts(dataset, keyword)]
    except ValueError:
        return []
    return values if all(map(math.isfinite, values)) else []


def number(dataset: Dataset, keyword: str) -> float | None:
    values = numbers(dataset, keyword)
    return values[0] if len(values) == 1 else None


def items(dataset: Dataset, keyword: str) -> list[Dataset]:
    value = dataset.get(keyword) if _tag(keyword) in dataset else None
    return list(value) if isinstance(value, Sequence) else []


def macros(header: Dataset, keyword: str) -> list[Dataset]:
    """The items of one functional group macro (PS3.3 C.7.6.16): each frame's, then the shared."""
    groups = items(header, "PerFrameFunctionalGroupsSequence")
    groups += items(header, "SharedFunctionalGroupsSequence")
    return [item for group in groups for item in items(group, keyword)]


def frame_macros(header: Dataset, keyword: str, frames: int) -> list[Dataset]:
    """Where each frame has the macro's attributes: in its group, the shared one or the top."""
    shared = items(header, "SharedFunctionalGroupsSequence")
    usual = next((item for group in shared for item in items(group, keyword)), header)
    groups = items(header, "PerFrameFunctionalGroupsSequence")[:frames]
    own = [next(iter(items(group, keyword)), usual) for group in groups]
    return own + [usual] * (frames - len(own))
