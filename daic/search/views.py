"""Modality values as a reader sees them."""

import numpy as np
from numpy.typing import NDArray

from daic.backends import Grey
from daic.model.network import Window
from daic.runtime.jit import exact_kernel

f32 = np.float32
Values = NDArray[f32]


def apply_window(values: Values, window: Window) -> Grey:
    """The LINEAR_EXACT function of PS3.3 C.11.2.1.3.2, rounded to 8 bits."""
    lowest = f32(window.center - window.width / 2)
    return _windowed(values.ravel(), lowest, f32(window.width)).reshape(values.shape)


def largest_error(original: Values, other: Values) -> float:
    if original.shape != other.shape:  # The kernel does not check its bounds.
        raise ValueError(f"expected values of {original.shape}, not {other.shape}")
    return float(np.int32(_largest_bits(original.ravel(), other.ravel())).view(f32))


@exact_kernel
def _largest_bits(original: Values, other: Values) -> np.int32:
    """Floats with no sign sort as their bits do, and a loop over those vectorises."""
    largest = np.int32(0)
    for i in range(len(original)):
        largest = max(largest, f32(abs(original[i] - other[i])).view(np.int32))
    return largest


def _windowed(values: Values, lowest: f32, width: f32) -> Grey:
    _window(values, lowest, width, grey := np.empty(len(values), np.uint8))
    return grey


@exact_kernel
def _window(values: Values, lowest: f32, width: f32, grey: Grey) -> None:
    for i in range(len(values)):
        level = (values[i] - lowest) * f32(255) / width
        grey[i] = np.int32(np.rint(min(max(level, f32(0)), f32(255))))
