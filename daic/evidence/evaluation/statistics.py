"""Statistics that answer None where the data cannot support them."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats
from sklearn.metrics import auc, roc_curve

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Share:
    """With the exact 95% interval of Clopper and Pearson."""

    count: int
    of: int
    value: float | None
    low: float | None
    high: float | None

    @classmethod
    def among(cls, outcomes: NDArray[np.bool_]) -> "Share":
        count, of = int(outcomes.sum()), len(outcomes)
        if not of:
            return cls(0, 0, None, None, None)
        low, high = stats.binomtest(count, of).proportion_ci()
        return cls(count, of, count / of, float(low), float(high))

    def __str__(self) -> str:
        return f"{self.count}/{self.of} ({self.low:.0%} to {self.high:.0%})" if self.of else "–"


@dataclass(frozen=True)
class Roc:
    """One class against all others."""

    auc: float
    #: Kolmogorov and Smirnov's distance between the two groups, and the score at which it lies.
    ks: float
    threshold: float
    false_positive_rate: list[float]
    true_positive_rate: list[float]


def roc(positive: NDArray[np.bool_], scores: Array) -> Roc | None:
    """A score at or above the threshold calls an image positive."""
    if positive.all() or not positive.any():
        return None
    false, true, thresholds = roc_curve(positive, scores, drop_intermediate=False)
    gaps = np.abs(true - false)
    best = 1 + int(np.argmax(gaps[1:]))  # The first point's threshold is infinite.
    area = float(auc(false, true))
    return Roc(area, float(gaps[best]), float(thresholds[best]), false.tolist(), true.tolist())


def pearson(first: ArrayLike, second: ArrayLike) -> float | None:
    pair = np.array([first, second], float)
    if pair.shape[1] < 3 or not np.isfinite(pair).all() or not np.ptp(pair, axis=1).all():
        return None
    return float(np.corrcoef(pair)[0, 1])


def spearman(first: ArrayLike, second: ArrayLike) -> float | None:
    return pearson(stats.rankdata(first), stats.rankdata(second))


def anova(values: Array, classes: NDArray[np.int64]) -> tuple[float | None, float | None]:
    """F and p of a one-way analysis across the classes."""
    groups = [values[classes == each] for each in np.unique(classes)]
    if len(groups) < 2:
        return None, None
    with warnings.catch_warnings(action="ignore"):
        f, p = stats.f_oneway(*groups)
    return (float(f), float(p)) if np.isfinite(f) else (None, None)


def mcnemar(only_first: int, only_second: int) -> float:
    """Exact and two-sided, from the pairs that disagree."""
    pairs = only_first + only_second
    return float(stats.binomtest(only_first, pairs).pvalue) if pairs else 1.0


def permutation(differences: Array) -> float | None:
    """How often swapping within pairs gives a mean this high. Exact up to 16 pairs."""
    if len(differences) < 2:
        return None
    test = stats.permutation_test(
        (differences,),
        np.mean,
        permutation_type="samples",
        alternative="greater",
        n_resamples=1 << 16,
        batch=1 << 10,
        random_state=0,
    )
    return float(test.pvalue)
