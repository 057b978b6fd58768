"""Modality values as a reader sees them."""

import numpy as np
from numpy.typing import NDArray

from daic.backends import Grey
from daic.jit import exact_kernel
from daic.model.network import Window

f32 = np.float32
Values = NDArray[f32]


def apply_window(values: Values, window: Window) -> Grey:
    """The LINEAR_EXACT function of PS3.3 C.11.2.1.3.2, rounded to 8 bits."""
    lowest = f32(window.center - window.width / 2)
    return _windowed(values.ravel(), lowest, f32(window.width)).reshape(values.shape)


@exact_kernel
def _windowed(values: Values, lowest: f32, width: f32) -> Grey:
    grey = np.empty(len(values), np.uint8)
    for i in range(len(values)):
        level = (values[i] - lowest) * f32(255) / width
        grey[i] = np.int32(np.rint(min(max(level, f32(0)), f32(255))))
    return grey
