"""Tells from a slice's Hounsfield units that it shows the trunk, whatever the header says."""

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float32]
Spacing = tuple[float, float] | None

#: The slice is sampled about this far apart, in millimetres.
_GRID = 3.0
#: Assumed without a spacing. It is a head's field of view, so it makes no body look too large.
_FIELD = 250.0
#: Millimetres. Adult heads are up to about 180 wide and 220 long.
_WIDE = 250.0
#: How many millimetres of rows must be that wide: more than a table or a holder is thick.
_DEEP = 30.0
#: Aerated lung is denser than the air of a sinus, and lighter than fat.
_LUNG = (-950, -500)
_FLESH = (-200, 200)
#: Square millimetres of lung, and millimetres of flesh beside it.
_LUNG_AREA = 600.0
_WALL = 9.0


def is_wide(values: Values, spacing: Spacing) -> bool:
    grid, down, across = _sampled(values, spacing)
    widths = np.count_nonzero(grid > _FLESH[0], axis=1) * across
    return bool(np.count_nonzero(widths > _WIDE) * down >= _DEEP)


def has_lungs(values: Values, spacing: Spacing) -> bool:
    """An even stretch of lung density with flesh on both sides.

    Mastoid cells are too small to be even, and a pillow has flesh on one side only.
    """
    grid, down, across = _sampled(values, spacing)
    lung = (grid > _LUNG[0]) & (grid < _LUNG[1])
    flesh = (grid > _FLESH[0]) & (grid < _FLESH[1])
    even = lung[:-2] & lung[1:-1] & lung[2:]
    even = even[:, :-2] & even[:, 1:-1] & even[:, 2:]
    if np.count_nonzero(even) * down * across < _LUNG_AREA:
        return False
    inside = _between(flesh, _WALL / across) | _between(flesh.T, _WALL / down).T
    return bool(np.count_nonzero(even & inside[1:-1, 1:-1]) * down * across >= _LUNG_AREA)


def _between(flesh: NDArray[np.bool_], least: float) -> NDArray[np.bool_]:
    before = flesh.cumsum(axis=1, dtype=np.int32)
    after: NDArray[np.int32] = before[:, -1:] - before
    return (before >= least) & (after >= least)


def _sampled(values: Values, spacing: Spacing) -> tuple[Values, float, float]:
    down, across = spacing or (_FIELD / max(values.shape),) * 2
    rows, columns = (max(1, round(min(_GRID / each, 1e6))) for each in (down, across))
    return np.ascontiguousarray(values[::rows, ::columns]), rows * down, columns * across
