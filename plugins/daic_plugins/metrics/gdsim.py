"""Gradient direction similarity, weighted by a gradient map (Gonçalves 2019, section 5.2.1)."""

import numpy as np

from daic.backends import Grey
from daic.runtime.jit import kernel
from daic_plugins.metrics.pooled import Pool, PooledSimilarity
from daic_plugins.metrics.region import Floats, Mask, Region, Spans, gradients, sobel

f32 = np.float32

_THRESHOLD = 100.0
_SIGMA, _RADIUS = 2.0, 8
# Not normalised: the pooling divides by the total weight.
_TAPS = np.exp(-0.5 * (np.arange(-_RADIUS, _RADIUS + 1) / _SIGMA) ** 2).astype(f32)


class GmwGdsim(PooledSimilarity):
    summary = "gradient direction similarity near strong edges"

    def pool(self, reference: Grey, region: Region) -> Pool:
        gradient = gradients(region.crop(reference, _RADIUS + 1))
        scratch = np.empty((2, *gradient.shape[1:]), f32)
        column = np.empty(gradient.shape[2], f32)

        def pool(test: Grey, out: Floats) -> float:
            _compare(gradient, region.crop(test, _RADIUS + 1), scratch[0], scratch[1])
            return _pool(scratch[0], scratch[1], region.visible, region.spans, column, out)

        return pool


@kernel
def _compare(gradient: Floats, test: Grey, losses: Floats, edges: Floats) -> None:
    """Each pixel's (1 − cos θ) / 2, and its weight before smoothing."""
    for y in range(len(edges)):
        above, row, below = test[y], test[y + 1], test[y + 2]
        across, down, magnitude = gradient[0, y], gradient[1, y], gradient[2, y]
        loss, edge = losses[y], edges[y]
        for x in range(len(edge)):
            gx, gy = sobel(above, row, below, x)
            rx, ry, rm = across[x], down[x], magnitude[x]
            m = np.sqrt(gx * gx + gy * gy)
            cosine = (rx * gx + ry * gy) / max(m * rm, f32(1))
            loss[x] = f32(0) if (gx == rx) & (gy == ry) else f32(0.5) * (f32(1) - cosine)
            edge[x] = max(f32(0.5) * (m + rm) - f32(_THRESHOLD), f32(0))


@kernel
def _pool(
    losses: Floats, edges: Floats, visible: Mask, spans: Spans, column: Floats, out: Floats
) -> float:
    total = weights = 0.0
    for y in range(len(spans)):
        start, stop = spans[y, 0], spans[y, 1]
        rows = edges[y:]
        for x in range(stop - start + 2 * _RADIUS):
            blurred = f32(0)
            for tap in range(2 * _RADIUS + 1):
                blurred += _TAPS[tap] * rows[tap, np.uint64(start + x)]
            column[x] = blurred
        loss = losses[y + _RADIUS, start + _RADIUS :]
        seen, kept = visible[y, start:stop], out[y, start:]
        row_total = row_weights = f32(0)
        for x in range(len(seen)):
            weight = f32(0)
            for tap in range(2 * _RADIUS + 1):
                weight += _TAPS[tap] * column[x + tap]
            weight *= f32(seen[x])
            kept[x] = loss[x]
            row_total += weight * loss[x]
            row_weights += weight
        total += float(row_total)
        weights += float(row_weights)
    return total / weights if weights else 0.0
