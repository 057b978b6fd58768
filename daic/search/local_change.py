"""The largest mean error over a small square of soft tissue.

Pooled metrics cannot see one erased lesion, nor the same few units added everywhere.
"""

from dataclasses import dataclass

import numpy as np

from daic.runtime.jit import exact_kernel
from daic.search.views import Values

f32 = np.float32

SIDE_MM = 5.0
#: From the lightest fat to clotted blood and contrast.
SOFT_TISSUE_HU = (-190, 300)
#: A head CT's: 512 pixels over about 250 mm.
_USUAL_SPACING = (0.5, 0.5)
#: Beside bone or air, the mean is over the square's soft tissue alone. A sliver counts as this
#: share of the square, since the mean of a few pixels is mostly noise.
_LEAST_SHARE = 0.5


@dataclass(frozen=True)
class LocalChange:
    """The square whose mean changed most. Its centre's row and column count from 0."""

    #: In HU; negative where the candidate is darker.
    mean: float
    row: int
    column: int

    def __str__(self) -> str:
        where = f"row {self.row}, column {self.column}"
        return f"the mean of {SIDE_MM:g} mm around {where} moved by {self.mean:+.1f} HU"


class LocalMeans:
    """Prepares an original in Hounsfield units once, for any number of candidates."""

    def __init__(self, original: Values, spacing: tuple[float, float] | None) -> None:
        self._original = np.ascontiguousarray(original)
        self._height, self._width = (
            max(round(min(SIDE_MM / apart, side)), 1)
            for apart, side in zip(spacing or _USUAL_SPACING, original.shape, strict=True)
        )
        soft = (self._original >= SOFT_TISSUE_HU[0]) & (self._original <= SOFT_TISSUE_HU[1])
        self._soft = soft.astype(f32)
        self._counts = _square_sums(self._soft, self._height, self._width)
        np.maximum(self._counts, f32(_LEAST_SHARE * self._height * self._width), out=self._counts)

    def largest(self, candidate: Values) -> LocalChange:
        errors = candidate - self._original
        errors *= self._soft
        means = _square_sums(errors, self._height, self._width)
        means /= self._counts
        at = max(means.argmax(), means.argmin(), key=lambda index: abs(means.flat[index]))
        top, left = divmod(int(at), means.shape[1])
        return LocalChange(
            float(means[top, left]), top + self._height // 2, left + self._width // 2
        )


def _square_sums(values: Values, height: int, width: int) -> Values:
    """At every place where the square fits."""
    rows, columns = values.shape
    sums = np.zeros((rows - height + 1, columns - width + 1), f32)
    _add_squares(values, height, width, np.zeros(columns, f32), sums)
    return sums


@exact_kernel
def _add_squares(values: Values, height: int, width: int, strip: Values, sums: Values) -> None:
    """Each inner loop runs along a row, and vectorises."""
    rows, columns = values.shape
    for y in range(rows):
        entering = values[y]
        for x in range(columns):
            strip[x] += entering[x]
        if y + 1 >= height:
            out, leaving = sums[y + 1 - height], values[y + 1 - height]
            for shift in range(width):
                shifted = strip[shift:]
                for x in range(len(out)):
                    out[x] += shifted[x]
            for x in range(columns):
                strip[x] -= leaving[x]
