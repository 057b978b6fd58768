"""A cheap size that a reversible wavelet codestream will not go below.

No coder can shrink noise. This counts only the finest details of the tiles where they are noisy, at
a discount, which on CT comes to about two thirds of the real size. For flat, ruled or drawn images
it comes to nearly nothing, and the caller falls back on the real encoder.
"""

import math

import numpy as np

from daic.backends import Frame, Pixels
from daic.jit import kernel

_TILE = 16
#: Details are counted modulo this, which can only lower their entropy.
_SYMBOLS = 64
#: A tile is noisy if no one value makes up this share of its details.
_COMMONEST = 0.4
_DISCOUNT = 0.85


def wavelet_floor(frame: Frame) -> int:
    if frame.pixels.ndim != 2:
        return 0
    return int(_noise_bits(np.array(frame.pixels, np.int32, order="C")) * _DISCOUNT / 8)


@kernel
def _noise_bits(pixels: Pixels) -> float:
    """The entropy of the 5/3 prediction's errors, one of the three detail positions at a time."""
    samples = (_TILE // 2) ** 2
    cost = np.array([n * math.log2(samples / max(n, 1)) for n in range(samples + 1)])
    counts = np.zeros((3, _SYMBOLS), np.int32)
    total = 0.0
    for top in range(0, pixels.shape[0] - _TILE, _TILE):
        for left in range(0, pixels.shape[1] - _TILE, _TILE):
            counts[:] = 0
            for y in range(top, top + _TILE, 2):
                a, b, c = pixels[y, left:], pixels[y + 1, left:], pixels[y + 2, left:]
                for x in range(0, _TILE, 2):
                    above = a[x + 1] - ((a[x] + a[x + 2]) >> 1)
                    middle = b[x + 1] - ((b[x] + b[x + 2]) >> 1)
                    below = c[x + 1] - ((c[x] + c[x + 2]) >> 1)
                    counts[0, above & (_SYMBOLS - 1)] += 1
                    counts[1, (b[x] - ((a[x] + c[x]) >> 1)) & (_SYMBOLS - 1)] += 1
                    counts[2, (middle - ((above + below) >> 1)) & (_SYMBOLS - 1)] += 1
            if counts.max() < _COMMONEST * samples:
                for count in counts.ravel():
                    total += cost[count]
    return total
