"""The classic measures of pixel error, over the whole view (the survey's equations 1 to 7).

docs/metrics.md names the survey, and each choice made where it is silent.
"""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from daic.backends import Grey, Metric, Scorer, View

Plane = NDArray[np.float64]

PEAK = 255


def ratio(error: float, signal: float) -> float:
    """An all-black image counts as having the energy of one pixel of 1."""
    return float(error) / max(float(signal), 1.0)


class WholeView(Metric):
    """An error that is 0 for an identical image, unless a subclass says otherwise."""

    higher_is_better = False
    ideal: ClassVar[float | None] = 0.0

    @abstractmethod
    def score(self, original: Plane, other: Plane) -> float: ...

    def prepare(self, reference: View) -> Scorer:
        original = reference.pixels.astype(np.float64)
        return lambda test: float(self.score(original, test.astype(np.float64)))


class Mse(WholeView):
    summary = "mean squared error"

    def score(self, original: Plane, other: Plane) -> float:
        return float(np.mean((original - other) ** 2))


class Rmse(Mse):
    summary = "root mean squared error"

    def score(self, original: Plane, other: Plane) -> float:
        return math.sqrt(super().score(original, other))


class Psnr(Mse):
    summary = "peak signal-to-noise ratio, in dB"
    higher_is_better = True
    ideal = None

    def score(self, original: Plane, other: Plane) -> float:
        error = super().score(original, other)
        return 10 * math.log10(PEAK**2 / error) if error else math.inf


class MaximumDifference(WholeView):
    summary = "largest absolute error"

    def score(self, original: Plane, other: Plane) -> float:
        return float(np.abs(original - other).max())


class AverageDifference(WholeView):
    summary = "mean absolute error"

    def score(self, original: Plane, other: Plane) -> float:
        return float(np.abs(original - other).mean())

    def map(self, reference: View, test: Grey) -> Plane:
        return np.abs(reference.pixels.astype(np.float64) - test)


class CorrelationQuality(WholeView):
    summary = "Σ original × other / Σ original; it also rises if the image brightens"
    higher_is_better = True
    ideal = None

    def score(self, original: Plane, other: Plane) -> float:
        return ratio(np.sum(original * other), original.sum())


class ImageFidelity(WholeView):
    summary = "1 − the error's energy over the original's"
    higher_is_better = True
    ideal = 1.0

    def score(self, original: Plane, other: Plane) -> float:
        return 1 - ratio(np.sum((original - other) ** 2), np.sum(original**2))


class ChiSquare(WholeView):
    summary = "mean of the squared error over the original's value"

    def score(self, original: Plane, other: Plane) -> float:
        return float(np.mean((original - other) ** 2 / np.maximum(original, 1)))
