"""A cheap size that a reversible wavelet codestream will not go below.

No coder can shrink noise. This counts the details of the two finest levels, at a discount, and only
in tiles where they are noisy both ways. On CT that comes to over half of the real size. For flat,
ruled or drawn images it comes to little, and the caller falls back on the real encoder.
"""

import math

import numpy as np

from daic.backends import Frame, Pixels
from daic.runtime.jit import kernel

#: In details of one subband.
_TILE = 8
#: Details are counted modulo this, which can only lower their entropy.
_SYMBOLS = 64
#: A tile is noisy if, in each subband, no one value makes up this share of its details.
_COMMONEST = 0.75
_DISCOUNT = 0.8
_LEVELS = 2
#: The bits that a value takes in all, by how often it comes in a tile.
_COST = np.array([n * math.log2(_TILE**2 / max(n, 1)) for n in range(_TILE**2 + 1)], np.float32)


def wavelet_floor(frame: Frame) -> int:
    if frame.pixels.ndim != 2:
        return 0
    pixels, bits = np.array(frame.pixels, np.int32, order="C"), 0.0
    for _ in range(_LEVELS):
        _lift(pixels)
        bits += _noise_bits(pixels, np.empty(3 * _SYMBOLS, np.uint8))
        pixels = pixels[::2, ::2].copy()
    return int(bits * _DISCOUNT / 8)


@kernel
def _lift(pixels: Pixels) -> None:
    """One level of the 5/3 transform (F.4.8.1), in place and interleaved, less the edges."""
    rows, columns = pixels.shape
    for y in range(1, rows - 1, 2):
        above, row, below = pixels[y - 1], pixels[y], pixels[y + 1]
        for x in range(columns):
            row[x] -= (above[x] + below[x]) >> 1
    for y in range(2, rows - 2, 2):
        above, row, below = pixels[y - 1], pixels[y], pixels[y + 1]
        for x in range(columns):
            row[x] += (above[x] + below[x] + 2) >> 2
    for y in range(rows):
        row = pixels[y]
        for x in range((columns - 1) // 2):
            row[2 * x + 1] -= (row[2 * x] + row[2 * x + 2]) >> 1
        for x in range((columns - 3) // 2):
            row[2 * x + 2] += (row[2 * x + 1] + row[2 * x + 3] + 2) >> 2


@kernel
def _noise_bits(details: Pixels, counts: Pixels) -> float:
    samples, side = _TILE**2, 2 * _TILE
    total = 0.0
    for top in range(2, details.shape[0] - side - 1, side):
        for left in range(2, details.shape[1] - side - 1, side):
            for symbol in range(len(counts)):
                counts[symbol] = 0
            for y in range(top, top + side, 2):
                even, odd = details[y, left:], details[y + 1, left:]
                for x in range(0, side, 2):
                    counts[even[x + 1] & (_SYMBOLS - 1)] += 1
                    counts[_SYMBOLS + (odd[x] & (_SYMBOLS - 1))] += 1
                    counts[2 * _SYMBOLS + (odd[x + 1] & (_SYMBOLS - 1))] += 1
            bits, most = np.float32(0), 0
            for symbol in range(len(counts)):
                bits, most = bits + _COST[counts[symbol]], max(most, counts[symbol])
            total += float(bits) * (most < _COMMONEST * samples)
    return total
