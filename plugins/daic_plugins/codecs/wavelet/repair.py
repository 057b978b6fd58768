"""Pulls the few pixels that stray past the error limit, or out of the range, back inside.

The largest error of a quantised image is one pixel's bad luck. Changing a fine coefficient beside
that pixel by one step costs a few bits; a finer step for the whole image would cost thousands.
"""

import numpy as np
from numpy.typing import NDArray

from daic.runtime.jit import exact_inline, exact_kernel, exact_part
from daic_plugins.codecs.wavelet.codestream import BLOCK
from daic_plugins.codecs.wavelet.transform import Floats, basis

f32 = np.float32

_REACH = 4
_ROUNDS = 6
#: With more strays than one pixel in this many, the step is simply too coarse.
_RARE = 500
#: Errors are charged from this share of the limit, so that a fix does not create the next stray.
_COMFORT = 0.8

#: The largest error, and the lowest and highest value.
Limits = tuple[f32, f32, f32]


def repair(indices: Floats, image: Floats, original: Floats, steps: Floats, limits: Limits) -> None:
    """Changes `indices` and their synthesis `image` together.

    `steps` are those of level 1's HL, LH and HH, each by the row and column of its code-block.
    """
    if min(image.shape) > 2 * _REACH:
        taps = np.stack([basis(1, False), basis(1, True)])
        _repair(indices, image, original, steps, taps, limits, _room(image))


def nudge(image: Floats, original: Floats, limits: Limits, step: float) -> Floats | None:
    """What to add round the strays that are left, before quantising again. None if none are."""
    strays = _room(image)
    strays = strays[: _strays(image, original, limits, strays)]
    if not len(strays):
        return None
    push = np.zeros_like(image)
    for y, x in strays.tolist():
        wanted = min(max(original[y, x], limits[1] + step), limits[2] - step)
        push[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2] = (wanted - image[y, x]) / 2
    return push


def _room(image: Floats) -> NDArray[np.int64]:
    return np.empty((image.size // _RARE + 8, 2), np.int64)


@exact_inline
def _excess(value: f32, wanted: f32, limits: Limits) -> f32:
    """How far a value is past the nearest of its limits; negative inside them all."""
    error, low, high = limits
    return max(abs(value - wanted) - error, low - value, value - high)


@exact_kernel
def _strays(image: Floats, original: Floats, limits: Limits, found: NDArray[np.int64]) -> int:
    """How many it has put in `found`. None, if they are too many for it."""
    count = 0
    for y in range(len(image)):
        row, wanted = image[y], original[y]
        over: np.bool_ = np.False_
        for x in range(len(row)):
            over |= _excess(row[x], wanted[x], limits) > 0
        for x in range(len(row) if over else 0):
            if _excess(row[x], wanted[x], limits) > 0:
                if count == len(found):
                    return 0
                found[count, 0], found[count, 1] = y, x
                count += 1
    return count


@exact_inline
def _tap(taps: Floats, centre: int, at: int, length: int) -> f32:
    """A coefficient's effect on a pixel, with that of its mirror images past each end."""
    total = f32(0)
    for mirror in range(3):
        source = centre if mirror == 0 else (mirror - 1) * 2 * (length - 1) - centre
        if abs(at - source) <= _REACH and (mirror == 0 or source != centre):
            total += taps[centre % 2, at - source + _REACH]
    return total


@exact_inline
def _level(index: f32) -> f32:
    """Where a decoder puts an index: in the middle of its interval."""
    return index + f32(0.5) * f32(np.sign(index))


@exact_part
def _move(
    image: Floats,
    original: Floats,
    taps: Floats,
    v: int,
    u: int,
    by: f32,
    free: Limits,
    apply: np.bool_,
) -> f32:
    """What adding to the coefficient at (v, u) does to the penalty on large errors."""
    rows, columns = image.shape
    change = f32(0)
    for y in range(max(v - _REACH, 0), min(v + _REACH + 1, rows)):
        down = by * _tap(taps, v, y, rows)
        for x in range(max(u - _REACH, 0), min(u + _REACH + 1, columns)):
            moved = image[y, x] + down * _tap(taps, u, x, columns)
            change += max(_excess(moved, original[y, x], free), f32(0)) ** 3
            change -= max(_excess(image[y, x], original[y, x], free), f32(0)) ** 3
            if apply:
                image[y, x] = moved
    return change


@exact_kernel
def _repair(
    indices: Floats,
    image: Floats,
    original: Floats,
    steps: Floats,
    taps: Floats,
    limits: Limits,
    strays: NDArray[np.int64],
) -> None:
    rows, columns = image.shape
    error, low, high = limits
    inset = f32(1 - _COMFORT) * error
    free = (error - inset, low + inset, high - inset)
    for _ in range(_ROUNDS):
        count = _strays(image, original, limits, strays)
        if not count:
            return
        for n in range(count):
            y, x = strays[n, 0], strays[n, 1]
            if _excess(image[y, x], original[y, x], limits) <= 0:
                continue
            wanted = min(max(original[y, x], free[1]), free[2])
            gain, best = f32(0), (y, x, y, x, f32(0), f32(0))
            for v in range(max(y - 1, 0), min(y + 2, rows)):
                for u in range(max(x - 1, 0), min(x + 2, columns)):
                    band = u % 2 + 2 * (v % 2) - 1
                    if band < 0:
                        continue  # The low band belongs to the coarser levels.
                    row = v // 2 + v % 2 * ((rows + 1) // 2)
                    column = u // 2 + u % 2 * ((columns + 1) // 2)
                    effect = _tap(taps, v, y, rows) * _tap(taps, u, x, columns)
                    index = indices[row, column]
                    other = index + np.sign(effect * (wanted - image[y, x]))
                    step = steps[band, v // (2 * BLOCK), u // (2 * BLOCK)]
                    by = (_level(other) - _level(index)) * step
                    change = _move(image, original, taps, v, u, by, free, np.bool_(False))
                    if change < gain:
                        gain, best = change, (v, u, row, column, other, by)
            if gain < 0:
                v, u, row, column, other, by = best
                indices[row, column] = other
                _move(image, original, taps, v, u, by, free, np.bool_(True))
