"""Modality values as a reader sees them."""

import numpy as np
from numpy.typing import NDArray

from daic.backends import Grey
from daic.model.network import Window

Values = NDArray[np.float32]


def apply_window(values: Values, window: Window) -> Grey:
    """The LINEAR_EXACT function of PS3.3 C.11.2.1.3.2, rounded to 8 bits."""
    grey = values - np.float32(window.center - window.width / 2)
    grey *= np.float32(255)
    grey /= np.float32(window.width)
    np.clip(grey, 0, 255, out=grey)
    np.rint(grey, out=grey)
    return grey.astype(np.uint8)
