"""Accepts a candidate only if a faint lesion would keep its detectability everywhere in the body.

An error of variance e, on noise of variance n at the same scale, leaves a lesion of that scale
1 / √(1 + e/n) of its d′. In X-ray imaging d′ grows with the root of the dose.

That is an average over a region, and it assumes that the error does not follow the signal. Two more
limits cover what it misses: one on the worst single site, and one on lost signal.
"""

from collections.abc import Container, Iterable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from daic.backends import EncoderOptions, LocalRoom, NoiseHint
from daic.search.judging import LOCAL_CHANGE, Assessment, Check, log_ratio
from daic.search.local_change import LocalMeans
from daic.search.noise import scales
from daic.search.noise.body import Mask
from daic.search.noise.field import measure, pooled
from daic.search.noise.rule import NoiseResult, NoiseRule
from daic.search.noise.scales import CELL, SCALES, WHITE
from daic.search.views import Values

NO_NOISE = "no_noise"
DETECTABILITY = "detectability"
WORST_SITE, LOST_SIGNAL = "worst_site", "lost_signal"
#: In units of the local noise: any pixel's error, and the mean error under a Gaussian of 2.8 px.
LARGEST_ERROR, LARGEST_BIAS = 3.0, 0.25
_BIAS_SCALE = 2
#: At each scale, in units of the noise at that scale: the error at any one site. An error that just
#: keeps 0.97 stays under these by chance alone, and a faint lesion at half its contrast does not.
LARGEST_SITE = (2.2, 1.0, 1.0, 1.0)
#: At each scale, the least slope of the decoded body against the original.
LEAST_SLOPE = 0.95
#: The scanner's blur spreads even the smallest lesion over the two finest scales.
_FINEST_SHARE = 0.65
#: A value within this many times the noise of the image's lowest or highest is partly clipped, and
#: can show no faint lesion. Only the limit on the largest error holds there.
_CLIPPED = 0.8
#: In stored values. Rounding alone leaves 0.29, so under this nothing can be saved.
_LEAST_NOISE = 1.0
#: For local steps, as multiples of the quietest region's error. Outside the body only the largest
#: error is held, which leaves this much. The error of a cell beside the body spreads into it.
_ROOM_OUTSIDE, _ROOM_BESIDE, _MOST_ROOM = 3.0, 1.4, 8.0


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
        self._field = field = measure(
            original,
            rule.kind,
            hounsfield=hounsfield,
            least=unit / 100,
            exact_markers=rule.exact_markers,
        )
        self._margin = _CLIPPED * field.quietest
        near, self._shown = self._margin + unit, scales.spread(field.body, original.shape)
        inside = (original > original.min() + near) & (original < original.max() - near)
        self._shown &= inside | scales.spread(field.levels < _LEAST_NOISE * unit, original.shape)
        self._allowed = rule.min_detectability**-2 - 1
        # These two widen with a lower `min_detectability`, and do not narrow with a higher one.
        looser = max(self._allowed / (NoiseRule.min_detectability**-2 - 1), 1)
        self._site_limits = np.array(LARGEST_SITE, np.float32) * looser**0.5
        self._most_lost = (1 - LEAST_SLOPE) * looser
        self._local = (
            LocalMeans(original, spacing) if hounsfield and rule.max_local_change else None
        )
        #: By scale: the original's band, each cell's noise, and its weight in the slope.
        self._scales = [
            self._scale(scale, band) for scale, (_, band) in enumerate(scales.split(original))
        ]
        silent = field.drawn.any() or field.quietest < _LEAST_NOISE * unit
        #: Why no lossy setting can pass, if that is known without trying.
        self.hopeless = NO_NOISE if silent else None

    def _scale(self, scale: int, band: Values) -> tuple[Values, Values, Values]:
        """Each cell has about one say in the slope, so that a few strong edges do not decide it."""
        field, side = self._field, CELL >> scale
        noise = field.levels * np.float32(WHITE[scale] * field.shape[scale])
        energy = scales.cell_moments(band, side)[1]
        weights = field.body / (energy + noise**2)
        return (
            band,
            noise,
            weights / max(scales.weighted_product(band, band, side, weights), side**2),
        )

    def steer(self, options: EncoderOptions) -> EncoderOptions:
        """Tells an encoder where the limits lie. It is judged all the same."""
        field = self._field
        quietest = min(field.quietest, float(field.levels.min()))
        spare = ~ndimage.binary_dilation(field.body, np.ones((3, 3), np.bool_))
        error = field.quietest * self._allowed**0.5
        errors = tuple(error * share for share in field.shape)
        room = self._local_room(spare) if self._rule.local_steps and field.quietest else None
        hint = NoiseHint(errors, spare, CELL, self._margin, room)
        limit = min(LARGEST_ERROR * quietest, self._rule.max_error or np.inf)
        return replace(options, max_error=limit, tissue_strength=0.0, noise=hint)

    def _local_room(self, outside: Mask) -> LocalRoom:
        """A cell has no more room than its region, since a quiet neighbour shares in its error."""
        field = self._field
        regional = pooled(field.levels**-2, field.body, 0)[field.body] ** -0.5
        shares = np.where(outside, _ROOM_OUTSIDE, _ROOM_BESIDE).astype(np.float32)
        shares[field.body] = np.minimum(field.levels[field.body], regional) / field.quietest
        limits = np.minimum(LARGEST_ERROR * field.levels, self._rule.max_error or np.inf)
        return LocalRoom(shares.clip(1, _MOST_ROOM), limits - np.float32(self._room), ~field.body)

    def __call__(
        self, candidate: Values, *, stop_early: bool = False, skip: Container[str] = ()
    ) -> Assessment:
        field, error = self._field, candidate - self._original
        peaks = scales.cell_moments(error, CELL)[2]
        error *= self._shown
        added, alone, sites, bias, slope = [], [], [], 0.0, 1.0
        for scale, (blurred, band) in enumerate(scales.split(error)):
            signal, noise, weights = self._scales[scale]
            _, energy, site = scales.cell_moments(band, CELL >> scale)
            sites.append(site / noise * field.body)
            slope = min(slope, 1 + scales.weighted_product(band, signal, CELL >> scale, weights))
            alone.append(energy / noise**2)
            added.append(pooled(alone[-1], field.body, scale))
            if scale == _BIAS_SCALE:
                means = scales.cell_moments(blurred, CELL >> scale)[2]
                bias = float((means / field.levels).max(where=field.body, initial=0))
        added[0] = _FINEST_SHARE * added[0] + (1 - _FINEST_SHARE) * added[1]
        result = self._result(np.stack(added), alone, float((peaks / field.levels).max()), bias)
        shares = np.stack(sites) / self._site_limits[:, None, None]
        scale, *cell = np.unravel_index(shares.argmax(), shares.shape)
        row, column = self._centre(cell)
        site = float(sites[scale].max())
        result = replace(result, site_error=site, site_row=row, site_column=column, slope=slope)
        worst, largest = float(np.max(added)), float(peaks.max())
        checks = [
            Check(DETECTABILITY, worst <= self._allowed, log_ratio(self._allowed, worst) / 2),
            _at_most("max_error", result.largest_error, LARGEST_ERROR),
            _at_most("local_bias", bias, LARGEST_BIAS),
            _at_most(WORST_SITE, site, float(self._site_limits[scale])),
            _at_most(LOST_SIGNAL, 1 - slope, self._most_lost),
        ]
        if peaks[field.drawn].any():
            checks.append(Check(NO_NOISE, False, -1.0))
        if self._rule.max_error:
            checks.append(_at_most("max_error", largest, self._rule.max_error - self._room))
        change = self._local.largest(candidate) if self._local else None
        if change and self._rule.max_local_change:
            checks.append(_at_most(LOCAL_CHANGE, abs(change.mean), self._rule.max_local_change))
        return Assessment(largest, {}, tuple(checks), change, result)

    def _centre(self, cell: Iterable[np.intp]) -> tuple[int, ...]:
        return tuple(
            min(int(index) * CELL + CELL // 2, length - 1)
            for index, length in zip(cell, self._original.shape, strict=True)
        )

    def _result(
        self, added: Values, alone: list[Values], largest_error: float, largest_bias: float
    ) -> NoiseResult:
        """Both are e/n by scale and cell: `added` over its region, and `alone` in itself."""
        scale = int(added.max(axis=(1, 2)).argmax())
        cell = np.unravel_index((added[scale] * alone[scale]).argmax(), added.shape[1:])
        row, column = self._centre(cell)
        kept = (1 + float(added.max())) ** -0.5
        dose = None if self._rule.kind == "mr" else 1 - kept**2
        level = self._field.quietest
        return NoiseResult(
            kept, dose, SCALES[scale], row, column, level, largest_error, largest_bias
        )


def _at_most(constraint: str, found: float, limit: float) -> Check:
    return Check(constraint, found <= limit, log_ratio(limit, found))
