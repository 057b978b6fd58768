"""JPEG 2000 packet headers. An input is the levels, the grid, the shift, and then packets."""

from collections.abc import Iterator

import imagecodecs
import numpy as np

from daic_plugins.codecs.wavelet.packets import shift_planes


def seeds() -> Iterator[bytes]:
    for levels, rows, columns in ((1, 1, 1), (2, 1, 1), (1, 2, 3), (3, 1, 2)):
        pixels = np.zeros((64 * rows << levels, 64 * columns << levels), np.uint8) + 128
        pixels[5, 7], pixels[-9, -3] = 255, 0
        stream = imagecodecs.jpeg2k_encode(
            pixels, codecformat="j2k", reversible=True, resolutions=levels + 1
        )
        yield bytes([levels, rows, columns, 6]) + stream[stream.index(b"\xff\x93") + 2 : -2]


def check(data: bytes) -> None:
    if len(data) < 4:
        return
    levels, rows, columns, shift = data[0] % 4, data[1] % 4, data[2] % 4, data[3] % 16 - 4
    grids = [(rows, columns)]
    grids += [(rows << level, columns << level) for level in range(levels) for _ in range(3)]
    try:
        shifted = shift_planes(data[4:], grids, [shift] * len(grids))
    except ValueError:
        return
    # What was written can be read, and shifting it back is the same as not shifting.
    back = shift_planes(shifted, grids, [-shift] * len(grids))
    assert back == shift_planes(data[4:], grids, [0] * len(grids))
