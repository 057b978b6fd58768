"""What the makers of MR scanners say only in private elements.

The tags and their meanings are those that dcm2niix documents. Hitachi, Fujifilm and Bruker use
public elements, and so does Canon except for one comment.
"""

import re
import struct
from contextlib import suppress
from functools import partial

from pydicom import Dataset

from daic.dicom.private import Private
from daic.dicom.values import items, text, texts

_GE_ACQUISITION = partial(Private, "GE", "GEMS_ACQU_01", 0x0019)
_GE_PARAMETERS = partial(Private, "GE", "GEMS_PARM_01", 0x0043)
_SIEMENS = partial(Private, "SIEMENS", "SIEMENS MR HEADER")
_SIEMENS_XA = partial(Private, "SIEMENS", "SIEMENS MR SDI 02", 0x0021)
_PHILIPS = partial(Private, "PHILIPS", "Philips Imaging DD 001", 0x2001)
_UIH = partial(Private, "UIH", "Image Private Header", 0x0065)

_GE_COMPONENT = _GE_PARAMETERS(0x2F, "SS")
_GE_COMPONENTS: dict[float, str] = {1: "PHASE", 2: "REAL", 3: "IMAGINARY"}
_GE_PLANE, _THREE_PLANES = _GE_ACQUISITION(0x17, "SS"), 256
_GE_B_VALUE, _GE_B_OFFSET = _GE_PARAMETERS(0x39, "IS"), 10**9
_CSA_IMAGE = Private("SIEMENS", "SIEMENS CSA HEADER", 0x0029, 0x10, "OB")
_XA_FRAME = _SIEMENS_XA(0xFE, "SQ")
_TYPES = (
    _SIEMENS_XA(0x75, "CS"),
    Private("PHILIPS", "Philips MR Imaging DD 001", 0x2005, 0x11, "CS"),
)
_PHILIPS_FRAME = Private("PHILIPS", "Philips MR Imaging DD 005", 0x2005, 0x0F, "SQ")
_SEQUENCES = (_GE_ACQUISITION(0x9C, "LO"), _GE_ACQUISITION(0x9E, "LO"), _PHILIPS(0x20, "LO"))
_B_VALUES = (_SIEMENS(0x0019, 0x0C, "IS"), _PHILIPS(0x03, "FL"), _UIH(0x09, "FD"))
#: Philips writes a number near the largest float where there is no b-value.
_LARGEST_B = 1e6
_TILES = (_SIEMENS(0x0019, 0x0A, "US"), _UIH(0x50, "DS"))
_EPI_FACTOR, _DYNAMICS = _PHILIPS(0x13, "SL"), _PHILIPS(0x81, "IS")
_LABELS = (
    _GE_PARAMETERS(0xA3, "CS"),
    Private("PHILIPS", "Philips MR Imaging DD 005", 0x2005, 0x29, "CS"),
)
#: In a CSA header: from a name to its count of items, to its first item, and to that item's value.
_CSA_COUNT, _CSA_ITEM, _CSA_VALUE = 76, 84, 100


def image_types(header: Dataset) -> set[str]:
    """What other makers would have put in Image Type, after its third value."""
    places = [header]
    for group in items(header, "PerFrameFunctionalGroupsSequence"):
        places += _XA_FRAME.items(group) + _PHILIPS_FRAME.items(group)
    found = {value.upper() for place in places for each in _TYPES for value in each.texts(place)}
    component = _GE_COMPONENTS.get(_GE_COMPONENT.number(header))
    # GE marks its ordinary PROPELLER images as real, and stores no other part with them.
    if component and not (component == "REAL" and "PROPELLER" in texts(header, "ImageType")):
        found.add(component)
    if max(_csa(header, b"NumberOfImagesInMosaic"), *(e.number(header) for e in _TILES)) > 1:
        found.add("MOSAIC")
    return found - {"", "ORIGINAL", "DERIVED", "PRIMARY", "SECONDARY"}


def sequence_names(header: Dataset) -> list[str]:
    return [name.lower() for each in _SEQUENCES for name in each.texts(header)]


def b_value(header: Dataset) -> float:
    """In s/mm², or 0."""
    found = [each.number(header) for each in _B_VALUES]
    found += [max(_GE_B_VALUE.number(header), 0) % _GE_B_OFFSET, _csa(header, b"B_value")]
    if canon := re.match(r"b=(\d+)", text(header, "ImageComments")):
        found.append(float(canon[1]))
    return max((each for each in found if each < _LARGEST_B), default=0)


def is_echo_planar(header: Dataset) -> bool:
    return _EPI_FACTOR.number(header) > 1


def is_spin_labelled(header: Dataset) -> bool:
    return any(value for each in _LABELS for value in each.texts(header))


def is_localiser(header: Dataset) -> bool:
    return _GE_PLANE.number(header) == _THREE_PLANES


def time_points(header: Dataset) -> float:
    return _DYNAMICS.number(header)


def _csa(header: Dataset, name: bytes) -> float:
    """The first value of one entry in Siemens's CSA image header, or 0."""
    data = _CSA_IMAGE.data(header)
    for entry in re.finditer(rb"(?<!\w)" + name + rb"\0", data) if name in data else ():
        with suppress(struct.error, ValueError):
            (count,) = struct.unpack_from("<I", data, entry.start() + _CSA_COUNT)
            (length,) = struct.unpack_from("<I", data, entry.start() + _CSA_ITEM + 4)
            start = entry.start() + _CSA_VALUE
            if count:
                return float(data[start : start + min(length, 32)].split(b"\0")[0])
    return 0
