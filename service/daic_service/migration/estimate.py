"""Estimates a whole archive from a random sample of its studies, drawn by modality."""

import random
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from daic_service.migration.trip import Trip
from daic_service.pacs.query import Found

_NOT_IMAGES = {"KO", "SR", "PR", "DOC", "SEG", "REG", "OT", ""}


@dataclass(frozen=True)
class Total:
    """With its 95% interval, which needs two sampled studies of each modality."""

    value: float
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Row:
    """For one modality, or for all."""

    modality: str
    studies: int
    sampled: int
    bytes: Total | None
    saving: Total | None
    seconds: Total | None


def kind_of(study: Found) -> str:
    names = sorted(set(study.modalities or ()))
    return (
        "+".join(each for each in names if each not in _NOT_IMAGES) or "+".join(names) or "unknown"
    )


class Sample:
    def __init__(self, studies: Iterable[Found], most: int, seed: int) -> None:
        """Each modality gets two while they last, and then its share."""
        chance = random.Random(seed)
        self._totals: Counter[str] = Counter()
        reservoirs: dict[str, list[Found]] = defaultdict(list)
        for study in studies:
            self._totals[kind := kind_of(study)] += 1
            reservoirs[kind].insert(chance.randrange(self._totals[kind]), study)
            del reservoirs[kind][most:]
        self.studies: list[Found] = []
        taken: Counter[str] = Counter()
        for _ in range(min(most, self._totals.total())):
            left = (kind for kind in reservoirs if taken[kind] < len(reservoirs[kind]))
            kind = max(left, key=lambda k: (taken[k] < 2, self._totals[k] / max(taken[k], 1)))
            self.studies.append(reservoirs[kind][taken[kind]])
            taken[kind] += 1
        self._measured: dict[str, list[tuple[float, float, float]]] = defaultdict(list)
        self._kinds = {each.uid: kind_of(each) for each in self.studies}

    def add(self, trip: Trip) -> None:
        if trip.outcome == "done":
            before = sum(each.decision.bytes_in for each in trip.entries)
            after = sum(each.decision.bytes_out for each in trip.entries)
            self._measured[self._kinds[trip.study.uid]].append(
                (before, before - after, trip.seconds)
            )

    def rows(self, wall_seconds: float) -> list[Row]:
        """The last is the sum of the modalities that were sampled."""
        measured = {kind: np.array(each) for kind, each in self._measured.items()}
        busy = sum(each[:, 2].sum() for each in measured.values())
        for (
            each
        ) in measured.values():  # Studies overlap, so each is charged its share of the clock.
            each[:, 2] *= wall_seconds / busy
        rows = []
        for name, kinds in [
            *((kind, [kind]) for kind, _ in self._totals.most_common()),
            ("all", list(measured)),
        ]:
            strata = [(self._totals[kind], measured[kind]) for kind in kinds if kind in measured]
            totals = [
                total([(n, e[:, c]) for n, e in strata]) if strata else None for c in range(3)
            ]
            studies = sum(self._totals[kind] for kind in kinds)
            rows.append(Row(name, studies, sum(len(each) for _, each in strata), *totals))
        return rows


def total(strata: Sequence[tuple[int, np.ndarray]]) -> Total:
    """The stratified total, with Satterthwaite's degrees of freedom (Cochran 1977, 5.4)."""
    from scipy import stats  # It takes a second, and only an estimate needs it.

    value = float(sum(size * sample.mean() for size, sample in strata))
    unseen = [(size, sample) for size, sample in strata if len(sample) < size]
    if any(len(sample) < 2 for _, sample in unseen):
        return Total(value)
    parts = [(n * (n - len(e)) * e.var(ddof=1) / len(e), len(e) - 1) for n, e in unseen]
    if not (variance := sum(part for part, _ in parts)):
        return Total(value, value, value)
    freedom = variance**2 / sum(part**2 / df for part, df in parts)
    half = float(stats.t.ppf(0.975, freedom) * variance**0.5)
    return Total(value, max(value - half, float(sum(e.sum() for _, e in strata))), value + half)
