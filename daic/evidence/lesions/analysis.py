"""How much of each lesion's detectability survived, with bootstrap intervals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from daic.errors import UsageError
from daic.evidence.estimates import Estimate
from daic.evidence.lesions import measurements
from daic.evidence.lesions.measurements import LungResult, RegionResult
from daic.evidence.lesions.observers import Scores, area_under_roc, channelised_hotelling, d_prime
from daic.evidence.lesions.trials import Group, Trial

OBSERVERS = {"simple": "disc minus ring", "hotelling": "channelised Hotelling"}
NAMES = {"ct": "CT", "mr": "MR", "radiograph": "radiograph"}
#: With fewer, chance moves the share kept by more than compression does.
_LEAST_SITES = 100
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
    kind: str
    tissue: str
    #: `slice`, `slab` or `reformat`.
    view: str
    size: str
    #: The averages over the sites: in whole pixels, in millimetres, and in modality values.
    radius: int
    diameter: float
    contrast: float
    #: `bright`, `dark`, or `both` together.
    polarity: str
    sites: int
    observers: dict[str, Detectability]
    contrast_kept: Estimate
    #: Of the mean over the lesion, compressed less original, in modality values.
    bias: Estimate
    #: The deviation of that difference from site to site.
    scatter: float

    @property
    def where(self) -> str:
        return f"{NAMES[self.kind]}, {self.tissue if self.view == 'slice' else self.view}"


@dataclass(frozen=True)
class Validation:
    slices: int
    lossy_slices: int
    ratio: float
    dense_tissue_rms: float | None
    resampled: str
    lesions: tuple[LesionResult, ...]
    blood_rms: float | None
    #: The least share of d′ that the noise judge said a slice keeps, if it judged any.
    predicted: float | None
    regions: tuple[RegionResult, ...]
    lung_under_950: LungResult | None

    @property
    def both(self) -> list[LesionResult]:
        """Bright and dark together."""
        return [each for each in self.lesions if each.polarity == "both"]

    def kept(self, observer: str = "simple") -> dict[str, float]:
        """d′ kept in the slices, by size: the mean over tissues, by their numbers of sites."""
        found = [each for each in self.both if each.view == "slice"]
        return {
            size: float(
                np.average(
                    [each.observers[observer].d_prime_kept.value for each in found],
                    weights=[each.sites * (each.size == size) for each in found],
                )
            )
            for size in dict.fromkeys(each.size for each in found)
        }


def analyse(trials: Sequence[Trial], seed: int = 0) -> Validation:
    slices = [each for each in trials if each.raw_bytes]
    groups = {group for trial in trials for group in trial.responses}
    order = sorted(
        groups, key=lambda g: (g.kind, g.view != "slice", g.view, g.tissue, g.size.value)
    )
    results = [result for group in order for result in _results(group, trials, seed)]
    if not results:
        raise UsageError("the slices hold too little uniform tissue; give more, or raise --rounds")
    measured = [each.measurements for each in slices]
    return Validation(
        slices=len(slices),
        lossy_slices=sum(trial.lossy for trial in slices),
        ratio=sum(t.raw_bytes for t in slices) / sum(t.stored_bytes for t in slices),
        dense_tissue_rms=measurements.rms_error(measured, measurements.DENSE_TISSUE_HU),
        resampled="slices" if len(slices) >= _ENOUGH_SLICES else "sites",
        lesions=tuple(results),
        blood_rms=measurements.rms_error(measured, measurements.BLOOD_HU),
        predicted=min(filter(None, (trial.predicted for trial in slices)), default=None),
        regions=measurements.region_results(measured),
        lung_under_950=measurements.lung_result(measured),
    )


def _results(group: Group, trials: Sequence[Trial], seed: int) -> Iterator[LesionResult]:
    numbered = [(n, each) for n, t in enumerate(trials) for each in t.responses.get(group, ())]
    found = [each for _, each in numbered]
    scores = np.concatenate([each.scores for each in found], axis=2)
    contrasts = np.concatenate([each.contrasts for each in found])
    shifts = np.concatenate([each.shifts for each in found])
    slices = np.concatenate([np.full(len(each.shifts), n) for n, each in numbered])
    units = slices if len(np.unique(slices)) >= _ENOUGH_SLICES else np.arange(len(slices))
    polarities = {"both": contrasts != 0, "bright": contrasts > 0, "dark": contrasts < 0}
    for polarity, chosen in polarities.items():
        if chosen.sum() < _LEAST_SITES:
            continue
        weights, simple = _resamples(units[chosen], seed), scores[:, :, chosen, 0]
        hotelling = np.array([channelised_hotelling(*each) for each in scores[:, :, chosen, 1:]])
        before, after = (weights @ (present - absent) for absent, present in simple)
        yield LesionResult(
            kind=group.kind,
            tissue=group.tissue,
            view=group.view,
            size=str(group.size),
            radius=round(float(np.mean([each.radius for each in found]))),
            diameter=float(np.mean([each.diameter for each in found])),
            contrast=float(np.abs(contrasts[chosen]).mean()),
            polarity=polarity,
            sites=int(chosen.sum()),
            observers={
                "simple": _detectability(simple, weights),
                "hotelling": _detectability(hotelling, weights),
            },
            contrast_kept=_estimate(after / before),
            bias=_estimate(weights @ shifts[chosen]),
            scatter=float(shifts[chosen].std()),
        )


def _resamples(units: NDArray[np.int64], seed: int) -> Scores:
    """Each site's weight: first as found, and then in each resample of the units."""
    unit = np.unique(units, return_inverse=True)[1]
    count = unit.max() + 1
    draws = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    weights = np.vstack([np.ones(len(unit)), draws[:, unit]])
    return np.array(weights / weights.sum(axis=1, keepdims=True))


def _estimate(values: Scores) -> Estimate:
    return Estimate(float(values[0]), *map(float, np.percentile(values[1:], [2.5, 97.5])))


def _detectability(scores: Scores, weights: Scores) -> Detectability:
    before, after = (d_prime(absent, present, weights) for absent, present in scores)
    areas = (area_under_roc(absent, present, weights) for absent, present in scores)
    return Detectability(*map(_estimate, (before, after, after / before, *areas)))
