"""Opens a DICOM file without loading its pixels, and notices when it is damaged."""

import io
import os
import struct
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

from pydicom import Dataset, uid
from pydicom.datadict import dictionary_has_tag, dictionary_VR
from pydicom.dataelem import RawDataElement
from pydicom.filereader import read_dataset
from pydicom.tag import BaseTag
from pydicom.valuerep import EXPLICIT_VR_LENGTH_32, STANDARD_VR

from daic.dicom import limits
from daic.dicom.values import text
from daic.errors import DaicError, ImageError
from daic.reasons import ReasonCode

PIXEL_DATA = 0x7FE00010
UNDEFINED = 0xFFFFFFFF

_MAGIC_AT = 128
_FRAME_OF_REFERENCE, _TEMPORAL_POSITION = 0x00200052, 0x00200100
#: The instance, the study, the series and the frame of reference.
_IDENTIFIERS = (0x00080018, 0x0020000D, 0x0020000E, _FRAME_OF_REFERENCE)
_FIRST_DATA_TAG = 0x00080000
_ITEM, _SEQUENCE_END = 0xFFFEE000, 0xFFFEE0DD
_DEFLATED = (
    uid.DeflatedExplicitVRLittleEndian,
    "1.2.840.10008.1.2.4.95",
    "1.2.840.10008.1.2.4.205",
)
_CHUNK = 1 << 20
#: Where a value starts, and its length.
_Span = tuple[int, int]


class NotDicomError(ImageError):
    def __init__(self, reason: ReasonCode = ReasonCode.NOT_DICOM, detail: str = "") -> None:
        super().__init__(reason, detail)


@dataclass(frozen=True)
class PixelData:
    """Where the value of the top-level Pixel Data element lies."""

    start: int
    length: int
    encapsulated: bool
    vr: str | None


class Source:
    """One object in a seekable file. A deflated one is inflated first, into `body`."""

    def __init__(self, meta: Dataset, body: IO[bytes], syntax: uid.UID) -> None:
        self.meta, self.body, self.syntax = meta, body, syntax
        self.little_endian = syntax != uid.ExplicitVRBigEndian
        self.start = body.tell()
        self.size = body.seek(0, os.SEEK_END)
        self.pixel_data: PixelData | None = None
        self._unread: Dataset | None = None

    @cached_property
    def header(self) -> Dataset:
        """Every element but the pixels. For reading only: pydicom converts what is looked at."""
        header = self.parse()
        if all(isinstance(element, RawDataElement) for element in header.values()):
            self._unread = _like(header, header.items())  # Raw elements never change.
        return header

    def parse(self) -> Dataset:
        """A fresh copy of the header, with each element's bytes as they came."""
        if self._unread is not None:
            return _like(self._unread, self._unread.items())
        self.body.seek(self.start)
        with parsing():
            seen: dict[int, _Span] = {}
            head = self._read(self.syntax == uid.ImplicitVRLittleEndian, seen)
            if self.body.tell() == self.size:
                return head
            implicit = bool(head.original_encoding[0])
            self.pixel_data = self._skip_pixels(implicit)
            if self._only_padding_left():
                return head
            tail = self._read(implicit, seen)
            if self.body.tell() != self.size:
                raise ImageError(ReasonCode.DAMAGED, "something unreadable follows the pixels")
            return _like(head, [*head.items(), *tail.items()])

    def identifiers(self) -> Dataset:
        """The header as far as the temporal position, which damage further on cannot hide."""
        if "header" in vars(self):
            return self.header
        self.body.seek(self.start)
        with parsing():
            implicit = self.syntax == uid.ImplicitVRLittleEndian
            start = self._read(implicit, {}, last=_TEMPORAL_POSITION)
        if not all(tag in start for tag in _IDENTIFIERS):
            with suppress(ImageError):  # An element that is out of order may have come first.
                return self.parse()
        return start

    def _read(self, implicit: bool, seen: dict[int, _Span], *, last: int = UNDEFINED) -> Dataset:
        """Elements up to Pixel Data. pydicom would silently drop a repeat that differs."""
        first_value = self.body.tell() + 12
        highest = max(seen, default=-1)

        def stop(tag: BaseTag, vr: str | None, length: int) -> bool:
            nonlocal highest
            number, position = int(tag), self.body.tell()
            if number > last:
                return True
            if self.size - position < length < UNDEFINED:
                raise ImageError(ReasonCode.TRUNCATED)
            # What is not an element at all mostly reads as one of the lowest groups.
            if number < highest and number < _FIRST_DATA_TAG:
                raise ImageError(ReasonCode.DAMAGED, f"the element {tag} is out of order")
            # pydicom may ask about the first element twice.
            asked_again = position <= first_value and len(seen) == 1 and number != PIXEL_DATA
            repeated = number in seen and not asked_again
            if repeated and (number == PIXEL_DATA or not self._same(seen[number], length)):
                raise ImageError(ReasonCode.DAMAGED, f"the element {tag} is there twice")
            seen[number], highest = (position, length), max(highest, number)
            return number == PIXEL_DATA

        return _read_elements(self.body, self.size, implicit, self.little_endian, stop)

    def _same(self, earlier: _Span, length: int) -> bool:
        """Whether the value that comes next is the earlier one again."""
        if length != earlier[1] or length == UNDEFINED:
            return False
        position, value = self.body.tell(), self.body.read(length)
        self.body.seek(earlier[0])
        same = self.body.read(length) == value
        self.body.seek(position)
        return same

    def _skip_pixels(self, implicit: bool) -> PixelData:
        order = "<" if self.little_endian else ">"
        start = self._take(8)
        if struct.unpack(f"{order}HH", start[:4]) != divmod(PIXEL_DATA, 1 << 16):
            raise ImageError(ReasonCode.DAMAGED, "it has a stray delimiter")
        vr = None if implicit else start[4:6].decode("latin-1")
        if vr is not None and vr not in EXPLICIT_VR_LENGTH_32:
            raise ImageError(ReasonCode.DAMAGED, "Pixel Data has no valid VR")
        (length,) = struct.unpack(f"{order}I", start[4:] if implicit else self._take(4))
        first = self.body.tell()
        if length != UNDEFINED:
            self._skip(length)
            return PixelData(first, length, False, vr)
        while True:
            group, element, length = struct.unpack("<HHI", self._take(8))
            if group << 16 | element == _SEQUENCE_END:
                return PixelData(first, self.body.tell() - first, True, vr)
            if group << 16 | element != _ITEM:
                raise ImageError(
                    ReasonCode.DAMAGED, "the pixel fragments are not properly delimited"
                )
            self._skip(length)

    def _only_padding_left(self) -> bool:
        position = self.body.tell()
        rest = self.body.read(_CHUNK)
        self.body.seek(position)
        return len(rest) < _CHUNK and not rest.strip(b"\0")

    def _take(self, count: int) -> bytes:
        if len(data := self.body.read(count)) < count:
            raise ImageError(ReasonCode.TRUNCATED)
        return data

    def _skip(self, count: int) -> None:
        if self.body.seek(count, os.SEEK_CUR) > self.size:
            raise ImageError(ReasonCode.TRUNCATED)


@contextmanager
def open_source(file: IO[bytes], scratch: Path | None = None) -> Iterator[Source]:
    """Reads the file meta information. The rest is read when it is asked for."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    start = file.read(_MAGIC_AT + 4)
    if start[_MAGIC_AT:] != b"DICM":
        first = 4 if start.startswith(b"DICM") else 0
        if not _starts_like_a_data_set(start[first:]):
            raise NotDicomError
        file.seek(first)
    with parsing():
        meta = _read_elements(file, size, False, True, lambda tag, vr, length: tag.group != 2)
        syntax = uid.UID(text(meta, "TransferSyntaxUID")) or _guess_syntax(file)
    with ExitStack() as stack:
        if syntax in _DEFLATED:
            inflated = stack.enter_context(spool(scratch))
            _inflate(file, inflated, limits.most_decoded(size))
            file = inflated
        yield Source(meta, file, syntax)


def starts_like_dicom(start: bytes) -> bool:
    """Takes at least the first 132 bytes of a file, if it has that many."""
    magic = start[_MAGIC_AT : _MAGIC_AT + 4] == b"DICM"
    return magic or _starts_like_a_data_set(start.removeprefix(b"DICM"))


def spool(scratch: Path | None) -> IO[bytes]:
    """In memory while it is small."""
    return tempfile.SpooledTemporaryFile(32 << 20, dir=str(scratch) if scratch else None)


@contextmanager
def parsing() -> Iterator[None]:
    """Turns whatever pydicom raises on bad bytes into an error that quotes none of them."""
    try:
        yield
    except (DaicError, MemoryError):
        raise
    except Exception as error:
        if RecursionError in (type(error), type(error.__context__)):
            raise ImageError(ReasonCode.NESTED_TOO_DEEP) from None
        if isinstance(error, OSError) and error.errno:
            raise
        if isinstance(error, OSError | EOFError):
            raise ImageError(ReasonCode.TRUNCATED) from None
        raise ImageError(ReasonCode.DAMAGED, f"{type(error).__name__} while reading it") from None


class _Bounded:
    """Refuses a read past the end, which pydicom would allocate for and then accept short."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file, self._size = file, size
        self.tell, self.seek = file.tell, file.seek

    def read(self, count: int) -> bytes:
        left = self._size - self.tell()
        # At the very end pydicom looks for one more tag, and takes finding nothing as the end.
        if count > left and (left or count > 8):
            raise ImageError(ReasonCode.TRUNCATED)
        return self._file.read(count)


def _read_elements(
    file: IO[bytes],
    size: int,
    implicit: bool,
    little: bool,
    stop: Callable[[BaseTag, str | None, int], bool],
) -> Dataset:
    return read_dataset(cast(BinaryIO, _Bounded(file, size)), implicit, little, stop_when=stop)


def _like(read: Dataset, elements: Iterable[tuple[BaseTag, Any]]) -> Dataset:
    dataset = Dataset(dict(elements))
    implicit, little = read.original_encoding
    dataset.set_original_encoding(implicit, little, read.original_character_set)
    return dataset


def _starts_like_a_data_set(start: bytes) -> bool:
    for order in "<>" if len(start) >= 12 else "":
        group, element, length = struct.unpack_from(f"{order}HHI", start)
        tag = group << 16 | element
        if (element == 0 or dictionary_has_tag(tag)) and group <= 0x28 and group % 2 == 0:
            if start[4:6].decode("latin-1") in (dictionary_VR(tag) if element else "UL", "UN"):
                return True
            if order == "<" and (length == 4 if element == 0 else group and length <= 128):
                return True
    return False


def _guess_syntax(file: IO[bytes]) -> uid.UID:
    start = file.read(6)
    file.seek(-len(start), io.SEEK_CUR)
    if start[4:].decode("latin-1") not in STANDARD_VR:
        return uid.ImplicitVRLittleEndian
    return uid.ExplicitVRLittleEndian if start[0] else uid.ExplicitVRBigEndian


def _inflate(file: IO[bytes], target: IO[bytes], most: int) -> None:
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    try:
        while not inflater.eof:
            data = inflater.unconsumed_tail or file.read(_CHUNK)
            if not target.write(inflater.decompress(data, _CHUNK)) and not data:
                raise ImageError(ReasonCode.TRUNCATED)
            if target.tell() > most:
                raise ImageError(ReasonCode.TOO_LARGE, f"it inflates to more than {most:,} bytes")
    except zlib.error:
        raise ImageError(ReasonCode.DAMAGED, "it cannot be inflated") from None
    target.seek(0)
