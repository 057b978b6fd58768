"""SSIM (Wang et al. 2004) and GMSD (Xue et al. 2014) as published, over the whole view."""

import numpy as np
from scipy import ndimage

from daic.backends import Grey, View
from daic_plugins.metrics.pointwise import PEAK, Plane, WholeView

_SIGMA, _RADIUS = 1.5, 5
_C1, _C2 = (0.01 * PEAK) ** 2, (0.03 * PEAK) ** 2
_GMSD_C = 170.0


class Ssim(WholeView):
    summary = "structural similarity over an 11×11 Gaussian window"
    higher_is_better = True
    ideal = 1.0

    def score(self, original: Plane, other: Plane) -> float:
        similarity = _ssim(original, other)
        inside = similarity[_RADIUS:-_RADIUS, _RADIUS:-_RADIUS]
        return float((inside if inside.size else similarity).mean())

    def map(self, reference: View, test: Grey) -> Plane:
        return 1 - _ssim(reference.pixels.astype(np.float64), test.astype(np.float64))


def _ssim(a: Plane, b: Plane) -> Plane:
    mean_a, mean_b, aa, bb, ab = (
        ndimage.gaussian_filter(each, _SIGMA, radius=_RADIUS)
        for each in (a, b, a * a, b * b, a * b)
    )
    product, squares = mean_a * mean_b, mean_a**2 + mean_b**2
    similarity: Plane = (2 * product + _C1) * (2 * (ab - product) + _C2)
    similarity /= (squares + _C1) * (aa + bb - squares + _C2)
    return similarity


class Gmsd(WholeView):
    summary = "deviation of the gradient magnitudes' similarity"

    def score(self, original: Plane, other: Plane) -> float:
        return float(_gms(original, other).std())

    def map(self, reference: View, test: Grey) -> Plane:
        return 1 - _gms(reference.pixels.astype(np.float64), test.astype(np.float64))


def _gms(original: Plane, other: Plane) -> Plane:
    a, b = _magnitude(original), _magnitude(other)
    return (2 * a * b + _GMSD_C) / (a * a + b * b + _GMSD_C)


def _magnitude(image: Plane) -> Plane:
    """Prewitt, at half size."""
    even = np.pad(image, [(0, side % 2) for side in image.shape], mode="edge")
    half = even.reshape(len(even) // 2, 2, -1, 2).mean(axis=(1, 3))
    magnitude: Plane = np.hypot(ndimage.prewitt(half, 0), ndimage.prewitt(half, 1)) / 3
    return magnitude
