"""Tissue-aware coding: where each coefficient's dead zone ends.

A decoder never learns where the encoder put the edge of the dead zone, so moving it needs nothing
beyond the standard. In soft tissue the edge comes in, which keeps the faint structure that it would
swallow. In air, padding and dense bone it goes out, as far as the error limit leaves room for.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from daic.backends import EncoderOptions, Frame
from daic.jit import kernel
from daic_plugins.codecs.wavelet.transform import Band, Floats, bounds

f32 = np.float32
Mask = NDArray[np.bool_]

#: Fat to fresh blood and contrast, which lie above the brain window.
SOFT_TISSUE_HU = (-110, 300)
#: The edge in tissue at strength 1, in steps, by level. At 0.75 an index rounds to the nearest
#: value; further in, coarse structure is raised a little rather than lost.
_TISSUE_EDGE = {1: 0.75, 2: 0.68}
_COARSE_TISSUE_EDGE = 0.6
_DIAGONAL_TISSUE_EDGE = 0.8
#: Elsewhere the edge is at most this many steps, so that a finer step always helps.
WIDEST_EDGE = 5.0
#: The RMS error that dropped coefficients may leave in a tile, as a share of the error limit.
_BUDGET = 0.17
_TILE_BITS = 4
_SIZES = 12


@dataclass(frozen=True, eq=False)
class DeadZones:
    #: The edge for each band's coefficients in tissue, in steps.
    tissue_edges: Floats
    #: For each coefficient, the size below which it can be spared, in stored values; 0 in tissue.
    spare: Floats


def dead_zones(
    frame: Frame, coefficients: Floats, bands: Sequence[Band], options: EncoderOptions
) -> DeadZones:
    strength = options.tissue_strength if frame.hounsfield else 0.0
    spare = np.zeros(coefficients.shape, f32)
    if strength:
        limit = strength * options.max_error / abs(frame.slope)
        norms = np.array([band.norm for band in bands], f32)
        levels = np.array([band.level for band in bands])
        away = ~_near_tissue(frame, bands)
        _spare(coefficients, away, bounds(bands), levels, norms, limit, _BUDGET * limit, spare)
    edges = [1 - min(strength, 1.25) * (1 - _tissue_edge(band)) for band in bands]
    return DeadZones(np.array(edges, f32), spare)


def _tissue_edge(band: Band) -> float:
    if band.level == 1 and band.gain == 2:
        return _DIAGONAL_TISSUE_EDGE
    return _TISSUE_EDGE.get(band.level, _COARSE_TISSUE_EDGE)


def _near_tissue(frame: Frame, bands: Sequence[Band]) -> Mask:
    """The coefficients that lie on soft tissue or next to one that does, and all of LL."""
    values = frame.rescale()
    tissue = (values >= SOFT_TISSUE_HU[0]) & (values <= SOFT_TISSUE_HU[1])
    near = np.ones(values.shape, np.bool_)
    for level in range(1, bands[0].level + 1):
        tissue = _halved(tissue)
        grown = _grown(_grown(tissue).T).T
        for band in bands[1:]:
            if band.level == level:
                near[band.rows, band.columns] = grown[: band.shape[0], : band.shape[1]]
    return near


def _halved(mask: Mask) -> Mask:
    rows = mask[::2].copy()
    rows[: len(mask) // 2] |= mask[1::2]
    both = rows[:, ::2].copy()
    both[:, : mask.shape[1] // 2] |= rows[:, 1::2]
    return both


def _grown(mask: Mask) -> Mask:
    grown = mask.copy(order="K")
    grown[1:] |= mask[:-1]
    grown[:-1] |= mask[1:]
    return grown


@kernel
def _spare(
    coefficients: Floats,
    away: Mask,
    boxes: NDArray[np.int64],
    levels: NDArray[np.int64],
    norms: Floats,
    largest: float,
    budget: float,
    spare: Floats,
) -> None:
    """In each tile of the image, spares the smallest coefficients until the budget is spent."""
    rows, columns = coefficients.shape
    tiles = ((rows >> _TILE_BITS) + 1, (columns >> _TILE_BITS) + 1)
    energy = np.zeros((tiles[0], tiles[1], _SIZES + 1), f32)
    for band in range(len(boxes)):
        top, bottom, left, right = boxes[band]
        level, norm = levels[band], norms[band]
        for y in range(bottom - top):
            row, free = coefficients[top + y, left:right], away[top + y, left:]
            sums = energy[y << level >> _TILE_BITS]
            for x in range(len(row)):
                if free[x]:
                    size = abs(row[x]) * norm
                    bucket = int(min(size * f32(_SIZES / largest), f32(_SIZES)))
                    sums[np.uint64(x << level >> _TILE_BITS), np.uint64(bucket)] += size * size
    allowed = np.empty(tiles, f32)
    for v in range(tiles[0]):
        for u in range(tiles[1]):
            bucket, spent = 0, energy[v, u, 0]
            while bucket < _SIZES and spent <= budget**2 * (1 << 2 * _TILE_BITS):
                bucket += 1
                spent += energy[v, u, bucket]
            allowed[v, u] = max(bucket, 1) * largest / _SIZES
    for band in range(len(boxes)):
        top, bottom, left, right = boxes[band]
        level, scale = levels[band], f32(1) / norms[band]
        for y in range(bottom - top):
            out, free = spare[top + y, left:right], away[top + y, left:]
            sizes = allowed[y << level >> _TILE_BITS]
            for x in range(len(out)):
                out[x] = sizes[np.uint64(x << level >> _TILE_BITS)] * scale * f32(free[x])
