"""Nill's NMSE and PQS, which weigh errors as vision does (the survey's equations 7a to 23).

docs/metrics.md names the survey, and each choice made where it is silent.
"""

import math
import threading
from collections.abc import Callable
from functools import lru_cache, reduce
from itertools import product
from operator import iadd
from typing import TypeVar, cast

import numpy as np
from scipy import fft, ndimage

from daic.backends import FittedScore, Grey, Pixels, View
from daic_plugins.metrics.pointwise import PEAK, Plane, WholeView, ratio

#: The angle that the image's height fills, seen from four times that height.
_HEIGHT_DEGREES = 2 * math.degrees(math.atan(1 / 8))
_BRIGHTNESS = (np.arange(PEAK + 1) / PEAK) ** (1 / 2.2)
_VISIBLE_ERROR = 1.0
_BLOCK = 8
_SIDE, _STRIP = 5, 64
#: Each pair of pixels in a window once: a lag and its opposite give the same correlation.
_LAGS = [lag for lag in product(range(3), range(-2, 3)) if lag > (0, 0)]
_KIRSCH_EDGE, _NEAR_EDGE = 400, 4
_RING = ((0, 0), (0, 1), (0, 2), (1, 2), (2, 2), (2, 1), (2, 0), (1, 0))

T = TypeVar("T")
#: Takes each frequency, in cycles a degree, and its angle.
Response = Callable[[Plane, Plane], Plane]


def _weighted_spectrum(image: Plane, response: Response) -> Plane:
    spectrum: Plane = fft.dctn(image, norm="ortho")
    return spectrum * _weights(*image.shape, response)


@lru_cache(3)
def _weights(rows: int, columns: int, response: Response) -> Plane:
    down = np.arange(rows)[:, None] / (2 * _HEIGHT_DEGREES)
    across = np.arange(columns) * rows / columns / (2 * _HEIGHT_DEGREES)
    return response(np.hypot(down, across), np.arctan2(down, across))


def _remembered(function: Callable[..., T]) -> Callable[..., T]:
    """Several factors need the same result for one pair, so each thread keeps its last."""
    last = threading.local()

    def remembering(*planes: Plane) -> T:
        known = getattr(last, "planes", ())
        if len(known) != len(planes) or not all(map(np.array_equal, known, planes)):
            last.result, last.planes = function(*planes), [each.copy() for each in planes]
        return cast(T, last.result)

    return remembering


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


@_remembered
def perceived_error(original: Plane, other: Plane) -> Plane:
    """e_w of equation 15."""
    error = PEAK * (
        _BRIGHTNESS.take(original.astype(np.uint8)) - _BRIGHTNESS.take(other.astype(np.uint8))
    )
    return _filtered(error, _contrast_sensitivity)


class NillNmse(WholeView):
    summary = "normalised squared error, weighted by Nill's model of vision"

    def score(self, original: Plane, other: Plane) -> float:
        error, signal = (_weighted_spectrum(each, _nill) for each in (original - other, original))
        return ratio(np.sum(error**2), np.sum(signal**2))


class RandomError(WholeView):
    summary = "PQS factor 1: the error's energy, weighted as television noise"

    def score(self, original: Plane, other: Plane) -> float:
        return _random_error(original, other)


@_remembered
def _random_error(original: Plane, other: Plane) -> float:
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


@_remembered
def _correlations(error: Plane) -> Plane:
    rows, columns = error.shape
    padded, total = np.pad(error, _SIDE // 2, mode="symmetric"), np.zeros(error.shape)
    for top in range(0, rows, _STRIP):  # A strip stays in the processor's cache.
        strip, out = padded[top : top + _STRIP + _SIDE - 1], total[top : top + _STRIP]
        sums = {
            (_SIDE - v, _SIDE - u): _box_sums(strip, _SIDE - v, _SIDE - u)
            for v, u in {(v, abs(u)) for v, u in _LAGS}
        }
        for down, across in _LAGS:
            height, width = _SIDE - down, _SIDE - abs(across)
            first = np.s_[: len(strip) - down, max(-across, 0) : strip.shape[1] - max(across, 0)]
            second = np.s_[down:, max(across, 0) : strip.shape[1] - max(-across, 0)]
            a, b = (
                sums[height, width][each][: len(out), :columns]
                for each in (np.s_[:, first[1].start :], np.s_[down:, second[1].start :])
            )
            products, pairs = _box_sums(strip[first] * strip[second], height, width), height * width
            out += np.sqrt(np.sqrt(np.abs(products - a * b / pairs) / (pairs - 1)))
    return total


def _box_sums(image: Plane, height: int, width: int) -> Plane:
    # Running sums would leave rounding errors, which a fourth root makes large.
    rows, columns = len(image) - height + 1, image.shape[1] - width + 1
    tall = reduce(
        iadd, (image[y : y + rows] for y in range(2, height)), image[:rows] + image[1 : rows + 1]
    )
    parts = (tall[:, x : x + columns] for x in range(2, width))
    return reduce(iadd, parts, tall[:, :columns] + tall[:, 1 : columns + 1])


class EdgeError(WholeView):
    summary = "PQS factor 5: errors near strong edges, less what the edges mask"

    def score(self, original: Plane, other: Plane) -> float:
        weights, edges = _near_edges(original)
        return ratio(np.sum(weights * np.abs(perceived_error(original, other))), edges)


@_remembered
def _near_edges(original: Plane) -> tuple[Plane, int]:
    """What an error at each pixel counts for, and the number of pixels on an edge."""
    edges = _kirsch(original.astype(np.int16)) >= _KIRSCH_EDGE
    near = ndimage.maximum_filter(edges, 2 * _NEAR_EDGE + 1)
    activity = (np.abs(ndimage.correlate1d(original, [1, 0, -1], axis)) / 2 for axis in (0, 1))
    return near * sum(np.exp(-0.04 * each) for each in activity), int(edges.sum())


def _kirsch(image: Pixels) -> Pixels:
    padded = np.pad(image, 1, mode="edge")
    ring = np.stack([padded[y : y + len(image), x : x + image.shape[1]] for y, x in _RING])
    threes = ring + np.roll(ring, 1, axis=0) + np.roll(ring, 2, axis=0)
    response: Pixels = np.abs(8 * threes - 3 * ring.sum(axis=0)).max(axis=0)
    return response


class Pqs(FittedScore):
    summary = "Picture Quality Scale: its five factors, fitted to the model's ratings"
    factors = ("pqs_f1", "pqs_f2", "pqs_f3", "pqs_f4", "pqs_f5")
    components = 3
