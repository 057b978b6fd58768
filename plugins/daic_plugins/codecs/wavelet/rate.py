"""About how many bytes an entropy coder will make of quantiser indices."""

import numpy as np
from numpy.typing import NDArray

from daic.runtime.jit import kernel
from daic_plugins.codecs.wavelet.transform import Floats

#: The coder adapts to its neighbourhood, so each block of this side is taken on its own.
_BLOCK = 8


def entropy_bytes(indices: Floats, boxes: NDArray[np.int64]) -> float:
    """Takes the sizes in a block as geometric, and counts a bit for each sign."""
    return _entropy_bytes(indices, boxes, np.empty((2, indices.shape[1]), np.float32))


@kernel
def _entropy_bytes(indices: Floats, boxes: NDArray[np.int64], sums: Floats) -> float:
    bits = 0.0
    for band in range(len(boxes)):
        top, bottom, left, right = boxes[band, 0], boxes[band, 1], boxes[band, 2], boxes[band, 3]
        for first in range(top, bottom, _BLOCK):
            sizes, signs = sums[0, : right - left], sums[1, : right - left]
            for x in range(len(sizes)):
                sizes[x] = signs[x] = 0
            height = min(_BLOCK, bottom - first)
            for y in range(first, first + height):
                row = indices[y, left:right]
                for x in range(len(row)):
                    sizes[x] += abs(row[x])
                    signs[x] += np.float32(row[x] != 0)
            for x in range(0, right - left, _BLOCK):
                count = height * min(_BLOCK, right - left - x)
                mean = sizes[x : x + _BLOCK].sum() / count
                if mean > 0:
                    bits += count * ((1 + mean) * np.log2(1 + mean) - mean * np.log2(mean))
                    bits += signs[x : x + _BLOCK].sum()
    return bits / 8
