"""The ratio at which a reader starts to tell a compressed image from its original."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from daic.evidence.evaluation.statistics import Share
from daic.evidence.reader_study.mrmc import Array

#: The share of slips that even an obvious difference gets.
_LAPSES = 0.01
_WIDTHS = np.geomspace(0.04, 0.8, 25)


class Choice(NamedTuple):
    level: float
    ratio: float
    #: Whether the original was picked as the original.
    right: bool
    #: The compressed image against the original, from −3 to 3.
    grade: int


@dataclass(frozen=True)
class Level:
    level: float
    ratio: float
    right: Share
    grade: float


@dataclass(frozen=True)
class Threshold:
    """Where 75% of choices are right. Each end of its 95% interval, and the ratio itself, is None
    where it lies outside the ratios that were shown."""

    reader: str
    ratio: float | None
    low: float | None
    high: float | None
    summary: str
    levels: list[Level]
    #: The fitted share of right choices: ratios, and then shares.
    curve: tuple[list[float], list[float]]


def threshold(reader: str, choices: Sequence[Choice]) -> Threshold:
    """A logistic curve in the log of the ratio, with an interval from the profile likelihood."""
    shown, right = np.log([e.ratio for e in choices]), np.array([e.right for e in choices])
    middles = np.linspace(shown.min() - 2, shown.max() + 2, 600)
    shares = _share(shown, middles[:, None, None], _WIDTHS[:, None])
    likelihood = np.log(np.where(right, shares, 1 - shares)).sum(axis=2)
    middle, width = np.unravel_index(likelihood.argmax(), likelihood.shape)
    plausible = middles[likelihood.max(axis=1) >= likelihood.max() - stats.chi2.ppf(0.95, 1) / 2]
    ends = (middles[middle], plausible[0], plausible[-1])
    best, low, high = (float(np.exp(e)) if shown.min() <= e <= shown.max() else None for e in ends)
    least, most = np.exp([shown.min(), shown.max()])
    if best:
        start = f"{low:.1f}" if low else f"under {least:.1f}"
        end = f"{high:.1f}" if high else f"over {most:.1f}"
        summary = f"starts to tell them apart at {best:.1f}:1 ({start} to {end})"
    elif ends[0] < shown.min():
        summary = f"told them apart already at {least:.1f}:1, the gentlest shown"
    else:
        summary = f"did not tell them apart up to {most:.1f}:1, the strongest shown"
    along = np.linspace(shown.min(), shown.max(), 60)
    curve = np.exp(along).tolist(), _share(along, middles[middle], _WIDTHS[width]).tolist()
    return Threshold(reader, best, low, high, summary, _levels(choices), curve)


def _share(shown: Array, middle: Array, width: Array) -> Array:
    found: Array = 0.5 + (0.5 - _LAPSES) * special.expit((shown - middle) / width)
    return found


def _levels(choices: Sequence[Choice]) -> list[Level]:
    found = []
    for level in sorted({each.level for each in choices}):
        _, ratios, right, grades = np.array([e for e in choices if e.level == level]).T
        found.append(
            Level(level, float(np.median(ratios)), Share.among(right > 0), float(grades.mean()))
        )
    return found
