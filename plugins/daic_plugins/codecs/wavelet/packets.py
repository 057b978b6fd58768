"""Rewrites packet headers (B.10) for other numbers of bit planes, leaving the blocks as they are.

Only what daic's own encoders write is handled: one tile, one component, one layer, and one precinct
in each resolution.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Grid = tuple[int, int]
#: A number of bit planes for each code-block of a subband.
Planes = NDArray[np.int64]
_Node = tuple[int, int, int]
_BITS = [f"{byte:08b}" for byte in range(256)]


class _Block(NamedTuple):
    row: int
    column: int
    zero_planes: int
    #: The header's bits for the number of passes and their length, which do not change.
    tail: str


def shift_planes(data: bytes, shifts: Sequence[Planes]) -> bytes:
    """Adds each block's shift to its count of missing most significant planes."""
    packets = []
    position = 0
    for first in range(-2, len(shifts), 3):  # LL is alone in the first packet.
        packet = range(max(first, 0), first + 3)
        reader = _Reader(data, position)
        header = reader.take(1)
        if header == "1":
            for band in packet:
                rows, columns = shifts[band].shape
                blocks = list(_read_band(reader, (rows, columns)))
                header += _write_band(blocks, (rows, columns), shifts[band].tolist())
        start = reader.finish()
        position = start + reader.body_length
        packets += [_stuffed(header), data[start:position]]
    if position != len(data):
        raise ValueError("the codestream is not laid out as expected")
    return b"".join(packets)


class _Reader:
    """A header's bits, without those stuffed in after each 0xFF (B.10.1)."""

    def __init__(self, data: bytes, position: int) -> None:
        self._data, self._start = data, position
        self._bytes: list[str] = []
        self._bits, self._taken = "", 0
        self.body_length = 0

    def take(self, count: int) -> str:
        while len(self._bits) < self._taken + count:
            self._read_on()
        self._taken += count
        return self._bits[self._taken - count : self._taken]

    def run_until(self, bit: str) -> int:
        """Counts the bits before the next such one, which is taken too."""
        while (found := self._bits.find(bit, self._taken)) < 0:
            self._read_on()
        count, self._taken = found - self._taken, found + 1
        return count

    def finish(self) -> int:
        """Where the packet's body begins."""
        end = self._start + bisect_left(list(accumulate(map(len, self._bytes))), self._taken) + 1
        return end + (self._data[end - 1] == 0xFF)

    def _read_on(self) -> None:
        first = self._start + len(self._bytes)
        if not (more := self._data[first : first + 64]):
            raise ValueError("a packet header runs past the end of the codestream")
        before = (self._data[first - 1 : first] if self._bytes else b"\0") + more
        self._bytes += [
            _BITS[byte][last == 0xFF :] for last, byte in zip(before, more, strict=False)
        ]
        self._bits = "".join(self._bytes)


def _stuffed(bits: str) -> bytes:
    header = bytearray()
    position, width = 0, 8
    while position < len(bits) or width == 7:
        header.append(int(bits[position : position + width].ljust(width, "0"), 2))
        position, width = position + width, 7 if header[-1] == 0xFF else 8
    return bytes(header)


@lru_cache(1 << 12)
def _path(grid: Grid, row: int, column: int) -> list[_Node]:
    """The nodes of a tag tree (B.10.2) from its root down to a block."""
    depth = (max(grid) - 1).bit_length()
    return [(level, row >> level, column >> level) for level in range(depth, -1, -1)]


def _read_band(reader: _Reader, grid: Grid) -> Iterator[_Block]:
    included: dict[_Node, bool] = {}
    planes: dict[_Node, int] = {}
    for row in range(grid[0]):
        for column in range(grid[1]):
            path = _path(grid, row, column)
            for node in path:
                if node not in included:
                    included[node] = reader.take(1) == "1"
                if not included[node]:
                    break
            else:
                value = 0
                for node in path:
                    if node not in planes:
                        planes[node] = value + reader.run_until("1")
                    value = planes[node]
                yield _Block(row, column, value, _read_tail(reader))


def _read_tail(reader: _Reader) -> str:
    tail, passes = "", 1
    for width in (1, 1, 2, 5, 7):  # Table B.4: a field of all ones leads on to the next.
        field = reader.take(width)
        tail, passes = tail + field, passes + int(field, 2)
        if "0" in field:
            break
    extra = reader.run_until("0")
    length = reader.take(3 + extra + passes.bit_length() - 1)  # B.10.7.1
    reader.body_length += int(length, 2)
    return f"{tail}{'1' * extra}0{length}"


def _write_band(blocks: list[_Block], grid: Grid, shifts: list[list[int]]) -> str:
    least: dict[_Node, int] = {}
    for block in blocks:
        planes = block.zero_planes + shifts[block.row][block.column]
        if planes < 0:
            raise ValueError("a block has more bit planes than its subband")
        for node in _path(grid, block.row, block.column):
            least[node] = min(least.get(node, planes), planes)
    tails = {(block.row, block.column): block.tail for block in blocks}
    bits = []
    inclusion_told, planes_told = set(), set()
    for row in range(grid[0]):
        for column in range(grid[1]):
            path = _path(grid, row, column)
            for node in path:
                if node not in inclusion_told:
                    inclusion_told.add(node)
                    bits.append("1" if node in least else "0")
                if node not in least:
                    break
            else:
                above = 0
                for node in path:
                    if node not in planes_told:
                        planes_told.add(node)
                        bits.append("0" * (least[node] - above) + "1")
                    above = least[node]
                bits.append(tails[row, column])
    return "".join(bits)
