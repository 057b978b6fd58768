"""Areas under ROC curves, allowing for both readers and cases.

The method is Obuchowski and Rockette's (1995), with Hillis's degrees of freedom (2007) and DeLong's
covariances. Ratings are indexed by reader and then by case.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from daic.evidence.estimates import Estimate

Array = NDArray[np.float64]
Truth = NDArray[np.bool_]

#: With fewer patients in either class, the variation between patients cannot be estimated.
LEAST_PATIENTS = 5


def areas(ratings: Array, truth: Truth) -> Array:
    found: Array = _placements(ratings, truth)[:, truth].mean(axis=1)
    return found


def mean_area(ratings: Array, truth: Truth) -> Estimate:
    found = _interval(_placements(ratings, truth), truth)
    return Estimate(found.value, max(found.low, 0), min(found.high, 1))


def difference(original: Array, compressed: Array, truth: Truth) -> Estimate:
    """Compressed less original. With one reader, it speaks of that reader alone."""
    return _interval(_placements(compressed, truth) - _placements(original, truth), truth)


def same_area_p(original: Array, compressed: Array, truth: Truth) -> Iterator[float | None]:
    """For each reader, the z test between two paired curves."""
    shifts = _placements(compressed, truth) - _placements(original, truth)
    for shift, variance in zip(
        shifts[:, truth].mean(axis=1), np.diag(_covariance(shifts, truth)), strict=True
    ):
        yield (
            float(2 * stats.norm.sf(abs(shift) / math.sqrt(variance))) if variance > 1e-15 else None
        )


def _placements(ratings: Array, truth: Truth) -> Array:
    """For each case, the share of the other class's cases that it is rightly ranked against."""
    everyone = stats.rankdata(ratings, axis=1)
    found = np.empty(ratings.shape)
    found[:, truth] = (everyone[:, truth] - stats.rankdata(ratings[:, truth], axis=1)) / (
        ~truth
    ).sum()
    found[:, ~truth] = (
        1 - (everyone[:, ~truth] - stats.rankdata(ratings[:, ~truth], axis=1)) / truth.sum()
    )
    return found


def _covariance(placements: Array, truth: Truth) -> Array:
    found: Array = sum(np.atleast_2d(np.cov(placements[:, e])) / e.sum() for e in (truth, ~truth))  # type: ignore[assignment]
    return found


def _interval(placements: Array, truth: Truth) -> Estimate:
    each = placements[:, truth].mean(axis=1)
    return interval(each, _covariance(placements, truth), len(truth) - 2)


def interval(
    each: Array, covariance: Array, case_freedom: int, most_freedom: float = math.inf
) -> Estimate:
    """Of the mean of the readers' figures, given their covariance from the sampling of cases."""
    readers, mean = len(each), float(each.mean())
    own = float(each.var(ddof=1)) if readers > 1 else 0.0
    if own > 1e-15:
        shared = max((covariance.sum() - np.trace(covariance)) / (readers * (readers - 1)), 0)
        variance, freedom = (
            own / readers + shared,
            (readers - 1) * (1 + readers * shared / own) ** 2,
        )
    else:  # Readers who do not differ at all still leave the cases' share.
        variance, freedom = max(covariance.mean(), 0), case_freedom
    half = float(stats.t.ppf(0.975, min(freedom, most_freedom)) * math.sqrt(variance))
    return Estimate(mean, mean - half, mean + half)
