"""Reads private elements (PS3.5 7.8), which have no VR once they have been in Implicit VR."""

import math
import struct
from contextlib import suppress
from dataclasses import dataclass

from pydicom import DataElement, Dataset, Sequence
from pydicom.dataelem import RawDataElement
from pydicom.multival import MultiValue
from pydicom.values import convert_SQ

from daic.dicom.values import text

_BINARY = {"SS": "h", "US": "H", "SL": "i", "UL": "I", "FL": "f", "FD": "d"}
#: No maker has more blocks than this in one group.
_BLOCKS = range(0x10, 0x20)


@dataclass(frozen=True)
class Private:
    """One element of a maker's dictionary. One that is absent or malformed gives nothing."""

    #: The start of Manufacturer, in upper case.
    maker: str
    creator: str
    group: int
    offset: int
    vr: str

    def texts(self, dataset: Dataset) -> list[str]:
        return _texts(self._element(dataset), self.vr)

    def number(self, dataset: Dataset) -> float:
        """Its first value, or 0."""
        with suppress(ValueError, IndexError):
            if math.isfinite(value := float(self.texts(dataset)[0])):
                return value
        return 0

    def data(self, dataset: Dataset) -> bytes:
        element = self._element(dataset)
        return element.value if element is not None and isinstance(element.value, bytes) else b""

    def items(self, dataset: Dataset) -> list[Dataset]:
        if (element := self._element(dataset)) is None:
            return []
        if isinstance(element.value, Sequence):
            return list(element.value)
        # A sequence of unknown VR is in Implicit VR Little Endian (PS3.5 6.2.2).
        implicit = element.VR != "SQ"
        with suppress(OSError, EOFError, ValueError, NotImplementedError, struct.error):
            return list(convert_SQ(self.data(dataset), implicit, implicit or _is_little(element)))
        return []

    def _element(self, dataset: Dataset) -> DataElement | RawDataElement | None:
        for block in _BLOCKS:
            if (element := _get(dataset, self.group, block << 8 | self.offset)) is None:
                continue
            if creator := _texts(_get(dataset, self.group, block), "LO"):
                if creator[0].upper() == self.creator.upper():
                    return element
            # Some de-identifiers keep the element and drop its creator.
            elif block == _BLOCKS[0] and text(dataset, "Manufacturer").upper().startswith(
                self.maker
            ):
                return element
        return None


def _get(dataset: Dataset, group: int, element: int) -> DataElement | RawDataElement | None:
    tag = group << 16 | element
    return dataset.get_item(tag, keep_deferred=True) if tag in dataset.keys() else None  # noqa: SIM118


def _is_little(element: DataElement | RawDataElement) -> bool:
    return not isinstance(element, RawDataElement) or element.is_little_endian


def _texts(element: DataElement | RawDataElement | None, usual_vr: str) -> list[str]:
    if element is None or (value := element.value) in (None, b"", ""):
        return []
    if not isinstance(value, bytes):
        values = value if isinstance(value, MultiValue | list) else [value]
        return [str(each).strip(" \0") for each in values]
    unknown = element.VR in (None, "UN", "OB")
    if code := _BINARY.get(usual_vr if unknown else str(element.VR)):
        code = ("<" if unknown or _is_little(element) else ">") + code
        whole = len(value) - len(value) % struct.calcsize(code)
        return [str(each) for (each,) in struct.iter_unpack(code, value[:whole])]
    return [each.strip(" \0") for each in value.decode("latin-1").split("\\")]
