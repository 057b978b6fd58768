"""Nill's NMSE and PQS, which weigh errors as vision does (the survey's equations 7a to 23).

docs/metrics.md names the survey, and each choice made where it is silent.
"""

import math
from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import fft, ndimage

from daic.backends import FittedScore, Grey, View
from daic_plugins.metrics.pointwise import PEAK, Plane, WholeView, ratio

#: The angle that the image's height fills, seen from four times that height.
_HEIGHT_DEGREES = 2 * math.degrees(math.atan(1 / 8))
_GAMMA = 1 / 2.2
_VISIBLE_ERROR = 1.0
_BLOCK = 8
_SIDE = 5
#: Each pair of pixels in a window once: a lag and its opposite give the same correlation.
_LAGS = [lag for lag in product(range(3), range(-2, 3)) if lag > (0, 0)]
_KIRSCH_EDGE, _NEAR_EDGE = 400, 4
_RING = ((0, 0), (0, 1), (0, 2), (1, 2), (2, 2), (2, 1), (2, 0), (1, 0))

#: Takes each frequency, in cycles a degree, and its angle.
Response = Callable[[Plane, Plane], Plane]


def _weighted_spectrum(image: Plane, response: Response) -> Plane:
    rows, columns = image.shape
    down = np.arange(rows)[:, None] / (2 * _HEIGHT_DEGREES)
    across = np.arange(columns) * rows / columns / (2 * _HEIGHT_DEGREES)
    spectrum: Plane = fft.dctn(image, norm="ortho")
    return spectrum * response(np.hypot(down, across), np.arctan2(down, across))


def _filtered(image: Plane, response: Response) -> Plane:
    """Through the cosine transform, which mirrors the image at its edges."""
    result: Plane = fft.idctn(_weighted_spectrum(image, response), norm="ortho")
    return result


def _nill(frequency: Plane, angle: Plane) -> Plane:
    low = 0.05 * np.exp(np.minimum(frequency, 7) ** 0.554)
    high = np.exp(-9 * np.abs(np.log10(np.maximum(frequency, 7) / 9)) ** 2.3)
    return np.where(frequency < 7, low, high)


def _television(frequency: Plane, angle: Plane) -> Plane:
    return 1 / (1 + (frequency / 5.56) ** 2)


def _contrast_sensitivity(frequency: Plane, angle: Plane) -> Plane:
    omega, corner = 2 * np.pi * frequency / 60, 2 * np.pi * 11.13 / 60
    oblique = np.exp(np.minimum(8 * (omega - corner), 50))
    radial: Plane = 1.5 * np.exp(-2 * omega**2) - np.exp(-8 * omega**2)
    radial *= (1 + oblique * np.cos(2 * angle) ** 4) / (1 + oblique)
    return radial


def perceived_error(original: Plane, other: Plane) -> Plane:
    """e_w of equation 15."""
    error = PEAK * ((original / PEAK) ** _GAMMA - (other / PEAK) ** _GAMMA)
    return _filtered(error, _contrast_sensitivity)


class NillNmse(WholeView):
    summary = "normalised squared error, weighted by Nill's model of vision"

    def score(self, original: Plane, other: Plane) -> float:
        error, signal = (_weighted_spectrum(each, _nill) for each in (original - other, original))
        return ratio(np.sum(error**2), np.sum(signal**2))


class RandomError(WholeView):
    summary = "PQS factor 1: the error's energy, weighted as television noise"

    def score(self, original: Plane, other: Plane) -> float:
        error = _weighted_spectrum(original - other, _television)
        return ratio(np.sum(error**2), np.sum(original**2))


class VisibleError(WholeView):
    summary = "PQS factor 2: the energy of errors above the threshold of vision"

    def score(self, original: Plane, other: Plane) -> float:
        error = perceived_error(original, other)
        return ratio(np.sum(error[np.abs(error) >= _VISIBLE_ERROR] ** 2), np.sum(other**2))


class BlockError(WholeView):
    summary = "PQS factor 3: steps in the error at the edges of 8×8 blocks"

    def score(self, original: Plane, other: Plane) -> float:
        error = perceived_error(original, other)
        steps = (np.diff(each, axis=0)[_BLOCK - 1 :: _BLOCK] for each in (error, error.T))
        return math.hypot(*(np.mean(each**2) if each.size else 0 for each in steps))


class CorrelatedError(WholeView):
    summary = "PQS factor 4: errors that are correlated within 5×5 pixels"

    def score(self, original: Plane, other: Plane) -> float:
        return float(_correlations(perceived_error(original, other)).mean())

    def map(self, reference: View, test: Grey) -> Plane:
        return _correlations(perceived_error(reference.pixels.astype(float), test.astype(float)))


def _correlations(error: Plane) -> Plane:
    rows, columns = error.shape
    padded, total = np.pad(error, _SIDE // 2, mode="symmetric"), np.zeros(error.shape)
    for down, across in _LAGS:
        height, width = _SIDE - down, _SIDE - abs(across)
        first = padded[: rows + height - 1, max(-across, 0) :][:, : columns + width - 1]
        second = padded[down:, max(across, 0) :][:, : columns + width - 1]
        a, b, ab = (_box_sums(each, height, width) for each in (first, second, first * second))
        pairs = height * width
        total += np.sqrt(np.sqrt(np.abs(ab - a * b / pairs) / (pairs - 1)))
    return total


def _box_sums(image: Plane, height: int, width: int) -> Plane:
    # Running sums would leave rounding errors, which a fourth root makes large.
    rows, columns = len(image) - height + 1, image.shape[1] - width + 1
    tall = np.add.reduce([image[y : y + rows] for y in range(height)])
    sums: Plane = np.add.reduce([tall[:, x : x + columns] for x in range(width)])
    return sums


class EdgeError(WholeView):
    summary = "PQS factor 5: errors near strong edges, less what the edges mask"

    def score(self, original: Plane, other: Plane) -> float:
        edges = _kirsch(original) >= _KIRSCH_EDGE
        near = ndimage.maximum_filter(edges, 2 * _NEAR_EDGE + 1)
        activity = (np.abs(ndimage.correlate1d(original, [1, 0, -1], axis)) / 2 for axis in (0, 1))
        masking = sum(np.exp(-0.04 * each) for each in activity)
        return ratio(np.sum(near * np.abs(perceived_error(original, other)) * masking), edges.sum())


def _kirsch(image: Plane) -> Plane:
    padded = np.pad(image, 1, mode="edge")
    ring = np.stack([padded[y : y + len(image), x : x + image.shape[1]] for y, x in _RING])
    threes = ring + np.roll(ring, 1, axis=0) + np.roll(ring, 2, axis=0)
    response: Plane = np.abs(8 * threes - 3 * ring.sum(axis=0)).max(axis=0)
    return response


class Pqs(FittedScore):
    summary = "Picture Quality Scale: its five factors, fitted to the model's ratings"
    factors = ("pqs_f1", "pqs_f2", "pqs_f3", "pqs_f4", "pqs_f5")
    components = 3
