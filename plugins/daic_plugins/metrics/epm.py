"""Edge preservation measure (Gonçalves 2019, section 5.2.2). The formula is in docs/metrics.md."""

import math
from typing import Any

import numpy as np

from daic.backends import Grey
from daic.runtime.jit import inline, kernel
from daic_plugins.metrics.pooled import Pool, PooledSimilarity
from daic_plugins.metrics.region import Floats, Mask, Region, Spans, gradients, sobel

f32 = np.float32

_STRENGTH_K, _STRENGTH_S = -11.0, 0.7
_ANGLE_K, _ANGLE_S = -24.0, 0.8
# The product of the two Γ that make each sigmoid 1 for a perfect match.
_GAMMA = (1 + math.exp(_STRENGTH_K * (1 - _STRENGTH_S))) * (1 + math.exp(_ANGLE_K * (1 - _ANGLE_S)))
# An 8-bit Sobel magnitude is below 1020·√2, and a bin is 4 wide.
_BINS = 362


class Epm(PooledSimilarity):
    summary = "edge preservation: gradient strength and direction, weighted by rarity"

    def pool(self, reference: Grey, region: Region) -> Pool:
        gradient = gradients(region.crop(reference, 1))
        weights = _rarity(gradient[2], region.visible, region.spans)
        return lambda test, out: _loss(gradient, weights, region.crop(test, 1), region.spans, out)


def _rarity(magnitude: Floats, visible: Mask, spans: Spans) -> Floats:
    """Each visible pixel's −log₂ of the frequency of its magnitude, scaled to sum to 1."""
    bins, counts = np.zeros(magnitude.shape, np.uint16), np.zeros(_BINS + 1, np.int64)
    _count(magnitude, visible, spans, bins, counts)
    counts[0] = 0  # Bin 0 holds the pixels that are not visible.
    table = np.log2(max(counts.sum(), 1) / np.maximum(counts, 1)).astype(f32) * (counts > 0)
    table[(counts == counts.sum()) & (counts > 0)] = 1  # With one bin nothing is rare.
    weights: Floats = (table / max(table @ counts, 1e-30)).astype(f32).take(bins)
    return weights


@kernel
def _count(magnitude: Floats, visible: Mask, spans: Spans, bins: Any, counts: Any) -> None:
    for y in range(len(spans)):
        start, stop = spans[y, 0], spans[y, 1]
        row, seen, strength = bins[y, start:stop], visible[y, start:stop], magnitude[y, start:stop]
        for x in range(len(row)):
            row[x] = np.int32(np.rint(strength[x] * f32(0.25)) + f32(1)) * seen[x]
        for x in range(len(row)):
            counts[row[x]] += 1


# libm's exp and atan2 would stop the loop from vectorising. These two are good to about 1e-5.


@inline
def _exp(x: f32) -> f32:
    t = x * f32(1 / 64)
    e = f32(1 / 24) + t * (f32(1 / 120) + t * f32(1 / 720))
    e = f32(1) + t * (f32(1) + t * (f32(1 / 2) + t * (f32(1 / 6) + t * e)))
    for _ in range(6):
        e *= e
    return e


@inline
def _angle(sine: f32, cosine: f32) -> f32:
    """atan2 for sine ≥ 0, by Abramowitz and Stegun 4.4.47. Both zero gives π/2."""
    run = abs(cosine)
    t = min(sine, run) / max(sine, run, f32(1))
    u = t * t
    series = f32(0.1801410) + u * (f32(-0.0851330) + u * f32(0.0208351))
    angle = t * (f32(0.9998660) + u * (f32(-0.3302995) + u * series))
    angle = f32(math.pi / 2) - angle if sine >= run else angle
    return f32(math.pi) - angle if cosine < 0 else angle


@kernel
def _loss(gradient: Floats, weights: Floats, test: Grey, spans: Spans, losses: Floats) -> float:
    total = 0.0
    for y in range(len(spans)):
        start, stop = spans[y, 0], spans[y, 1]
        above, row, below = test[y, start:], test[y + 1, start:], test[y + 2, start:]
        across, down = gradient[0, y, start:], gradient[1, y, start:]
        magnitude, weight, out = gradient[2, y, start:], weights[y, start:], losses[y, start:stop]
        row_total = f32(0)
        for x in range(len(out)):
            gx, gy = sobel(above, row, below, x)
            rx, ry, rm = across[x], down[x], magnitude[x]
            m = np.sqrt(gx * gx + gy * gy)
            strength = (min(m, rm) + f32(4)) / (max(m, rm) + f32(4))
            direction = f32(1) - _angle(abs(rx * gy - ry * gx), rx * gx + ry * gy) / f32(math.pi)
            divisor = (f32(1) + _exp(f32(_STRENGTH_K) * (strength - f32(_STRENGTH_S)))) * (
                f32(1) + _exp(f32(_ANGLE_K) * (direction - f32(_ANGLE_S)))
            )
            loss = f32(1) - np.sqrt(f32(_GAMMA) / divisor)
            loss = f32(0) if (gx == rx) & (gy == ry) else loss
            out[x] = loss
            row_total += loss * weight[x]
        total += float(row_total)
    return total
