"""Shapes the quantiser to an image's noise, band by band, so that faint lesions lose least."""

import math
from collections.abc import Sequence

import numpy as np

from daic.backends import Frame, NoiseHint
from daic_plugins.codecs.wavelet.tissue import DeadZones, spare_away_from
from daic_plugins.codecs.wavelet.transform import Band, Floats

#: A blurred lesion has little in the finest level and nearly nothing in its diagonal band, and
#: they hold three quarters of the coefficients. Their steps are this many times level 2's.
_FINE_STEP, _DIAGONAL_STEP = 1.5, 2.5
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
    spare = np.zeros(coefficients.shape, np.float32)
    if hint.outside.any():
        rows, columns = frame.pixels.shape
        body = (~hint.outside).repeat(hint.cell, 0).repeat(hint.cell, 1)[:rows, :columns]
        spare = spare_away_from(body, frame, coefficients, bands, max_error, 1.0)
    return DeadZones([share(band) for band in bands], np.array(edges, np.float32), spare)
