"""Output buffers for imagecodecs, whose own are too small for noise."""

from daic.backends import Pixels


def room_for(pixels: Pixels) -> int:
    return 2 * pixels.nbytes + 8192
