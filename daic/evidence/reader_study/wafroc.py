"""The area under the weighted alternative free-response ROC curve (wAFROC).

It is the chance that a lesion is rated above the highest mark on a case with no lesion. A lesion
that no mark hits has the lowest rating, so a mark in the wrong place earns nothing.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import roc_curve

from daic.evidence.estimates import Estimate
from daic.evidence.reader_study.mrmc import LEAST_PATIENTS, Array, interval

Numbers = NDArray[np.int64]


class Ratings(NamedTuple):
    """Of one version, indexed first by reader. What has no mark is 0."""

    #: The highest mark on each case with no lesion.
    false: Array
    #: The highest mark that hits each lesion.
    lesions: Array


@dataclass(frozen=True)
class Wafroc:
    #: Compressed less original.
    difference: Estimate
    original: Estimate
    compressed: Estimate
    patients: int
    #: What the intervals take as independent.
    grouped_by: Literal["patients", "cases"]
    #: Each reader's area, on the originals and on the compressed images.
    readers: list[tuple[float, float]]
    #: Original and compressed, over all readers, from the highest rating down: x, then y.
    curves: list[tuple[list[float], list[float]]]


def compare(original: Ratings, compressed: Ratings, counts: Numbers, patients: Numbers) -> Wafroc:
    """`counts` and `patients` give each case's number of lesions, and its patient."""
    ill = counts > 0
    enough = min(len(np.unique(patients[each])) for each in (ill, ~ill)) >= LEAST_PATIENTS
    groups = np.unique(patients, return_inverse=True)[1] if enough else np.arange(len(counts))
    # A case's lesions share one unit of weight, so that every case counts the same.
    weights = 1 / counts.repeat(counts)
    before, after = (
        jackknife(each, weights, groups[~ill], groups.repeat(counts))
        for each in (original, compressed)
    )
    return Wafroc(
        _estimate(after - before, -1),
        _estimate(before, 0),
        _estimate(after, 0),
        len(np.unique(patients)),
        "patients" if enough else "cases",
        list(zip(before[:, 0].tolist(), after[:, 0].tolist(), strict=True)),
        [_curve(each, weights) for each in (original, compressed)],
    )


def jackknife(
    ratings: Ratings, weights: Array, clear_groups: Numbers, lesion_groups: Numbers
) -> Array:
    """For each reader: the area with all the cases, and then without each group in turn."""
    left_out = np.arange(-1, max(clear_groups.max(), lesion_groups.max()) + 1)[:, None]
    clear, lesions = (clear_groups != left_out).astype(float), (lesion_groups != left_out) * weights
    wins = (
        ((lesions @ (np.sign(found[:, None] - false) + 1) / 2) * clear).sum(axis=1)
        for false, found in zip(*ratings, strict=True)
    )
    areas: Array = np.array(list(wins)) / (clear.sum(axis=1) * lesions.sum(axis=1))
    return areas


def covariance(areas: Array) -> Array:
    """Between the readers' areas, from what `jackknife` gives."""
    groups = areas.shape[1] - 1
    found: Array = np.atleast_2d(np.cov(areas[:, 1:], ddof=0)) * (groups - 1)
    return found


def _estimate(areas: Array, least: float) -> Estimate:
    # Hillis takes the covariance as known. From few patients it is not, so they cap the freedom.
    freedom = areas.shape[1] - 2
    found = interval(areas[:, 0], covariance(areas), freedom, most_freedom=freedom)
    return Estimate(found.value, max(found.low, least), min(found.high, 1))


def _curve(ratings: Ratings, weights: Array) -> tuple[list[float], list[float]]:
    shares = np.r_[np.ones(ratings.false.shape[1]), weights]
    is_lesion = np.arange(len(shares)) >= ratings.false.shape[1]
    x, y, _ = roc_curve(
        np.tile(is_lesion, len(ratings.false)),
        np.hstack(ratings).ravel(),
        sample_weight=np.tile(shares, len(ratings.false)),
        drop_intermediate=False,
    )
    return x.tolist(), y.tolist()
