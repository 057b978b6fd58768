"""Attribute matching (PS3.4 C.2.2.2), on values as text."""

import re
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase

from pydicom.datadict import dictionary_VR

Test = Callable[[str], bool]

_WILD = ("AE", "CS", "LO", "LT", "PN", "SH", "ST", "UC", "UR", "UT")


class IdentifierError(ValueError):
    """It breaks the rules of the information model. The message quotes no value."""


def is_literal(keyword: str, values: Sequence[str]) -> bool:
    """Whether the key has values, and only those very values can match it."""
    wild = dictionary_VR(keyword) in _WILD and any(re.search(r"[*?]", each) for each in values)
    return bool(values) and not wild


def matcher(keyword: str, values: Sequence[str]) -> Test | None:
    """None for universal matching. Any of several values may match any of several."""
    if not values or list(values) == ["*"]:
        return None
    tests = [_one(keyword, each) for each in values]
    return lambda held: any(test(each) for each in held.split("\\") for test in tests)


def _one(keyword: str, wanted: str) -> Test:
    vr = dictionary_VR(keyword)
    if vr in ("DA", "TM"):
        return _range(keyword, wanted, r"\d{8}" if vr == "DA" else r"(\d\d){1,3}(\.\d{1,6})?")
    if vr == "IS":
        return lambda held: _number(held) == _number(wanted) is not None
    if vr not in _WILD:
        return lambda held: held == wanted
    # Only * and ? are special.
    pattern = (_name(wanted) if vr == "PN" else wanted).replace("[", "[[]")
    if vr != "PN":
        return lambda held: fnmatchcase(held, pattern)
    return lambda held: any(fnmatchcase(_name(e), pattern) for e in (held, *held.split("=")))


def _name(text: str) -> str:
    """Case and empty components at the end make no other name (C.2.2.2.1)."""
    return text.casefold().rstrip("^= ")


def _number(text: str) -> int | None:
    return int(text) if re.fullmatch(r"[+-]?\d{1,12}", text) else None


def _range(keyword: str, wanted: str, form: str) -> Test:
    """A time that is cut short stands for all of its hour or minute."""
    first, dash, last = wanted.partition("-")
    last = last if dash else first
    if not (first or last) or not all(re.fullmatch(form, e) for e in (first, last) if e):
        raise IdentifierError(f"{keyword} is no valid value or range")
    is_time = "Time" in keyword

    def test(held: str) -> bool:
        if not held:  # An unknown value of a required key matches (C.2.2.1.2).
            return keyword in ("StudyDate", "StudyTime")
        held = _full_time(held) if is_time else held.replace(".", "")
        return held >= first and (not last or held[: len(last)] <= last)

    return test


def _full_time(text: str) -> str:
    """Times match by their meaning, so 2230 is 223000.000000 (C.2.2.2.1.3)."""
    whole, _, fraction = text.replace(":", "").partition(".")
    return f"{whole:0<6}.{fraction:0<6}"
