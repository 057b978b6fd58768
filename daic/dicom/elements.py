"""Encodes a data set as little endian, with each value's bytes as they came.

pydicom would decode each value and encode it again, which alters text that is not valid in its
character set and leaves big-endian words unswapped.
"""

from typing import NamedTuple

import numpy as np
from pydicom import DataElement, Dataset
from pydicom.datadict import dictionary_VR
from pydicom.dataelem import RawDataElement
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_data_element
from pydicom.valuerep import EXPLICIT_VR_LENGTH_32, STANDARD_VR
from pydicom.values import convert_SQ

from daic.dicom import limits
from daic.dicom.reading import PIXEL_DATA, UNDEFINED, parsing
from daic.errors import ImageError
from daic.reasons import ReasonCode

ITEM = b"\xfe\xff\x00\xe0"
SEQUENCE_END = b"\xfe\xff\xdd\xe0\0\0\0\0"

_ITEM_END = b"\xfe\xff\x0d\xe0\0\0\0\0"
_SIGNATURES = 0xFFFAFFFA
_PADDING = {"CS": b" ", "LO": b" ", "SH": b" ", "UI": b"\0"}
_WORD_BYTES = {
    **dict.fromkeys(("AT", "OW", "SS", "US"), 2),
    **dict.fromkeys(("FL", "OF", "OL", "SL", "UL"), 4),
    **dict.fromkeys(("FD", "OD", "OV", "SV", "UV"), 8),
}


class _Form(NamedTuple):
    signed: bool
    implicit: bool


def encode(dataset: Dataset, *, signed: bool = False, implicit: bool = False) -> bytes:
    """`signed` is the Pixel Representation under which implicit `US or SS` values were written."""
    with parsing():
        return _data_set(dataset, _Form(signed, implicit), 0)


def element_header(tag: int, vr: str | None, length: int) -> bytes:
    """With no VR, as implicit VR has it."""
    start = (tag >> 16).to_bytes(2, "little") + (tag & 0xFFFF).to_bytes(2, "little")
    if vr is None:
        return start + length.to_bytes(4, "little")
    if vr in EXPLICIT_VR_LENGTH_32:
        return start + vr.encode() + b"\0\0" + length.to_bytes(4, "little")
    if length > 0xFFFF:
        return element_header(tag, "UN", length)  # PS3.5 6.2.2
    return start + vr.encode() + length.to_bytes(2, "little")


def _data_set(dataset: Dataset, form: _Form, depth: int) -> bytes:
    if depth > limits.NESTING:
        raise ImageError(ReasonCode.NESTED_TOO_DEEP)
    elements = sorted((int(tag), element) for tag, element in dataset.items())
    # Group lengths are retired, and would now be wrong.
    return b"".join(_element(tag, e, form, depth) for tag, e in elements if tag & 0xFFFF)


def _element(tag: int, element: DataElement | RawDataElement, form: _Form, depth: int) -> bytes:
    vr = _vr(tag, element.VR, form.signed)
    if isinstance(element, DataElement):
        if vr == "SQ":
            return _sequence(tag, element.value, element.is_undefined_length, form, depth)
        if vr in _PADDING and isinstance(element.value, str) and element.value.isascii():
            # Most of what daic adds. pydicom would take ten times as long over it.
            text = element.value.encode() + _PADDING[vr] * (len(element.value) % 2)
            return element_header(tag, None if form.implicit else vr, len(text)) + text
        buffer = DicomBytesIO()
        buffer.is_little_endian, buffer.is_implicit_VR = True, form.implicit
        element.VR = vr
        write_data_element(buffer, element)
        return buffer.getvalue()

    value = element.value or b""
    if element.length == UNDEFINED and tag == PIXEL_DATA:
        raise ImageError(ReasonCode.COMPRESSED_ICON)
    if element.length != len(value) or vr not in STANDARD_VR:
        raise ImageError(ReasonCode.DAMAGED, f"the element {element.tag} is malformed")
    if vr == "SQ":
        found = convert_SQ(value, element.is_implicit_VR, element.is_little_endian)
        return _sequence(tag, list(found), False, form, depth)
    if not element.is_little_endian and vr in _WORD_BYTES:
        value = np.frombuffer(value, f"u{_WORD_BYTES[vr]}").byteswap().tobytes()
    return element_header(tag, None if form.implicit else vr, len(value)) + value


def _sequence(tag: int, items: list[Dataset], undefined: bool, form: _Form, depth: int) -> bytes:
    if tag == _SIGNATURES and items:
        raise ImageError(ReasonCode.SIGNED)
    parts = []
    for item in items:
        body = _data_set(item, form, depth + 1)
        if item.is_undefined_length_sequence_item or form.implicit:
            parts += [ITEM, UNDEFINED.to_bytes(4), body, _ITEM_END]
        else:
            parts += [ITEM, len(body).to_bytes(4, "little"), body]
    value = b"".join(parts)
    # With no VR, only an undefined length tells a reader that a private element is a sequence.
    if undefined or form.implicit:
        return (
            element_header(tag, None if form.implicit else "SQ", UNDEFINED) + value + SEQUENCE_END
        )
    return element_header(tag, "SQ", len(value)) + value


def _vr(tag: int, stated: str | None, signed: bool) -> str:
    if stated is None and tag >> 16 & 1:
        # UN means "as implicit VR little endian has it", which keeps a private sequence readable.
        return "LO" if 0x10 <= tag & 0xFFFF <= 0xFF else "UN"
    try:
        vr = stated or dictionary_VR(tag)
    except KeyError:
        return "UN"
    if vr == "US or SS":
        return "SS" if signed else "US"
    return "OW" if " or " in vr else vr
