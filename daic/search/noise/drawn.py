"""Finds what was drawn into an image, such as text. It has no noise to hide an error in.

A scanner blurs every edge and adds noise along it. A drawn stroke repeats one value exactly, right
beside a jump.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from daic.runtime.jit import exact_inline, exact_kernel
from daic.search.noise.body import LOWEST_HU
from daic.search.noise.scales import CELL
from daic.search.views import Values

f32 = np.float32

#: A stroke is this many pixels long, and jumps by this many times the noise.
_RUN, _JUMP = 4, 6
#: And by this share of the image's range, since in faint noise equal values are common.
_LEAST_JUMP = 1 / 32
#: Fewer strokes than this are chance.
_LEAST_STROKES = 4
#: A marker jumps by this many times the noise, five times the largest error that is allowed.
_BOLD = 15
#: With more of the image marked than this share, it is a drawing or a page of text.
_MOST_MARKED = 0.15


def marker_cells(values: Values, noise: float, *, hounsfield: bool) -> NDArray[np.bool_]:
    """The cells in and beside side markers and labels: bold, and a small part of the image."""
    bold = drawn_cells(values, noise * _BOLD / _JUMP, hounsfield=hounsfield)
    cells: NDArray[np.bool_] = ndimage.binary_fill_holes(
        ndimage.binary_dilation(bold, np.ones((3, 3), np.bool_))
    )
    return cells if cells.mean() <= _MOST_MARKED else np.zeros_like(cells)


def drawn_cells(values: Values, noise: float, *, hounsfield: bool) -> NDArray[np.bool_]:
    if hounsfield:  # The rim of the padding is drawn, and shows nothing.
        values = np.maximum(values, f32(LOWEST_HU))
    rim = np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])
    # So is a mask that reaches the edge: a collimator's, or what a reformat leaves empty.
    low, high = values.min(), values.max()
    masks = [end if (rim == end).sum() > CELL else f32(np.nan) for end in (low, high)]
    jump = f32(max(_JUMP * noise, _LEAST_JUMP * (high - low)))
    counts = np.zeros([-(-side // CELL) for side in values.shape], np.int32)
    masks[0] = f32(LOWEST_HU) if hounsfield else masks[0]
    _strokes(values, values.ravel(), jump, masks[0], masks[1], counts)
    return counts > 0 if counts.sum() >= _LEAST_STROKES else np.zeros(counts.shape, np.bool_)


@exact_inline
def _is_stroke(flat: Values, at: int, along: int, across: int, jump: f32, masked: bool) -> bool:
    """The pixels from `at` on are equal. Those beside them are level, or are sharply apart."""
    level, sharp = True, not masked
    for n in range(_RUN):
        beside = at + n * along + across
        step = abs(flat[beside] - flat[at])
        if step <= jump or flat[at + n * along] != flat[at]:
            return False
        level &= flat[beside] == flat[at + across]
        sharp &= 4 * abs(flat[beside + across] - flat[beside]) < step
    return level or sharp


@exact_kernel
def _strokes(
    values: Values,
    flat: Values,
    jump: f32,
    low_mask: f32,
    high_mask: f32,
    counts: NDArray[np.int32],
) -> None:
    rows, columns = values.shape
    for y in range(2, rows - _RUN):
        above, row, below = values[y - 1], values[y], values[y + 1]
        for x in range(2, columns - _RUN):
            here = row[x]
            level = (here == row[x + 1]) & (max(abs(above[x] - here), abs(below[x] - here)) > jump)
            upright = (here == below[x]) & (
                max(abs(row[x - 1] - here), abs(row[x + 1] - here)) > jump
            )
            if level | upright:
                at, masked = y * columns + x, (here == low_mask) | (here == high_mask)
                along, across = (1, columns) if level else (columns, 1)
                for side in (across, -across):
                    counts[y // CELL, x // CELL] += _is_stroke(flat, at, along, side, jump, masked)
