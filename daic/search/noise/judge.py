"""Accepts a candidate only if a faint lesion would keep its detectability everywhere in the body.

An error of variance e, on noise of variance n at the same scale, leaves a lesion of that scale
1 / √(1 + e/n) of its d′. In X-ray imaging d′ grows with the root of the dose.
"""

from collections.abc import Container
from dataclasses import replace

import numpy as np
from scipy import ndimage

from daic.backends import EncoderOptions, NoiseHint
from daic.search.judging import LOCAL_CHANGE, Assessment, Check, log_ratio
from daic.search.local_change import LocalMeans
from daic.search.noise import scales
from daic.search.noise.field import measure, pooled
from daic.search.noise.rule import NoiseResult, NoiseRule
from daic.search.noise.scales import CELL, SCALES, WHITE
from daic.search.views import Values

NO_NOISE = "no_noise"
DETECTABILITY = "detectability"
#: In units of the local noise: any pixel's error, and the mean error under a Gaussian of 2.8 px.
LARGEST_ERROR, LARGEST_BIAS = 3.0, 0.25
_BIAS_SCALE = 2
#: The scanner's blur spreads even the smallest lesion over the two finest scales.
_FINEST_SHARE = 0.65
#: A value within this many times the noise of the image's lowest or highest is partly clipped, and
#: can show no faint lesion. Only the limit on the largest error holds there.
_CLIPPED = 0.8
#: In stored values. Rounding alone leaves 0.29, so under this nothing can be saved.
_LEAST_NOISE = 1.0


class NoiseJudge:
    """Measures one original, then judges any number of candidates against it."""

    def __init__(
        self,
        original: Values,
        rule: NoiseRule,
        *,
        unit: float = 1.0,
        hounsfield: bool = False,
        spacing: tuple[float, float] | None = None,
        room: float = 0.0,
    ) -> None:
        """`unit` is one stored value. A limit in modality values is kept with `room` to spare."""
        self._original, self._rule, self._room = original, rule, room
        self._field = field = measure(original, rule.kind, hounsfield=hounsfield, least=unit / 100)
        self._margin = _CLIPPED * field.quietest
        near, self._shown = self._margin + unit, scales.spread(field.body, original.shape)
        inside = (original > original.min() + near) & (original < original.max() - near)
        self._shown &= inside | scales.spread(field.levels < _LEAST_NOISE * unit, original.shape)
        self._allowed = rule.min_detectability**-2 - 1
        self._local = (
            LocalMeans(original, spacing) if hounsfield and rule.max_local_change else None
        )
        silent = field.drawn.any() or field.quietest < _LEAST_NOISE * unit
        #: Why no lossy setting can pass, if that is known without trying.
        self.hopeless = NO_NOISE if silent else None

    def steer(self, options: EncoderOptions) -> EncoderOptions:
        """Tells an encoder where the limits lie. It is judged all the same."""
        field = self._field
        quietest = min(field.quietest, float(field.levels.min()))
        spare = ~ndimage.binary_dilation(field.body, np.ones((3, 3), np.bool_))
        error = field.quietest * self._allowed**0.5
        hint = NoiseHint(tuple(error * share for share in field.shape), spare, CELL, self._margin)
        limit = min(LARGEST_ERROR * quietest, self._rule.max_error or np.inf)
        return replace(options, max_error=limit, tissue_strength=0.0, noise=hint)

    def __call__(
        self, candidate: Values, *, stop_early: bool = False, skip: Container[str] = ()
    ) -> Assessment:
        field, error = self._field, candidate - self._original
        peaks = scales.cell_moments(error, CELL)[2]
        error *= self._shown
        added, alone, bias = [], [], 0.0
        for scale, (blurred, band) in enumerate(scales.split(error)):
            energy = scales.cell_moments(band, CELL >> scale)[1]
            noise = field.levels * np.float32(WHITE[scale] * field.shape[scale])
            alone.append(energy / noise**2)
            added.append(pooled(alone[-1], field.body, scale))
            if scale == _BIAS_SCALE:
                means = scales.cell_moments(blurred, CELL >> scale)[2]
                bias = float((means / field.levels).max(where=field.body, initial=0))
        added[0] = _FINEST_SHARE * added[0] + (1 - _FINEST_SHARE) * added[1]
        result = self._result(np.stack(added), alone, float((peaks / field.levels).max()), bias)
        worst, largest = float(np.max(added)), float(peaks.max())
        checks = [
            Check(DETECTABILITY, worst <= self._allowed, log_ratio(self._allowed, worst) / 2),
            _at_most("max_error", result.largest_error, LARGEST_ERROR),
            _at_most("local_bias", bias, LARGEST_BIAS),
        ]
        if peaks[field.drawn].any():
            checks.append(Check(NO_NOISE, False, -1.0))
        if self._rule.max_error:
            checks.append(_at_most("max_error", largest, self._rule.max_error - self._room))
        change = self._local.largest(candidate) if self._local else None
        if change and self._rule.max_local_change:
            checks.append(_at_most(LOCAL_CHANGE, abs(change.mean), self._rule.max_local_change))
        return Assessment(largest, {}, tuple(checks), change, result)

    def _result(
        self, added: Values, alone: list[Values], largest_error: float, largest_bias: float
    ) -> NoiseResult:
        """Both are e/n by scale and cell: `added` over its region, and `alone` in itself."""
        scale = int(added.max(axis=(1, 2)).argmax())
        cell = np.unravel_index((added[scale] * alone[scale]).argmax(), added.shape[1:])
        row, column = (
            min(int(index) * CELL + CELL // 2, length - 1)
            for index, length in zip(cell, self._original.shape, strict=True)
        )
        kept = (1 + float(added.max())) ** -0.5
        dose = None if self._rule.kind == "mr" else 1 - kept**2
        level = self._field.quietest
        return NoiseResult(
            kept, dose, SCALES[scale], row, column, level, largest_error, largest_bias
        )


def _at_most(constraint: str, found: float, limit: float) -> Check:
    return Check(constraint, found <= limit, log_ratio(limit, found))
