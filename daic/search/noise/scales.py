"""Splits an image into scales with differences of Gaussians, and sums each up cell by cell."""

from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from daic.runtime.jit import exact_kernel, kernel
from daic.search.views import Values

f32 = np.float32
T = TypeVar("T", bound=np.generic)

#: The side of a cell, in pixels.
CELL = 16
#: Each scale is a Gaussian of this σ, in pixels, less one of twice that.
SCALES = (0.7, 1.4, 2.8, 5.6)
#: Binomial filters, from the centre out. The first has σ = 0.7, and the second takes that to 1.4.
_FIRST = np.array([2 / 4, 1 / 4, 0, 0], f32)
_NEXT = np.array([20 / 64, 15 / 64, 6 / 64, 1 / 64], f32)
#: The deviation that white noise of 1 leaves at each scale.
WHITE = (0.241, 0.1326, 0.0668, 0.0335)
_MEDIAN_TO_DEVIATION = 1.4826


def split(values: Values) -> Iterator[tuple[Values, Values]]:
    """Each scale's blurred image and its band. Each scale has half the samples a side."""
    blurred = _blur(np.ascontiguousarray(values), _FIRST)
    for _ in SCALES:
        band = _blur(blurred, _NEXT)
        coarser = band[::2, ::2].copy()
        yield blurred, np.subtract(blurred, band, out=band)
        blurred = coarser


def robust_deviations(band: Values, side: int) -> Values:
    """From the median absolute value, which a few edges do not move."""
    _medians(band, side, np.empty(side * side, f32), medians := np.empty(_cells(band, side), f32))
    return medians * f32(_MEDIAN_TO_DEVIATION)


def spread(cells: NDArray[T], shape: tuple[int, ...]) -> NDArray[T]:
    """Each cell's value at each of its pixels."""
    return cells.repeat(CELL, 0).repeat(CELL, 1)[: shape[0], : shape[1]]


def _blur(image: Values, taps: Values) -> Values:
    _convolve(image, taps, np.empty(image.shape[1] + 6, f32), out := np.empty_like(image))
    return out


def _cells(values: Values, side: int) -> tuple[int, int]:
    return -(-values.shape[0] // side), -(-values.shape[1] // side)


@exact_kernel
def _convolve(image: Values, taps: Values, line: Values, out: Values) -> None:
    rows, columns = image.shape
    a, b, c, d = taps[0], taps[1], taps[2], taps[3]
    middle, last = line[3:], rows - 1
    l2, l1, r1, r2, r3 = line[1:], line[2:], line[4:], line[5:], line[6:]
    for y in range(rows):
        # Mirrored about the half pixel, or held where the image is too small for that.
        u1, d1 = image[max(y - 1, 0)], image[min(y + 1, last)]
        u2, d2 = image[min(max(y - 2, 1 - y), last)], image[max(min(y + 2, 2 * last - 1 - y), 0)]
        u3, d3 = image[min(max(y - 3, 2 - y), last)], image[max(min(y + 3, 2 * last - 2 - y), 0)]
        row = image[y]
        for x in range(columns):
            middle[x] = a * row[x] + b * (u1[x] + d1[x]) + c * (u2[x] + d2[x]) + d * (u3[x] + d3[x])
        for n in range(3):
            line[2 - n] = middle[min(n, columns - 1)]
            middle[columns + n] = middle[max(columns - 1 - n, 0)]
        target = out[y]
        for x in range(columns):
            near = a * middle[x] + b * (l1[x] + r1[x])
            target[x] = near + c * (l2[x] + r2[x]) + d * (line[x] + r3[x])


@kernel
def _medians(band: Values, side: int, work: Values, out: Values) -> None:
    """By bisection on a logarithmic scale, whose counting vectorises where sorting would not.

    A cell that the edge cuts short is measured over a whole one that ends there.
    """
    rows, columns = band.shape
    height, width = min(side, rows), min(side, columns)
    sizes = work[: height * width]
    for v in range(out.shape[0]):
        for u in range(out.shape[1]):
            top, left = min(v * side, rows - height), min(u * side, columns - width)
            for y in range(height):
                row, part = band[top + y, left:], sizes[y * width :]
                for x in range(width):
                    part[x] = abs(row[x])
            high = 2 * sizes.sum() / f32(len(sizes))
            low = high / f32(1024)
            for _ in range(9):
                middle, below = np.sqrt(low * high), np.int32(0)
                for i in range(len(sizes)):
                    below = np.int32(below + np.int32(sizes[i] < middle))
                low, high = (low, middle) if 2 * below > len(sizes) else (middle, high)
            out[v, u] = low


def cell_moments(values: Values, side: int) -> Values:
    """Three maps: each cell's mean, its mean square and its largest absolute value."""
    out = np.zeros((3, *_cells(values, side)), f32)
    _moments(values, side, np.empty((3, values.shape[1]), f32), out)
    return out


def weighted_product(first: Values, second: Values, side: int, weights: Values) -> float:
    """The sum over the cells of each one's weight times its sum of products."""
    return _weighted_product(first, second, side, weights, np.empty(first.shape[1], f32))


@kernel
def _weighted_product(
    first: Values, second: Values, side: int, weights: Values, line: Values
) -> float:
    total = 0.0
    for y in range(len(first)):
        if y % side == 0:
            for x in range(len(line)):
                line[x] = weights[y // side, x // side]
        a, b, row = first[y], second[y], f32(0)
        for x in range(len(line)):
            row += a[x] * b[x] * line[x]
        total += float(row)
    return total


@kernel
def _moments(values: Values, side: int, work: Values, out: Values) -> None:
    rows, columns = values.shape
    sums, squares, peaks = work[0], work[1], work[2]
    for v in range(out.shape[1]):
        for x in range(columns):
            sums[x] = squares[x] = peaks[x] = 0
        height = min(side, rows - v * side)
        for y in range(v * side, v * side + height):
            row = values[y]
            for x in range(columns):
                sums[x] += row[x]
                squares[x] += row[x] * row[x]
                peaks[x] = max(peaks[x], abs(row[x]))
        for u in range(out.shape[2]):
            width = min(side, columns - u * side)
            share = f32(1 / (height * width))
            for x in range(u * side, u * side + width):
                out[0, v, u] += sums[x] * share
                out[1, v, u] += squares[x] * share
                out[2, v, u] = max(out[2, v, u], peaks[x])
