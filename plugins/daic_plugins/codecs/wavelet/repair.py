"""Pulls the few pixels that stray past the error limit back inside it.

The largest error of a quantised image is one pixel's bad luck. Changing a fine coefficient beside
that pixel by one step costs a few bits; a finer step for the whole image would cost thousands.
"""

import numpy as np
from numpy.typing import NDArray

from daic.runtime.jit import inline, kernel
from daic_plugins.codecs.wavelet.transform import Floats, basis

f32 = np.float32

_REACH = 4
_ROUNDS = 6
#: With more strays than one pixel in this many, the step is simply too coarse.
_RARE = 500
#: Errors are charged from this share of the limit, so that a fix does not create the next stray.
_COMFORT = 0.8


def repair(indices: Floats, image: Floats, original: Floats, steps: Floats, limit: float) -> None:
    """Changes `indices` and their synthesis `image` together. `steps`: level 1's HL, LH and HH."""
    if min(image.shape) > 2 * _REACH:
        taps = np.stack([basis(1, False), basis(1, True)])
        _repair(indices, image, original, steps, taps, f32(limit))


@kernel
def _strays(image: Floats, original: Floats, limit: f32) -> NDArray[np.int64]:
    found = np.empty((image.size // _RARE + 8, 2), np.int64)
    count = 0
    for y in range(len(image)):
        row, wanted = image[y], original[y]
        over = False
        for x in range(len(row)):
            over |= abs(row[x] - wanted[x]) > limit
        for x in range(len(row) if over else 0):
            if abs(row[x] - wanted[x]) > limit:
                if count == len(found):
                    return found[:0]
                found[count, 0], found[count, 1] = y, x
                count += 1
    return found[:count]


@inline
def _tap(taps: Floats, centre: int, at: int, length: int) -> f32:
    """A coefficient's effect on a pixel, with that of its mirror images past each end."""
    total = f32(0)
    for mirror, source in enumerate((centre, -centre, 2 * (length - 1) - centre)):
        if abs(at - source) <= _REACH and (mirror == 0 or source != centre):
            total += taps[centre % 2, at - source + _REACH]
    return total


@inline
def _level(index: f32) -> f32:
    """Where a decoder puts an index: in the middle of its interval."""
    return index + f32(0.5) * f32(np.sign(index))


@kernel
def _move(
    image: Floats, original: Floats, taps: Floats, v: int, u: int, by: f32, free: f32, apply: bool
) -> f32:
    """What adding to the coefficient at (v, u) does to the penalty on large errors."""
    rows, columns = image.shape
    change = f32(0)
    for y in range(max(v - _REACH, 0), min(v + _REACH + 1, rows)):
        down = by * _tap(taps, v, y, rows)
        for x in range(max(u - _REACH, 0), min(u + _REACH + 1, columns)):
            moved = image[y, x] + down * _tap(taps, u, x, columns)
            change += max(abs(moved - original[y, x]) - free, f32(0)) ** 3
            change -= max(abs(image[y, x] - original[y, x]) - free, f32(0)) ** 3
            if apply:
                image[y, x] = moved
    return change


@kernel
def _repair(
    indices: Floats, image: Floats, original: Floats, steps: Floats, taps: Floats, limit: f32
) -> None:
    rows, columns = image.shape
    free = f32(_COMFORT) * limit
    for _ in range(_ROUNDS):
        strays = _strays(image, original, limit)
        if not len(strays):
            return
        for y, x in strays:
            if abs(image[y, x] - original[y, x]) <= limit:
                continue
            gain, best = f32(0), (0, 0, 0, 0, f32(0), f32(0))
            for v in range(max(y - 1, 0), min(y + 2, rows)):
                for u in range(max(x - 1, 0), min(x + 2, columns)):
                    band = u % 2 + 2 * (v % 2) - 1
                    if band < 0:
                        continue  # The low band belongs to the coarser levels.
                    row = v // 2 + v % 2 * ((rows + 1) // 2)
                    column = u // 2 + u % 2 * ((columns + 1) // 2)
                    effect = _tap(taps, v, y, rows) * _tap(taps, u, x, columns)
                    index = indices[row, column]
                    other = index + np.sign(effect * (original[y, x] - image[y, x]))
                    by = (_level(other) - _level(index)) * steps[band]
                    change = _move(image, original, taps, v, u, by, free, False)
                    if change < gain:
                        gain, best = change, (v, u, row, column, other, by)
            if gain < 0:
                v, u, row, column, other, by = best
                indices[row, column] = other
                _move(image, original, taps, v, u, by, free, True)
