"""Writes a DICOM file whose frames were encoded one at a time."""

import hashlib
import shutil
from array import array
from pathlib import Path
from types import TracebackType
from typing import IO, Self

from pydicom import DataElement, Dataset
from pydicom.config import IGNORE
from pydicom.uid import ImplicitVRLittleEndian

from daic.dicom.elements import ITEM, SEQUENCE_END, element_header, encode
from daic.dicom.reading import PIXEL_DATA, UNDEFINED, Source, spool
from daic.dicom.values import number, text
from daic.version import __version__

#: Derived from a UUID (PS3.5 B.2), so it needs no registered root.
IMPLEMENTATION_UID = "2.25.170216433318519460427398210766471937051"
IMPLEMENTATION_NAME = f"DAIC_{__version__}"

# They describe fragments that are no longer there.
_OLD_FRAGMENTS = (0x7FE00001, 0x7FE00002, 0x7FE00003)


class Fragments:
    """Encoded frames, one fragment each (PS3.5 A.4). They go to disk once they are many."""

    def __init__(self, scratch: Path | None) -> None:
        self._file = spool(scratch)
        self._offsets = array("Q")
        self.digest = hashlib.sha256()
        #: Of the frames alone.
        self.size = 0

    def add(self, data: bytes) -> None:
        data += b"\0" * (len(data) % 2)
        self._offsets.append(self._file.tell())
        self._file.write(ITEM + len(data).to_bytes(4, "little") + data)
        self.digest.update(data)
        self.size += len(data)

    @property
    def element_size(self) -> int:
        return len(self._start()) + self.size + 8 * len(self._offsets) + len(SEQUENCE_END)

    def write(self, target: IO[bytes]) -> None:
        target.write(self._start())
        self._file.seek(0)
        shutil.copyfileobj(self._file, target)
        target.write(SEQUENCE_END)

    def _start(self) -> bytes:
        offsets = self._offsets if self._offsets[-1] < UNDEFINED else ()
        table = b"".join(offset.to_bytes(4, "little") for offset in offsets)
        start = element_header(PIXEL_DATA, "OB", UNDEFINED)
        return start + ITEM + len(table).to_bytes(4, "little") + table

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        self._file.close()


class Rewritten:
    """A file that is ready to be written, and whose size is known."""

    def __init__(self, source: Source, header: Dataset, syntax: str, fragments: Fragments) -> None:
        self.syntax, self.uid = syntax, text(header, "SOPInstanceUID")
        self.header = header
        self._fragments, self.pixel_bytes = fragments, fragments.size
        self._head, self._tail = around_pixels(source, header, syntax)
        self.size = len(self._head) + fragments.element_size + len(self._tail)

    def write(self, target: IO[bytes]) -> None:
        target.write(self._head)
        self._fragments.write(target)
        target.write(self._tail)


def around_pixels(source: Source, header: Dataset, syntax: str) -> tuple[bytes, bytes]:
    """All of a file that comes before its Pixel Data element, and all that comes after."""
    signed = number(source.header, "PixelRepresentation") == 1
    meta = file_meta(
        source.meta, text(header, "SOPClassUID"), text(header, "SOPInstanceUID"), syntax
    )
    kept = [(tag, element) for tag, element in header.items() if int(tag) not in _OLD_FRAGMENTS]
    head = Dataset({tag: element for tag, element in kept if int(tag) < PIXEL_DATA})
    tail = Dataset({tag: element for tag, element in kept if int(tag) > PIXEL_DATA})
    form = {"signed": signed, "implicit": syntax == ImplicitVRLittleEndian}
    return meta + encode(head, **form), encode(tail, **form)


def file_meta(earlier: Dataset, sop_class: str, sop_instance: str, syntax: str) -> bytes:
    """The preamble is left empty: an old one may hold TIFF offsets into the old pixels."""
    meta = Dataset(dict(earlier.items()))
    for tag, vr, value in (
        (0x00020001, "OB", b"\0\1"),
        (0x00020002, "UI", sop_class),
        (0x00020003, "UI", sop_instance),
        (0x00020010, "UI", syntax),
        (0x00020012, "UI", IMPLEMENTATION_UID),
        (0x00020013, "SH", IMPLEMENTATION_NAME),
    ):
        meta.add(DataElement(tag, vr, value, validation_mode=IGNORE))
    body = encode(meta)
    length = element_header(0x00020000, "UL", 4) + len(body).to_bytes(4, "little")
    return bytes(128) + b"DICM" + length + body
