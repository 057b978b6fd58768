"""Mean structural similarity over a uniform 8×8 window (Gonçalves 2019, section 5.2.3)."""

import numpy as np

from daic.backends import Grey
from daic.runtime.jit import kernel
from daic_plugins.metrics.pooled import Pool, PooledSimilarity
from daic_plugins.metrics.region import Floats, Mask, Region, Spans

f32 = np.float32

# The window runs from 4 pixels before its pixel to 3 after.
_SIDE, _AREA = 8, 64
# The kernel works on sums, so the constants are scaled from means to sums.
_C1, _C2 = (0.01 * 255 * _AREA) ** 2, (0.03 * 255 * _AREA) ** 2


class Mssim(PooledSimilarity):
    summary = "mean structural similarity over a uniform 8×8 window"

    def pool(self, reference: Grey, region: Region) -> Pool:
        padded = region.crop(reference, _SIDE // 2)
        pixels = max(int(np.count_nonzero(region.visible)), 1)

        def pool(test: Grey, out: Floats) -> float:
            cropped = region.crop(test, _SIDE // 2)
            sums, nothing = np.zeros((4, padded.shape[1]), f32), np.zeros_like(padded[0])
            return _loss(padded, cropped, region.visible, region.spans, sums, nothing, out) / pixels

        return pool


@kernel
def _loss(
    reference: Grey,
    test: Grey,
    visible: Mask,
    spans: Spans,
    sums: Floats,
    nothing: Grey,
    losses: Floats,
) -> float:
    # Running sums down each column of p = a + b, q = a − b and their squares. In those terms SSIM's
    # factors are (P − Q + 2C) / (P + Q + 2C), for the squared means and for the variances.
    width = reference.shape[1]
    sum_p, sum_q, sum_pp, sum_qq = sums[0], sums[1], sums[2], sums[3]
    total = 0.0
    for y in range(len(spans) + _SIDE - 1):
        a_in, b_in = reference[y], test[y]
        a_out = reference[y - _SIDE] if y >= _SIDE else nothing
        b_out = test[y - _SIDE] if y >= _SIDE else nothing
        for x in range(width):  # Whole numbers below 2²⁴, so float32 is exact.
            p, q = f32(a_in[x]) + f32(b_in[x]), f32(a_in[x]) - f32(b_in[x])
            old_p, old_q = f32(a_out[x]) + f32(b_out[x]), f32(a_out[x]) - f32(b_out[x])
            sum_p[x] += p - old_p
            sum_q[x] += q - old_q
            sum_pp[x] += p * p - old_p * old_p
            sum_qq[x] += q * q - old_q * old_q
        row = y - _SIDE + 1
        if row < 0:
            continue
        start, stop = spans[row, 0], spans[row, 1]
        ps, qs, pps, qqs = sum_p[start:], sum_q[start:], sum_pp[start:], sum_qq[start:]
        seen, out = visible[row, start:stop], losses[row, start:]
        row_total = f32(0)
        for x in range(len(seen)):
            p = q = pp = qq = f32(0)
            for tap in range(_SIDE):
                p += ps[x + tap]
                q += qs[x + tap]
                pp += pps[x + tap]
                qq += qqs[x + tap]
            mean_p, mean_q = p * p + f32(2 * _C1), q * q
            spread_p, spread_q = f32(_AREA) * pp - p * p + f32(2 * _C2), f32(_AREA) * qq - q * q
            loss = f32(2) * (mean_p * spread_q + mean_q * spread_p)
            loss /= (mean_p + mean_q) * (spread_p + spread_q)
            out[x] = loss
            row_total += loss * f32(seen[x])
        total += float(row_total)
    return total
