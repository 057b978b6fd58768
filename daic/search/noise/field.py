"""Measures an image's noise: its level from place to place, and its shape from scale to scale.

Anatomy passes for noise, and the more so the coarser the scale. So the level comes from the finest
scale, and no cell may claim much more than its quietest neighbour. Where no cell is free of
anatomy, as in a smooth 3D MR, every level is marked down. The shape comes from the most
uniform cells, and may not rise faster than a scanner's noise does.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import ndimage

from daic.search.noise import scales
from daic.search.noise.body import Mask, find_body
from daic.search.noise.drawn import drawn_cells, marker_cells
from daic.search.noise.rule import Kind
from daic.search.noise.scales import CELL
from daic.search.views import Values

f32 = np.float32

#: A cell's noise is at most this many times that of the quietest within two cells of it.
_OVER_NEIGHBOURS = 1.5
#: Each coarser scale's noise is at most this share of the one before. White noise stays level,
#: and CT's falls.
_MOST_GROWTH = (1.0, 0.8, 0.8)
_UNIFORM_PERCENTILE, _QUIET_PERCENTILE = 20, 10
#: The smoothest CT kernels make the second scale about twice as strong as the first.
_STEEPEST_NOISE = 2.2
#: Samples a side over which a coarser scale is measured.
_COARSE_SIDE = 8
#: The width, in cells, of the Gaussian over which each scale is pooled. Over less, chance decides.
_REGIONS = (0.9, 1.2, 1.5, 2.5)


@dataclass(frozen=True, eq=False)
class NoiseField:
    """A level is the deviation of the white noise that would be as strong at the finest scale."""

    #: For each cell. Outside the body it is `quietest`.
    levels: Values
    #: The noise at each scale, as a share of the level.
    shape: tuple[float, ...]
    body: Mask
    drawn: Mask
    #: The level of the body's quietest region; 0 if there is no body.
    quietest: float


def measure(
    values: Values, kind: Kind, *, hounsfield: bool, least: float, exact_markers: bool = True
) -> NoiseField:
    """A level is never under `least`, so that it can be divided by.

    Unless `exact_markers`, a bold marker does not count as drawn, and takes the noise beside it.
    """
    bands = (band for _, band in scales.split(values))
    sides = (CELL, *[_COARSE_SIDE] * len(_MOST_GROWTH))
    finest, *coarser = (
        scales.robust_deviations(band, side) / f32(white)
        for band, side, white in zip(bands, sides, scales.WHITE, strict=True)
    )
    finest = np.maximum(finest, f32(least))
    body = find_body(values, finest, kind, hounsfield=hounsfield)
    markers = np.zeros_like(body.cells)
    if not exact_markers and body.measurable.any():
        usual = float(np.median(finest[body.measurable]))
        markers = marker_cells(values, usual, hounsfield=hounsfield)
        body = replace(body, measurable=body.measurable & ~markers, clipped=body.clipped | markers)
    if not body.measurable.any():
        everywhere = np.ones_like(body.cells)
        return NoiseField(
            np.full_like(finest, least), (1.0,) * len(sides), everywhere, everywhere, 0
        )
    own = np.where(body.measurable, finest, np.inf)
    own = np.minimum(own, _OVER_NEIGHBOURS * ndimage.minimum_filter(own, 5))
    own *= f32(_share_of_noise(finest, coarser[0], body.measurable))
    nearest = ndimage.distance_transform_edt(~body.measurable, None, False, True)
    levels = own[tuple(nearest)]
    quietest = float(pooled(levels**-2, body.cells, 0).max() ** -0.5)
    levels[~body.cells] = quietest
    drawn = drawn_cells(values, quietest, hounsfield=hounsfield) & ~markers
    return NoiseField(levels, _shape(finest, coarser, ~body.clipped), body.cells, drawn, quietest)


def pooled(cells: Values, body: Mask, scale: int) -> Values:
    """The mean over the body in the region round each of its cells, and 0 outside it."""
    both = np.array([cells * body, body], f32)
    down, across = (_pooling(length, _REGIONS[scale]) for length in body.shape)
    sums, weights = down @ both @ across
    found: Values = np.divide(sums, weights, out=np.zeros_like(sums), where=body)
    return found


def _share_of_noise(finest: Values, second: Values, measurable: Mask) -> float:
    """Under 1 where even the quietest cells rise from scale to scale as only anatomy does."""
    quiet = measurable & (finest <= np.percentile(finest[measurable], _QUIET_PERCENTILE))
    return _STEEPEST_NOISE / max(float(np.median((second / finest)[quiet])), _STEEPEST_NOISE)


@lru_cache(64)
def _pooling(cells: int, width: float) -> Values:
    apart = np.abs(np.subtract.outer(np.arange(cells), np.arange(cells))) / width
    return np.array(np.exp(-(apart**2) / 2) * (apart < 2.5), f32)


def _shape(finest: Values, coarser: list[Values], usable: Mask) -> tuple[float, ...]:
    """Air counts too: its noise has the same shape as the body's, and no anatomy."""
    shape = [1.0]
    for octave, (found, growth) in enumerate(zip(coarser, _MOST_GROWTH, strict=True)):
        level, _, _ = scales.cell_moments(finest, 1 << octave)
        whole = scales.cell_moments(usable.astype(f32), 1 << octave)[0] > 0.999
        shares = (found / level)[whole]
        measured = float(np.percentile(shares, _UNIFORM_PERCENTILE)) if shares.size else 1.0
        shape.append(max(min(measured, growth * shape[-1]), 1e-3))
    return tuple(shape)
