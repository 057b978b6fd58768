"""Lets the quantiser follow the local noise, in ways that every decoder understands.

A subband has one step, so the quietest region sets it. Two things use the room elsewhere:

- A code-block whose last k bit planes are left out has a step 2ᵏ times as large (E.1.1.2). Its
  indices are coded shifted down by k, and its packet header declares k fewer zero bit planes.
- Between those doublings the dead zone widens. The smallest coefficients of each tile are dropped,
  until its error stands to its noise as the error of the quietest tiles stands to theirs.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from daic.backends import LocalRoom
from daic.runtime.jit import inline, kernel
from daic_plugins.codecs.wavelet.codestream import BLOCK
from daic_plugins.codecs.wavelet.transform import Band, Floats, bounds

f32 = np.float32

_MOST_DOUBLINGS = 3
#: Tiles with no more room than this show what error the plain quantiser leaves.
_QUIET = 1.2
#: The share of its room that a tile uses. With every region at the limit, chance would decide.
_USED = 0.9
#: Coefficients are dropped up to this many steps, in this many classes to a step.
_WIDEST, _CLASSES = 4, 16
#: In coefficients. A smaller tile has too few to choose from.
_LEAST_TILE = 4


class LocalSteps:
    def __init__(
        self, room: LocalRoom, cell: int, bands: Sequence[Band], clearance: Floats, over: Floats
    ) -> None:
        """`clearance` is, at each pixel, how many times the plain step's ringing fits between it
        and an end of the range. `over` is what each cell's error limit has over the image's."""
        self._boxes = bounds(bands)
        self._sides = [max(cell >> band.level, _LEAST_TILE) for band in bands]
        self._rooms = [
            _least(room.shares, cell, *each) for each in zip(bands, self._sides, strict=True)
        ]
        # A dropped coefficient can be put back where a pixel strays. A doubling cannot be undone.
        starts = [np.arange(0, length, cell) for length in clearance.shape]
        safe = np.minimum(room.shares, _minima(clearance, *starts)).clip(1, 2**_MOST_DOUBLINGS)
        #: For each band, by code-block: how many bit planes are left out.
        self.doublings = [np.log2(_least(safe, cell, b, BLOCK)).astype(np.int64) for b in bands]
        #: For each coefficient: its step, as a multiple of its band's.
        self.gains = np.empty_like(clearance)
        for band, doublings in zip(bands, self.doublings, strict=True):
            self.gains[band.rows, band.columns] = _spread(2.0**doublings, BLOCK, band.shape)
        self._over = _spread(over, cell, clearance.shape)

    def weights(self, coefficients: Floats, steps: Floats, edges: Floats) -> Floats:
        """What to multiply each coefficient by: 0 to drop it, and otherwise 1 over its gain."""
        weights, costs = 1 / self.gains, np.empty(_WIDEST * _CLASSES, f32)
        for band in range(1, len(steps)):  # LL is kept whole.
            room = self._rooms[band]
            tiles = coefficients, self._boxes[band], self._sides[band], steps[band], edges[band]
            quiet = _plain_error(*tiles, room <= _QUIET * room.min())
            _drop(*tiles, f32(_USED * quiet) * (room / room.min()) ** 2, costs, weights)
        return weights

    def aim(self, image: Floats, original: Floats) -> Floats:
        """A pixel within the image's error limit of this is within its own of the original."""
        return original + np.clip(image - original, -self._over, self._over)


def _least(cells: Floats, cell: int, band: Band, side: int) -> Floats:
    """The least value under each square of this many of a band's coefficients."""
    under = (side << band.level) // cell
    return _minima(cells, *(np.arange(-(-length // side)) * under for length in band.shape))


def _minima(values: Floats, tops: NDArray[np.int64], lefts: NDArray[np.int64]) -> Floats:
    found: Floats = np.minimum.reduceat(np.minimum.reduceat(values, tops), lefts, axis=1)
    return found


def _spread(cells: NDArray[np.floating], side: int, shape: tuple[int, ...]) -> Floats:
    return cells.astype(f32).repeat(side, 0).repeat(side, 1)[: shape[0], : shape[1]]


@inline
def _error(size: f32, edge: f32) -> f32:
    """The squared error that the quantiser leaves. All three are in steps."""
    level = (max(np.floor(size), f32(1)) + f32(0.5)) * f32(size >= edge)
    return f32((size - level) * (size - level))


@kernel
def _plain_error(
    coefficients: Floats,
    box: NDArray[np.int64],
    side: int,
    step: f32,
    edge: f32,
    chosen: NDArray[np.bool_],
) -> float:
    """The mean squared error in the chosen tiles of a band, in steps."""
    total, count = 0.0, 0
    for v in range(chosen.shape[0]):
        for u in range(chosen.shape[1]):
            top, left = box[0] + v * side, box[2] + u * side
            for y in range(top, min(top + side, box[1]) if chosen[v, u] else top):
                for x in range(left, min(left + side, box[3])):
                    total += float(_error(abs(coefficients[y, x]) / step, edge))
                    count += 1
    return total / max(count, 1)


@kernel
def _drop(
    coefficients: Floats,
    box: NDArray[np.int64],
    side: int,
    step: f32,
    edge: f32,
    budgets: Floats,
    costs: Floats,
    weights: Floats,
) -> None:
    """Zeroes the weights of each tile's smallest coefficients, until its mean squared error would
    pass its budget."""
    for v in range(budgets.shape[0]):
        for u in range(budgets.shape[1]):
            top, left = box[0] + v * side, box[2] + u * side
            bottom, right = min(top + side, box[1]), min(left + side, box[3])
            weight = weights[top, left]
            per_step = weight / step
            spare = budgets[v, u] * f32((bottom - top) * (right - left)) * weight * weight
            for n in range(len(costs)):
                costs[n] = 0
            for y in range(top, bottom):
                row = coefficients[y, left:right]
                for x in range(len(row)):
                    size = abs(row[x]) * per_step
                    error = _error(size, edge)
                    spare -= error
                    if edge <= size < _WIDEST:
                        costs[np.uint64(size * f32(_CLASSES))] += size * size - error
            classes = 0
            while classes < len(costs) and costs[classes] <= spare:
                spare -= costs[classes]
                classes += 1
            least = f32(classes) / f32(_CLASSES) / per_step
            for y in range(top, bottom):
                row, kept = coefficients[y, left:right], weights[y, left:]
                for x in range(len(row)):
                    kept[x] *= f32(abs(row[x]) >= least)
