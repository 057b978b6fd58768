"""How much of each lesion's detectability survived, with bootstrap intervals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from daic.errors import UsageError
from daic.evidence.estimates import Estimate
from daic.evidence.lesions.insertion import LESIONS, Lesion
from daic.evidence.lesions.observers import (
    area_under_roc,
    channelised_hotelling,
    d_prime,
    disc_minus_ring,
)
from daic.evidence.lesions.trials import Trial
from daic.search.views import Values

Indices = NDArray[np.int64]

OBSERVERS = {"simple": "disc minus ring", "hotelling": "channelised Hotelling"}
#: Fewer cannot train the Hotelling observer.
_LEAST_SITES = 30
#: From this many slices on, whole slices are resampled, since a slice's sites share a setting.
_ENOUGH_SLICES = 8
_RESAMPLES = 400


@dataclass(frozen=True)
class Detectability:
    d_prime_original: Estimate
    d_prime_compressed: Estimate
    d_prime_kept: Estimate
    auc_original: Estimate
    auc_compressed: Estimate


@dataclass(frozen=True)
class LesionResult:
    radius: int
    contrast: float
    #: `bright`, `dark`, or `both` together.
    polarity: str
    sites: int
    observers: dict[str, Detectability]
    contrast_kept: Estimate
    #: Of the mean over the lesion, compressed less original, in HU.
    bias: Estimate
    #: The deviation of that difference from site to site.
    scatter: float


@dataclass(frozen=True)
class Validation:
    slices: int
    lossy_slices: int
    ratio: float
    dense_tissue_rms: float | None
    resampled: str
    lesions: tuple[LesionResult, ...]

    def kept(self, observer: str = "simple") -> dict[int, float]:
        """d′ kept, by radius."""
        both = (each for each in self.lesions if each.polarity == "both")
        return {each.radius: each.observers[observer].d_prime_kept.value for each in both}


def analyse(trials: Sequence[Trial], seed: int = 0) -> Validation:
    by_slice = len(trials) >= _ENOUGH_SLICES
    results = []
    for lesion in LESIONS:
        found = [trial.patches[lesion] for trial in trials if lesion in trial.patches]
        if not found:
            continue
        values = np.concatenate([each.values for each in found], axis=2)
        signs = np.concatenate([each.signs for each in found])
        slices = np.repeat(range(len(found)), [len(each.signs) for each in found])
        groups = slices if by_slice else np.arange(len(signs))
        for polarity, chosen in (("both", signs != 0), ("bright", signs > 0), ("dark", signs < 0)):
            if chosen.sum() >= _LEAST_SITES:
                bootstrap = _Bootstrap(groups[chosen], seed)
                results.append(
                    _result(lesion, polarity, values[:, :, chosen], signs[chosen], bootstrap)
                )
    if not results:
        raise UsageError(
            "the slices hold too little uniform brain tissue; give more, or raise --rounds"
        )
    dense = np.concatenate([trial.dense_errors for trial in trials])
    return Validation(
        slices=len(trials),
        lossy_slices=sum(trial.lossy for trial in trials),
        ratio=sum(t.raw_bytes for t in trials) / sum(t.stored_bytes for t in trials),
        dense_tissue_rms=float(np.sqrt(dense.mean())) if dense.size else None,
        resampled="slices" if by_slice else "sites",
        lesions=tuple(results),
    )


class _Bootstrap:
    def __init__(self, groups: Indices, seed: int) -> None:
        members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
        draws = np.random.default_rng(seed).integers(len(members), size=(_RESAMPLES, len(members)))
        self._everything = np.arange(len(groups))
        self._resamples = [np.concatenate([members[each] for each in draw]) for draw in draws]

    def __call__(self, statistic: Callable[[Indices], float]) -> Estimate:
        low, high = np.percentile([statistic(each) for each in self._resamples], [2.5, 97.5])
        return Estimate(float(statistic(self._everything)), float(low), float(high))


def _result(
    lesion: Lesion, polarity: str, values: Values, signs: Indices, estimate: _Bootstrap
) -> LesionResult:
    # The observers ignore a patch's mean, so a dark lesion is scored as a bright one inverted.
    bright = values * signs[:, None, None]
    simple = disc_minus_ring(bright, lesion)
    hotelling = np.array(
        [channelised_hotelling(there, absent, lesion)[::-1] for absent, there in bright]
    )
    signal = simple[:, 1] - simple[:, 0]
    shift = (values[1, 1] - values[0, 1])[:, lesion.disc].mean(axis=1)
    return LesionResult(
        radius=lesion.radius,
        contrast=lesion.contrast,
        polarity=polarity,
        sites=len(signs),
        observers={
            "simple": _detectability(simple, estimate),
            "hotelling": _detectability(hotelling, estimate),
        },
        contrast_kept=estimate(lambda i: signal[1, i].mean() / signal[0, i].mean()),
        bias=estimate(lambda i: shift[i].mean()),
        scatter=float(shift.std()),
    )


def _detectability(scores: NDArray[np.float64], estimate: _Bootstrap) -> Detectability:
    """`scores` are indexed as patches are."""

    def index(image: int) -> Callable[[Indices], float]:
        return lambda i: d_prime(scores[image, 1, i], scores[image, 0, i])

    def area(image: int) -> Callable[[Indices], float]:
        return lambda i: area_under_roc(scores[image, 1, i], scores[image, 0, i])

    return Detectability(
        d_prime_original=estimate(index(0)),
        d_prime_compressed=estimate(index(1)),
        d_prime_kept=estimate(lambda i: index(1)(i) / index(0)(i)),
        auc_original=estimate(area(0)),
        auc_compressed=estimate(area(1)),
    )
