"""What libjpeg would decode at a quality, without the entropy coding that takes most of its time.

Its accurate DCT rounds only at the end of each pass, so a pass equals a product with one integer
matrix. The largest error is one pixel's luck, which is why a near miss would not do.
"""

import numpy as np
from numpy.typing import NDArray

from daic.backends import Frame, Pixels
from daic.runtime.jit import inline, kernel

i32 = np.int32
Integers = NDArray[i32]

_SCALE_BITS = 13
# √2 · cos((2x + 1)uπ / 16) · 2¹³ for x up to 3, as sums of the fast algorithm's rounded constants.
_HALF = (
    (8192, 8192, 8192, 8192),
    (11363, 9633, 6437, 2260),
    (10703, 4433, -4433, -10703),
    (9633, -2259, -11362, -6436),
    (8192, -8192, -8192, 8192),
    (6437, -11362, 2261, 9633),
    (4433, -10704, 10704, -4433),
    (2260, -6436, 9633, -11363),
)
_FORWARD = np.array(
    [[*row, *(v * (-1) ** u for v in row[::-1])] for u, row in enumerate(_HALF)], i32
)
_INVERSE = np.ascontiguousarray(_FORWARD.T)
# ITU-T T.81 Table K.1.
_TABLE = np.array(
    [
        (16, 11, 10, 16, 24, 40, 51, 61),
        (12, 12, 14, 19, 26, 58, 60, 55),
        (14, 13, 16, 24, 40, 57, 69, 56),
        (14, 17, 22, 29, 51, 87, 80, 62),
        (18, 22, 37, 56, 68, 109, 103, 77),
        (24, 35, 55, 64, 81, 104, 113, 92),
        (49, 64, 78, 87, 103, 121, 120, 101),
        (72, 92, 95, 98, 112, 100, 103, 99),
    ]
)


class Blocks:
    """A frame's DCT. Blocks lie along the last axis, so that the kernels vectorise across them."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._centre = frame, 1 << (frame.bits_stored - 1)
        self._extra_bits = 2 if frame.bits_stored == 8 else 1
        whole = np.pad(frame.pixels, [(0, -side % 8) for side in frame.pixels.shape], mode="edge")
        samples = whole.reshape(len(whole) // 8, 8, -1, 8).transpose(0, 1, 3, 2)
        self._coefficients = np.array(samples, i32, order="C") - i32(self._centre)
        _forward(self._coefficients, self._extra_bits, np.empty_like(self._coefficients[0]))

    def decoded(self, quality: int) -> Pixels:
        percent = 5000 // quality if quality < 50 else 200 - 2 * quality
        table = np.clip((_TABLE * percent + 50) // 100, 1, 255).astype(i32)
        strips, _, _, count = self._coefficients.shape
        image = np.empty((8 * strips, 8 * count), np.uint16)
        _inverse(
            self._coefficients,
            table,
            self._extra_bits,
            self._centre,
            image,
            np.empty((2, 8, 8, count), i32),
        )
        rows, columns = self._frame.pixels.shape
        return image[:rows, :columns].astype(self._frame.pixels.dtype, copy=False)


@inline
def _pass(source: Integers, matrix: Integers, shift: int, target: Integers) -> None:
    """Transforms the second axis, and makes it the first."""
    for line in range(8):
        values = source[line]
        for u in range(8):
            out, weights = target[u, line], matrix[u]
            for block in range(len(out)):
                total = i32(1 << (shift - 1))
                for x in range(8):
                    total = i32(total + weights[x] * values[x, block])
                out[block] = total >> i32(shift)


@kernel
def _forward(strips: Integers, extra_bits: int, across: Integers) -> None:
    for index in range(len(strips)):
        strip = strips[index]
        _pass(strip, _FORWARD, _SCALE_BITS - extra_bits, across)
        _pass(across, _FORWARD, _SCALE_BITS + extra_bits, strip)


@kernel
def _inverse(
    strips: Integers, table: Integers, extra_bits: int, centre: int, image: Pixels, work: Integers
) -> None:
    first, second = work[0], work[1]
    for index in range(len(strips)):
        for v in range(8):
            for u in range(8):
                step, found, level = table[v, u], strips[index, v, u], first[u, v]
                # Coefficients carry three more bits. The half keeps a tie clear of rounding error.
                half, per_step = np.float32(4 * step + 0.5), np.float32(1 / (8 * step))
                for block in range(len(level)):
                    size = i32((np.float32(abs(found[block])) + half) * per_step) * step
                    level[block] = -size if found[block] < 0 else size
        _pass(first, _INVERSE, _SCALE_BITS - extra_bits, second)
        _pass(second, _INVERSE, _SCALE_BITS + extra_bits + 3, first)
        for y in range(8):
            row = image[8 * index + y]
            for block in range(first.shape[2]):
                for x in range(8):
                    row[8 * block + x] = min(max(first[x, y, block] + centre, 0), 2 * centre - 1)
