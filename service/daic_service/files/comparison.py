"""Whether a file that a server gave back is still the one that it was given.

Servers recode lengths and syntaxes, drop padding and add elements. None of that changes a value.
"""

import hashlib
from pathlib import Path

import pydicom
from pydicom import Dataset
from pydicom.dataelem import RawDataElement
from pydicom.tag import BaseTag

from daic.dicom.reading import parsing

_PADDING = 0xFFFCFFFC
_LARGE, _CHUNK = 1 << 16, 1 << 20
_ITEM = b"\xfe\xff\x00\xe0"


def holds_all(copy: Path, source: Path) -> bool:
    """Both are in Implicit VR Little Endian."""
    with parsing():
        ours, theirs = (pydicom.dcmread(each, defer_size=_LARGE) for each in (source, copy))
        for tag in list(ours.keys()):
            raw = ours.get_item(tag, keep_deferred=True)
            other = theirs.get_item(tag, keep_deferred=True)
            if (digest := _digest(source, raw)) and digest == _digest(copy, other):
                del ours[tag]
            elif digest and tag.group == 0x7FE0:
                return False
        return _holds(theirs, ours)


def _digest(file: Path, element: object) -> bytes | None:
    """Of a value that is too large to have been read."""
    if not isinstance(element, RawDataElement) or element.value is not None or not element.length:
        return None
    digest, left = hashlib.sha256(), element.length
    with file.open("rb") as stream:
        stream.seek(element.value_tell)
        while left and (data := stream.read(min(left, _CHUNK))):
            digest.update(data)
            left -= len(data)
    return digest.digest()


def _holds(theirs: Dataset, ours: Dataset) -> bool:
    tags = (tag for tag in list(ours.keys()) if tag.element and tag != _PADDING)
    return all(tag in theirs and _same(theirs, ours, tag) for tag in tags)


def _same(theirs: Dataset, ours: Dataset, tag: BaseTag) -> bool:
    raw = [each.get_item(tag).value for each in (theirs, ours)]
    if isinstance(raw[0], bytes) and raw[0] == raw[1]:
        return True
    one, other = theirs[tag], ours[tag]
    if one.VR == other.VR == "SQ":
        pairs = zip(one.value, other.value, strict=False)
        return len(one.value) == len(other.value) and all(_holds(*pair) for pair in pairs)
    # A private sequence of defined length cannot be opened without its dictionary.
    opaque = (
        e.VR == "SQ" or (e.VR == "UN" and (e.value or _ITEM)[:4] == _ITEM) for e in (one, other)
    )
    return bool(one.value == other.value) or (tag.is_private and all(opaque))
