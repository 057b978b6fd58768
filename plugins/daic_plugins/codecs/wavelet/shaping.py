"""Shapes the quantiser to an image's noise, band by band, so that faint lesions lose least."""

import math
from collections.abc import Sequence

import numpy as np

from daic.backends import Frame, NoiseHint
from daic_plugins.codecs.wavelet.tissue import DeadZones, spare_away_from
from daic_plugins.codecs.wavelet.transform import Band, Floats

#: A blurred lesion has little in the finest level, and least in its diagonal band, and they hold
#: three quarters of the coefficients. Their steps are this many times level 2's.
_FINE_STEP, _DIAGONAL_STEP = 1.5, 2.0
#: A thin diagonal line does live in that band. Its dead zone narrows, down to the least edge, until
#: this share of a faint signal comes through.
_DIAGONAL_SLOPE, _LEAST_EDGE = 0.8, 0.45
_MEDIAN_TO_DEVIATION = 1.4826
#: Where a lesion lives an index rounds to the nearest value, so that faint contrast is kept.
_EDGE, _FINE_EDGE = 0.75, 0.85
#: Level 3 lies at the top of its scale and shares it with level 2, so it takes less than its part.
_COARSE_STEP = 0.8
#: Level 2's step, for each unit of white error allowed at the finest scale. It is a first guess.
_STEP_PER_ERROR = 2.1


def likely_step(hint: NoiseHint) -> float:
    return _STEP_PER_ERROR * min(hint.errors[0], 1.3 * hint.errors[1])


def shaped_zones(
    frame: Frame, coefficients: Floats, bands: Sequence[Band], hint: NoiseHint, max_error: float
) -> DeadZones:
    """The setting is level 2's step."""
    usual = likely_step(hint) / _STEP_PER_ERROR

    def share(band: Band) -> float:
        if band.level <= 2:
            return 1.0 if band.level == 2 else _DIAGONAL_STEP if band.gain == 2 else _FINE_STEP
        scale = min(band.level - 1, len(hint.errors) - 1)
        return min(math.sqrt(hint.errors[scale - 1] * hint.errors[scale]) / usual, 1) * _COARSE_STEP

    edges = [_FINE_EDGE if band.level == 1 else _EDGE for band in bands]
    noise = _noise_of(bands[-1], coefficients, hint) * abs(frame.slope)
    edges[-1] = _passing_edge(noise / (_DIAGONAL_STEP * likely_step(hint)))
    spare = np.zeros(coefficients.shape, np.float32)
    if hint.outside.any():
        rows, columns = frame.pixels.shape
        body = (~hint.outside).repeat(hint.cell, 0).repeat(hint.cell, 1)[:rows, :columns]
        spare = spare_away_from(body, frame, coefficients, bands, max_error, 1.0)
    return DeadZones([share(band) for band in bands], np.array(edges, np.float32), spare)


def sharpness(coefficients: Floats, bands: Sequence[Band], hint: NoiseHint) -> float:
    """The noise of the finest diagonal band over that of the next: 1 if it is white."""
    finest, second = (_noise_of(bands[at], coefficients, hint) for at in (-1, -4))
    return finest / second if second else 1.0


def _noise_of(band: Band, coefficients: Floats, hint: NoiseHint) -> float:
    """The deviation that a band of level 1 or 2 adds to the body, from a sample."""
    apart = hint.cell >> band.level + 1
    sample = coefficients[band.rows, band.columns][::apart, ::apart]
    inside = ~hint.outside.repeat(2, 0).repeat(2, 1)[: sample.shape[0], : sample.shape[1]]
    sizes = np.abs(sample[inside] if inside.any() else sample)
    return _MEDIAN_TO_DEVIATION * float(np.median(sizes)) * band.norm


def _passing_edge(noise: float) -> float:
    """The widest dead zone that passes enough of a faint signal, in Gaussian noise. Both in steps.

    A faint signal shows as the noise crossing the edge more often, and each crossing is decoded as
    1.5 steps. So the slope is 3 times the density of the noise at the edge, and a little more from
    the crossings further out.
    """
    noise = max(noise, 1e-3)
    further = 2 * sum(math.exp(-((at / noise) ** 2) / 2) for at in range(2, 12))
    wanted = (_DIAGONAL_SLOPE * noise * math.sqrt(2 * math.pi) - further) / 3
    edge = noise * math.sqrt(-2 * math.log(min(wanted, 1))) if wanted > 0 else _FINE_EDGE
    return min(max(edge, _LEAST_EDGE), _FINE_EDGE)
