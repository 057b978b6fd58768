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
from daic.runtime.jit import exact_kernel
from daic_plugins.codecs.wavelet.transform import Band, Floats, bounds

f32 = np.float32
Mask = NDArray[np.bool_]

#: Fat to fresh blood and contrast, which lie above the brain window.
SOFT_TISSUE_HU = (-110, 300)
#: The edge in tissue at full strength, in steps. At 0.75 an index rounds to the nearest value;
#: further in, faint structure is raised a little rather than lost.
_FINE_EDGE, _DIAGONAL_EDGE, _COARSE_EDGE = 0.72, 0.8, 0.5
#: Level 2 pays for its narrow dead zone with a longer step. That leaves more bits for level 1,
#: where a smooth reconstruction kernel has little but the rims of small lesions.
_LEVEL_2_STEP = 1.25
#: Elsewhere the edge is at most this many steps, so that a finer step always helps.
WIDEST_EDGE = 5.0
#: The RMS error that dropped coefficients may leave in a tile, as a share of the error limit.
_BUDGET = 0.22
#: The share of it for a tile that touches an end of the range, where errors can go only one way.
_END_LEEWAY = 0.4
_TILE_BITS = 4
_SIZES = 12
# These only choose the first probe.
_BRAIN_HU, _LARGEST_GRAIN, _STEP_PER_GRAIN = (0, 80), 20, 0.67


@dataclass(frozen=True, eq=False)
class DeadZones:
    #: Each band's step, as a share of the setting.
    step_shares: list[float]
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
        values = frame.rescale()
        tissue = (values >= SOFT_TISSUE_HU[0]) & (values <= SOFT_TISSUE_HU[1])
        spare = spare_away_from(tissue, frame, coefficients, bands, options.max_error, strength)
    care = min(strength, 1.0)  # More strength only spares more outside tissue.
    edges = [1 - care * (1 - _tissue_edge(band)) for band in bands]
    shares = [_LEVEL_2_STEP**care if band.level == 2 else 1.0 for band in bands]
    return DeadZones(shares, np.array(edges, f32), spare)


def spare_away_from(
    tissue: Mask,
    frame: Frame,
    coefficients: Floats,
    bands: Sequence[Band],
    max_error: float,
    strength: float,
) -> Floats:
    """`DeadZones.spare`, for the pixels that matter."""
    spare = np.zeros(coefficients.shape, f32)
    limit = strength * max_error / abs(frame.slope)
    norms = np.array([band.norm for band in bands], f32)
    levels = np.array([band.level for band in bands])
    budgets = _BUDGET * limit * _leeway(frame, max_error / abs(frame.slope))
    tiles = [(side >> _TILE_BITS) + 1 for side in coefficients.shape]
    work = np.zeros((*tiles, _SIZES + 1), f32), np.empty(tiles, f32)
    away = ~_near(tissue, bands)
    _spare(coefficients, away, bounds(bands), levels, norms, limit, budgets, *work, spare)
    return spare


def likely_step(frame: Frame) -> float | None:
    """The metrics weigh error against the brain's own grain, so the step follows that grain."""
    rows = frame.rescale(frame.pixels[::4])
    brain = (rows[:, 1:-1] > _BRAIN_HU[0]) & (rows[:, 1:-1] < _BRAIN_HU[1])
    if not frame.hounsfield or not brain.any():
        return None
    grain = np.minimum(np.abs(rows[:, 2:] - rows[:, :-2])[brain], _LARGEST_GRAIN)
    return _STEP_PER_GRAIN * float(grain.mean())


def _leeway(frame: Frame, limit: float) -> Floats:
    """For each tile, the share of the error limit that the ends of the range leave it."""
    side, (low, high) = 1 << _TILE_BITS, frame.limits
    rows, columns = (length // side + 1 for length in frame.pixels.shape)
    if low + limit <= frame.pixels.min() and frame.pixels.max() <= high - limit:
        return np.ones((rows, columns), f32)
    padded = np.pad(frame.pixels, [(0, side - n % side) for n in frame.pixels.shape], mode="edge")
    strips = padded.reshape(rows, side, columns, side)
    least, most = strips.min(axis=1).min(axis=2), strips.max(axis=1).max(axis=2)
    gap = np.minimum(least.astype(f32) - low, high - most.astype(f32))
    return np.array(np.minimum(_END_LEEWAY + (1 - _END_LEEWAY) * gap / limit, 1), f32)


def _tissue_edge(band: Band) -> float:
    if band.level > 1:
        return _COARSE_EDGE
    return _DIAGONAL_EDGE if band.gain == 2 else _FINE_EDGE


def _near(tissue: Mask, bands: Sequence[Band]) -> Mask:
    """The coefficients that lie on tissue or next to one that does, and all of LL."""
    near = np.ones(tissue.shape, np.bool_)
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


@exact_kernel
def _spare(
    coefficients: Floats,
    away: Mask,
    boxes: NDArray[np.int64],
    levels: NDArray[np.int64],
    norms: Floats,
    largest: float,
    budgets: Floats,
    energy: Floats,
    allowed: Floats,
    spare: Floats,
) -> None:
    """In each tile of the image, spares the smallest coefficients until the budget is spent."""
    tiles = allowed.shape
    for band in range(len(boxes)):
        top, bottom, left, right = boxes[band, 0], boxes[band, 1], boxes[band, 2], boxes[band, 3]
        level, norm = levels[band], norms[band]
        for y in range(bottom - top):
            row, free = coefficients[top + y, left:right], away[top + y, left:]
            sums = energy[y << level >> _TILE_BITS]
            for x in range(len(row)):
                if free[x]:
                    size = abs(row[x]) * norm
                    bucket = int(min(size * f32(_SIZES / largest), f32(_SIZES)))
                    sums[np.uint64(x << level >> _TILE_BITS), np.uint64(bucket)] += size * size
    for v in range(tiles[0]):
        for u in range(tiles[1]):
            bucket, spent = 0, energy[v, u, 0]
            while bucket < _SIZES and spent <= budgets[v, u] ** 2 * (1 << 2 * _TILE_BITS):
                bucket += 1
                spent += energy[v, u, bucket]
            allowed[v, u] = max(bucket, 1) * largest / _SIZES
    for band in range(len(boxes)):
        top, bottom, left, right = boxes[band, 0], boxes[band, 1], boxes[band, 2], boxes[band, 3]
        level, scale = levels[band], f32(1) / norms[band]
        for y in range(bottom - top):
            out, free = spare[top + y, left:right], away[top + y, left:]
            sizes = allowed[y << level >> _TILE_BITS]
            for x in range(len(out)):
                out[x] = sizes[np.uint64(x << level >> _TILE_BITS)] * scale * f32(free[x])
