"""Scores readers' marks against the truth, and says whether compressed is non-inferior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from daic.errors import ModelError
from daic.evidence.estimates import Estimate
from daic.evidence.evaluation.statistics import mcnemar
from daic.evidence.reader_study import mrmc
from daic.evidence.reader_study.paired import PairedTests, paired_tests
from daic.evidence.reader_study.wafroc import Ratings, Wafroc, compare

CONFIDENCES = (1, 2, 3, 4, 5)
#: From this confidence on, a mark counts as a call.
CALLED = 3
#: A mark hits within this many times a lesion's radius, or this many pixels outside it.
_REACH, _SLACK = 1.5, 3
_LEAST_OF_A_CLASS = 3

Verdict = Literal["no worse", "worse", "not settled"]
Conclusion = Literal["non-inferior", "inferior", "inconclusive"]
#: The released spelling of each conclusion.
_VERDICTS: dict[Conclusion, Verdict] = {
    "non-inferior": "no worse",
    "inferior": "worse",
    "inconclusive": "not settled",
}


class Spot(NamedTuple):
    """In pixels, from the centre of the top left one."""

    x: float
    y: float
    #: A lesion's radius, or a mark's confidence.
    size: float


#: By reader and case: the marks on the original, and on the compressed version.
Readings = Mapping[str, Sequence[tuple[Sequence[Spot], Sequence[Spot]]]]


@dataclass(frozen=True)
class Version:
    """How readers did on the originals, or on the compressed images."""

    area: Estimate
    #: Of lesions, and of calls (equations 25 and 29).
    sensitivity: float
    predictive_value: float | None
    #: Of the cases with no lesion.
    specificity: float
    #: Over all readers, from the highest confidence to the lowest: x, then y.
    roc: tuple[list[float], list[float]]
    froc: tuple[list[float], list[float]]


@dataclass(frozen=True)
class Reader:
    name: str
    areas: tuple[float, float]
    same_area_p: float | None
    #: Cases that were called rightly in one version only.
    only_original: int
    only_compressed: int
    mcnemar_p: float


@dataclass(frozen=True)
class Detection:
    conclusion: Conclusion
    verdict: Verdict
    why: str
    margin: float
    #: What the conclusion rests on. The intervals and tests after it take cases as independent.
    wafroc: Wafroc
    #: In the area under the ROC curve, compressed less original. It ignores where a mark is.
    difference: Estimate
    cases: int
    diseased: int
    lesions: int
    original: Version
    compressed: Version
    readers: list[Reader]
    tests: dict[str, PairedTests]


def analyse(
    truth: Sequence[Sequence[Spot]],
    readings: Readings,
    margin: float,
    patients: Sequence[int] | None = None,
) -> Detection:
    """`patients` has a number for each case. Without it, each case is a patient of its own."""
    counts = np.array(list(map(len, truth)))
    ill = counts > 0
    if not readings or min(ill.sum(), (~ill).sum()) < _LEAST_OF_A_CLASS:
        raise ModelError(
            f"too little has been read: it takes {_LEAST_OF_A_CLASS} cases with a lesion and "
            f"{_LEAST_OF_A_CLASS} without, in both versions"
        )
    scored = [
        [
            [_score(lesions, pair[n]) for lesions, pair in zip(truth, own, strict=True)]
            for own in readings.values()
        ]
        for n in range(2)
    ]
    # Indexed by version, reader, case, and then hits or false marks at each confidence or above.
    tallies = np.array(scored)
    # For the ROC curve, a case's rating is its highest mark, or 0 with none.
    ratings = (tallies.sum(axis=3) > 0).sum(axis=3).astype(float)
    before, after = (_version(*each, counts) for each in zip(tallies, ratings, strict=True))
    shift = mrmc.difference(ratings[0], ratings[1], ill)
    hits, false = tallies[..., 0, CALLED - 1], tallies[..., 1, CALLED - 1]
    with np.errstate(invalid="ignore"):
        shares = {
            "sensitivity": hits.sum(axis=1) / (counts * len(readings)),
            "predictive value": hits.sum(axis=1) / (hits + false).sum(axis=1),
        }
    located = compare(
        _located(truth, readings, 0),
        _located(truth, readings, 1),
        counts,
        np.arange(len(truth)) if patients is None else np.array(patients),
    )
    conclusion, why = _conclude(located, margin)
    return Detection(
        conclusion,
        _VERDICTS[conclusion],
        why,
        margin,
        located,
        shift,
        len(truth),
        int(ill.sum()),
        int(counts.sum()),
        before,
        after,
        _readers(list(readings), ratings, ill),
        {name: paired_tests(each[0], each[1], counts) for name, each in shares.items()},
    )


def is_hit(mark: Spot, lesion: Spot) -> bool:
    reach = max(_REACH * lesion.size, lesion.size + _SLACK)
    return bool(np.hypot(mark.x - lesion.x, mark.y - lesion.y) <= reach)


def _rating(lesion: Spot, marks: Sequence[Spot]) -> float:
    return max((mark.size for mark in marks if is_hit(mark, lesion)), default=0)


def _located(truth: Sequence[Sequence[Spot]], readings: Readings, version: int) -> Ratings:
    false, found = [], []
    for own in readings.values():
        cases = [(lesions, pair[version]) for lesions, pair in zip(truth, own, strict=True)]
        clear = (marks for lesions, marks in cases if not lesions)
        false.append([max((mark.size for mark in marks), default=0) for marks in clear])
        found.append([_rating(each, marks) for lesions, marks in cases for each in lesions])
    return Ratings(np.array(false, float), np.array(found, float))


def _score(lesions: Sequence[Spot], marks: Sequence[Spot]) -> list[list[int]]:
    """A second mark on one lesion is neither a hit nor false."""
    found = [_rating(each, marks) for each in lesions]
    false = [m.size for m in marks if not any(is_hit(m, each) for each in lesions)]
    return [[sum(e >= least for e in kind) for least in CONFIDENCES] for kind in (found, false)]


def _version(tallies: np.ndarray, ratings: mrmc.Array, counts: np.ndarray) -> Version:
    ill, readers = counts > 0, len(ratings)
    hits, false = tallies.sum(axis=(0, 1))
    found, calls = hits / (readers * counts.sum()), (hits + false)[CALLED - 1]
    negative, positive = (
        [float((ratings[:, e] >= n).mean()) for n in range(6, -1, -1)] for e in (~ill, ill)
    )
    return Version(
        mrmc.mean_area(ratings, ill),
        float(found[CALLED - 1]),
        float(hits[CALLED - 1] / calls) if calls else None,
        float((ratings[:, ~ill] < CALLED).mean()),
        (negative, positive),
        ([0.0, *(false / ratings.size)[::-1].tolist()], [0.0, *found[::-1].tolist()]),
    )


def _readers(names: list[str], ratings: mrmc.Array, ill: mrmc.Truth) -> list[Reader]:
    right = (ratings >= CALLED) == ill
    lost, gained = ((a & ~b).sum(axis=1).tolist() for a, b in (right, right[::-1]))
    areas = zip(*(mrmc.areas(each, ill).tolist() for each in ratings), strict=True)
    found = zip(
        names, areas, mrmc.same_area_p(ratings[0], ratings[1], ill), lost, gained, strict=True
    )
    return [Reader(name, area, p, a, b, mcnemar(a, b)) for name, area, p, a, b in found]


def _conclude(found: Wafroc, margin: float) -> tuple[Conclusion, str]:
    shift, original = found.difference, found.original
    if shift.high < -margin:
        return "inferior", "The whole interval lies beyond the margin."
    if shift.high < 0 and shift.low <= -margin:
        return "inferior", "Readers did worse, and the interval reaches beyond the margin."
    # A reader who marks nothing has an area of 0.5.
    if original.low <= 0.5:
        return (
            "inconclusive",
            "Readers did not surely beat chance on the originals, so a loss could go unseen.",
        )
    if original.value > 0.99 or shift.high - shift.low < 1e-9:
        return "inconclusive", "The cases were too easy for a loss to show. Use fainter lesions."
    if shift.low <= -margin:
        return (
            "inconclusive",
            "The interval reaches beyond the margin. It takes more patients, cases or readers.",
        )
    if len(found.readers) < 2:
        return "inconclusive", "One reader did no worse, and cannot speak for others."
    if found.grouped_by != "patients":
        return "inconclusive", "Readers did no worse, but on too few patients to speak for others."
    return "non-inferior", "The whole interval lies within the margin."
