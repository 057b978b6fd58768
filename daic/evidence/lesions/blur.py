"""Estimates a scanner's blur from an image's noise power spectrum.

The reconstruction kernel filters the noise as it filters the anatomy. A Gaussian blur of σ pixels
multiplies the power at f cycles a pixel by exp(−4π²σ²f²), so the fall between two bands gives σ.
"""

import numpy as np
from numpy.typing import NDArray

from daic.search.views import Values

#: In pixels. The detector and the pixel itself blur the anatomy and not the noise, so even white
#: noise gets the least. Above the most, the upper band holds little but rounding error.
LEAST, MOST = 0.45, 1.2
#: The texture of tissue adds power to the lower band, so the fall overstates the blur. Too much
#: blur would hide a loss of fine detail, so the estimate errs on the sharp side.
_MARGIN = 0.75
_SIDE = 16
#: In cycles a pixel. Below these, anatomy and CT's ramp filter shape the spectrum.
_BANDS = ((0.15, 0.25), (0.3, 0.4))


def estimate_blur(values: Values, uniform: NDArray[np.bool_]) -> float:
    """σ in pixels, from the squares whose centres lie in uniform tissue."""
    half = _SIDE // 2
    if min(values.shape) < _SIDE:
        return LEAST
    squares = np.lib.stride_tricks.sliding_window_view(values, (_SIDE, _SIDE))[::half, ::half]
    squares = squares[uniform[half::half, half::half][: squares.shape[0], : squares.shape[1]]]
    if not len(squares):
        return LEAST
    taper = np.hanning(_SIDE + 2)[1:-1]
    centred = squares - squares.mean(axis=(1, 2), keepdims=True)
    # The median leaves out the squares that an edge crosses.
    power = np.median(np.abs(np.fft.fft2(centred * np.outer(taper, taper))) ** 2, axis=0)
    frequency = np.hypot(np.fft.fftfreq(_SIDE)[:, None], np.fft.fftfreq(_SIDE))
    bands = [(frequency >= low) & (frequency < high) for low, high in _BANDS]
    lower, upper = (np.log(power[band] + 1e-12).mean() for band in bands)
    near, far = ((frequency[band] ** 2).mean() for band in bands)
    variance = (lower - upper) / (4 * np.pi**2 * (far - near))
    return float(np.clip(_MARGIN * np.sqrt(max(variance, 0)), LEAST, MOST))
