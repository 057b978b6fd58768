"""Reads the start of a JPEG XL frame (ISO/IEC 18181-1 annex D, and 18181-2 for its boxes)."""

from typing import NamedTuple

CODESTREAM, CONTAINER = b"\xff\x0a", b"\0\0\0\x0cJXL \r\n\x87\n"
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
#: The least value and the extra bits of each of the four forms that a number can take.
_SIDE = ((1, 9), (1, 13), (1, 18), (1, 30))
_DEPTH = ((8, 0), (10, 0), (12, 0), (1, 6))
_CHANNELS = ((0, 0), (1, 0), (2, 4), (1, 12))
_ENUM = ((0, 0), (1, 0), (2, 4), (18, 6))
_GREY = 1


class Header(NamedTuple):
    rows: int
    columns: int
    samples: int
    precision: int
    #: True for the XYB colour space, which no exact coding uses.
    perceptual: bool


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._left = int.from_bytes(data, "little")

    def take(self, count: int) -> int:
        value, self._left = self._left & (1 << count) - 1, self._left >> count
        return value

    def number(self, forms: tuple[tuple[int, int], ...]) -> int:
        least, extra = forms[self.take(2)]
        return least + self.take(extra)


def read_header(data: bytes) -> Header:
    """Raises ValueError for what a DICOM frame cannot be: turned, animated, floating or layered."""
    start = _codestream(data)
    if not start.startswith(CODESTREAM):
        raise ValueError("not JPEG XL")
    bits = _Bits(start[2:])
    rows, columns = _size(bits)
    if bits.take(1):
        return Header(rows, columns, 3, 8, perceptual=True)
    if bits.take(1) and bits.take(6):
        raise ValueError("an orientation, a second size, a preview or an animation")
    if bits.take(1):
        raise ValueError("floating-point samples")
    precision, _ = bits.number(_DEPTH), bits.take(1)
    if bits.number(_CHANNELS):
        raise ValueError("extra channels")
    perceptual, grey = bool(bits.take(1)), False
    if not bits.take(1):
        _, grey = bits.take(1), bits.number(_ENUM) == _GREY
    return Header(rows, columns, 1 if grey else 3, precision, perceptual)


def unpadded(data: bytes) -> bytes:
    """Without the byte that makes a fragment even, which would begin another box."""
    at = 0
    while data.startswith(CONTAINER) and (size := int.from_bytes(data[at : at + 4])) >= 8:
        at += size
    return data[:at] if at == len(data) - 1 else data


def _size(bits: _Bits) -> tuple[int, int]:
    small = bits.take(1)

    def side() -> int:
        return 8 * (bits.take(5) + 1) if small else bits.number(_SIDE)

    rows, ratio = side(), bits.take(3)
    wide, high = _RATIOS[ratio - 1]
    return rows, rows * wide // high if ratio else side()


def _codestream(data: bytes) -> bytes:
    """Its first bytes, which the boxes of a container may hold in parts."""
    if not data.startswith(CONTAINER):
        return data[:64]
    found, at = b"", 0
    while at + 8 <= len(data) and len(found) < 64:
        size, kind, body = int.from_bytes(data[at : at + 4]), data[at + 4 : at + 8], at + 8
        if size == 1:
            size, body = int.from_bytes(data[body : body + 8]), body + 8
        end = at + size if size >= 8 else len(data)
        if kind in (b"jxlc", b"jxlp"):
            body += 4 * (kind == b"jxlp")
            found += data[body : min(end, body + 64)]
        at = end
    return found
