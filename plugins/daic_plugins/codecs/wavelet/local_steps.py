"""Lets the quantiser follow the local noise, in ways that every decoder understands.

A subband has one step, so the quietest region sets it. Two things use the room elsewhere:

- A code-block whose last k bit planes are left out has a step 2ᵏ times as large (E.1.1.2). Its
  indices are coded shifted down by k, and its packet header declares k fewer zero bit planes.
- Between those doublings, each small tile gets a first step of its own, where most coefficients
  lie: the smallest become zero, and the next are raised to one common index. Zeroing alone saves
  more, but it takes a tenth of the contrast from thin lines. The raising gives that back.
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
#: A block's room is that of its quietest cell, and the judge averages over several. So a step may
#: be this many times the room.
_ROUNDING = 1.2
#: Tiles with no more room than this show what error the plain quantiser leaves.
_QUIET = 1.2
#: A tile stops short of its budget, at the last class that fits, so the budget is a little larger.
_SPENT = 1.05
#: The share of its signal that a tile of the body may lose: at the coarser levels, at level 1, and
#: in level 1's diagonal band, which holds little of any lesion.
_LOST, _FINE_LOST, _DIAGONAL_LOST = 0.04, 0.08, 0.2
#: A kernel that is sharper than this leaves more of a thin line in level 1, so it may lose less,
#: down to this share of those.
_USUAL_SHARPNESS, _LEAST_SHARE = 0.28, 0.35
#: In steps: the widest dead zone, and the size from which coefficients are left alone.
_WIDEST, _LARGE = 4, 8
#: Sizes are sorted into this many classes to a step.
_CLASSES = 8
#: The first value is at most this many times the dead zone's edge, so that no one error stands out.
_MOST_RAISED = 2.6
#: In coefficients. A smaller tile has too few to measure.
_TILE = 8
#: More than a tile can lose.
_ANY = 2.0
#: The coarser levels hold too few coefficients to be worth the time.
_FINE_LEVELS = 3
_COUNT, _SUM, _ERROR, _LOSS = range(4)


class LocalSteps:
    def __init__(
        self,
        room: LocalRoom,
        cell: int,
        bands: Sequence[Band],
        clearance: Floats,
        over: Floats,
        sharpness: float,
    ) -> None:
        """`clearance` is, at each pixel, how far a step can grow before its ringing leaves the
        range. `over` is what each cell's error limit has over the image's."""
        self._boxes = bounds(bands)
        #: By the number of a band: each tile's room, and the share of its signal that it may lose.
        self._tiles: dict[int, tuple[Floats, Floats]] = {}
        for number, band in enumerate(bands):
            if band.gain and band.level <= _FINE_LEVELS:
                shares, outside = (
                    _least(each, cell, band, _TILE) for each in (room.shares, room.outside)
                )
                losses = np.where(outside, f32(_ANY), f32(_may_lose(band, sharpness)))
                self._tiles[number] = shares / shares.min(), losses
        # A tile can be put back as it was where a pixel strays. A doubling cannot.
        starts = [np.arange(0, length, cell) for length in clearance.shape]
        safe = np.minimum(room.shares * _ROUNDING, _minima(clearance, *starts))
        safe = safe.clip(1, 2**_MOST_DOUBLINGS)
        #: For each band, by code-block: how many bit planes are left out.
        self.doublings = [np.log2(_least(safe, cell, b, BLOCK)).astype(np.int64) for b in bands]
        #: For each coefficient: its step, as a multiple of its band's.
        self.gains = np.empty_like(clearance)
        for band, doublings in zip(bands, self.doublings, strict=True):
            self.gains[band.rows, band.columns] = _spread(2.0**doublings, BLOCK, band.shape)
        self._over = np.ascontiguousarray(_spread(over, cell, clearance.shape))

    def coarsened(self, coefficients: Floats, steps: Floats, edges: Floats) -> Floats:
        """What to quantise with the bands' steps in place of the coefficients.

        Each tile's error may stand to its noise as that of the quietest tiles stands to theirs.
        """
        coarse = coefficients / self.gains
        work = np.empty(_TILE**2 + 1, f32), np.empty((_LARGE * _CLASSES + 1, 4), f32)
        for band, (room, losses) in self._tiles.items():
            quantiser = self._boxes[band], steps[band], edges[band]
            budgets = f32(_SPENT * _plain_error(coefficients, *quantiser, room <= _QUIET)) * room**2
            _coarsen(coarse, *quantiser, self.gains, budgets, losses, *work)
        return coarse

    def aim(self, image: Floats, original: Floats) -> Floats:
        """A pixel within the image's error limit of this is within its own of the original."""
        _aim(image, original, self._over, aim := np.empty_like(image))
        return aim


def _may_lose(band: Band, sharpness: float) -> float:
    if band.level > 1:
        return _LOST
    share = max((_USUAL_SHARPNESS / max(sharpness, _USUAL_SHARPNESS)) ** 2, _LEAST_SHARE)
    return share * (_DIAGONAL_LOST if band.gain == 2 else _FINE_LOST)


def _least(cells: NDArray[np.generic], cell: int, band: Band, side: int) -> Floats:
    """The least value under each square of this many of a band's coefficients."""
    under = (side << band.level) // cell
    return _minima(cells, *(np.arange(-(-length // side)) * under for length in band.shape))


def _minima(
    values: NDArray[np.generic], tops: NDArray[np.int64], lefts: NDArray[np.int64]
) -> Floats:
    found: Floats = np.minimum.reduceat(np.minimum.reduceat(values, tops), lefts, axis=1)
    return found


def _spread(cells: NDArray[np.floating], side: int, shape: tuple[int, ...]) -> Floats:
    return cells.astype(f32).repeat(side, 0).repeat(side, 1)[: shape[0], : shape[1]]


@inline
def _shortfall(size: f32, edge: f32) -> f32:
    """A size less what a decoder makes of it. All three are in steps."""
    return f32(size - (max(np.floor(size), f32(1)) + f32(0.5)) * f32(size >= edge))


@kernel
def _plain_error(
    coefficients: Floats, box: NDArray[np.int64], step: f32, edge: f32, chosen: NDArray[np.bool_]
) -> float:
    """The mean squared error in the chosen tiles of a band, in steps."""
    total, count = 0.0, 0
    for v in range(chosen.shape[0]):
        for u in range(chosen.shape[1]):
            top, left = box[0] + v * _TILE, box[2] + u * _TILE
            for y in range(top, min(top + _TILE, box[1]) if chosen[v, u] else top):
                for x in range(left, min(left + _TILE, box[3])):
                    total += float(_shortfall(abs(coefficients[y, x]) / step, edge)) ** 2
                    count += 1
    return total / max(count, 1)


@kernel
def _coarsen(
    coefficients: Floats,
    box: NDArray[np.int64],
    step: f32,
    edge: f32,
    gains: Floats,
    budgets: Floats,
    losses: Floats,
    sizes: Floats,
    sums: Floats,
) -> None:
    """Gives each tile of a band the widest dead zone that keeps its mean squared error within its
    budget, and the lowest first index that keeps its lost signal within its share."""
    per_step = f32(1) / step
    for v in range(budgets.shape[0]):
        for u in range(budgets.shape[1]):
            top, left = box[0] + v * _TILE, box[2] + u * _TILE
            tile = coefficients[top : min(top + _TILE, box[1]), left : min(left + _TILE, box[3])]
            count, error, loss, total = 0, f32(0), f32(0), f32(0)
            for y in range(tile.shape[0]):
                for x in range(tile.shape[1]):
                    size = min(abs(tile[y, x]) * per_step, f32(_LARGE + 0.25))
                    off = _shortfall(size, edge)
                    error, total = error + off * off, total + size
                    loss += size * off * f32(size < _LARGE)
                    sizes[count] = size
                    count += int((edge <= size) & (size < _LARGE))
            spare = budgets[v, u] * f32(tile.size) / gains[top, left] ** 2 - error
            if not count or spare <= 0:
                continue
            # The energy of noise with this mean size. An edge adds less to it than to the squares.
            signal = f32(np.pi / 2) * total * total / f32(tile.size)
            _tabulate(sizes[:count], edge, sums)
            zone, first = _widest(sums, edge, spare, losses[v, u] * signal - loss)
            for y in range(tile.shape[0] if zone > 0 else 0):
                for x in range(tile.shape[1]):
                    size = abs(tile[y, x])
                    size = max(size, (first + f32(0.5)) * step) * f32(size >= zone * step)
                    tile[y, x] = np.copysign(size, tile[y, x])


@inline
def _tabulate(sizes: Floats, edge: f32, sums: Floats) -> None:
    """Row n is over the sizes below class n: their count, their sum, and what zeroing them would
    add to the squared error and to the lost signal."""
    for n in range(len(sums)):
        sums[n, _COUNT] = sums[n, _SUM] = sums[n, _ERROR] = sums[n, _LOSS] = 0
    for i in range(len(sizes)):
        size, off = sizes[i], _shortfall(sizes[i], edge)
        at = np.uint64(int(size * f32(_CLASSES)) + 1)
        sums[at, _COUNT] += f32(1)
        sums[at, _SUM] += size
        sums[at, _ERROR] += size * size - off * off
        sums[at, _LOSS] += size * size - size * off
    count = total = error = loss = f32(0)
    for n in range(len(sums)):
        count, total = count + sums[n, _COUNT], total + sums[n, _SUM]
        error, loss = error + sums[n, _ERROR], loss + sums[n, _LOSS]
        sums[n, _COUNT], sums[n, _SUM], sums[n, _ERROR], sums[n, _LOSS] = count, total, error, loss


@inline
def _widest(sums: Floats, edge: f32, more_error: f32, more_loss: f32) -> tuple[f32, f32]:
    """The dead zone, in steps, and the first index. The zone is 0 if it cannot be widened."""
    for n in range(_WIDEST * _CLASSES - 1, int(edge * _CLASSES), -1):
        for index in range(max(n // _CLASSES, 1), _LARGE if sums[n, _ERROR] <= more_error else 0):
            level, end = f32(index + 0.5), max(index * _CLASSES, n)
            count, total = sums[end, _COUNT] - sums[n, _COUNT], sums[end, _SUM] - sums[n, _SUM]
            error = sums[end, _ERROR] + level * (level * count - f32(2) * total)
            if error > more_error or level * _CLASSES > _MOST_RAISED * n:
                break
            if sums[end, _LOSS] - level * total <= more_loss:
                return f32(n / _CLASSES), f32(index)
    return f32(0), f32(1)


@kernel
def _aim(image: Floats, original: Floats, over: Floats, out: Floats) -> None:
    for y in range(len(out)):
        for x in range(out.shape[1]):
            error = image[y, x] - original[y, x]
            out[y, x] = original[y, x] + max(min(error, over[y, x]), -over[y, x])
