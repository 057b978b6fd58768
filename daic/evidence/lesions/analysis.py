"""How much of each lesion's detectability survived, with bootstrap intervals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daic.errors import UsageError
from daic.evidence.estimates import Estimate
from daic.evidence.lesions import measurements
from daic.evidence.lesions.measurements import LungResult, RegionResult
from daic.evidence.lesions.observers import Scores, area_under_roc, channelised_hotelling, d_prime
from daic.evidence.lesions.trials import Group, Responses, Trial

OBSERVERS = {"simple": "simple", "hotelling": "channelised Hotelling"}
NAMES = {"ct": "CT", "mr": "MR", "radiograph": "radiograph"}
#: With fewer, chance moves the share kept by more than compression does.
ENOUGH_SITES = 100
#: With fewer, the Hotelling observer cannot be trained, and only their number is reported.
LEAST_SITES = 10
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
class Sample:
    """The sites of one shape and size in one tissue."""

    kind: str
    tissue: str
    #: `slice`, `slab` or `reformat`.
    view: str
    size: str
    #: `disc`, or the name of a line or point.
    shape: str
    sites: int
    #: False where chance moves the figures by more than compression does.
    enough_sites: bool

    @property
    def where(self) -> str:
        return f"{NAMES[self.kind]}, {self.tissue if self.view == 'slice' else self.view}"

    @property
    def what(self) -> str:
        return f"{self.size} disc" if self.shape == "disc" else self.shape


@dataclass(frozen=True)
class LesionResult(Sample):
    #: The averages over the sites: in whole pixels, in millimetres, and in modality values.
    radius: int
    diameter: float
    contrast: float
    #: `bright`, `dark`, or `both` together.
    polarity: str
    observers: dict[str, Detectability]
    contrast_kept: Estimate
    #: Of the mean over the lesion, compressed less original, in modality values.
    bias: Estimate
    #: The deviation of that difference from site to site.
    scatter: float
    #: The average σ, in pixels.
    blur: float


@dataclass(frozen=True)
class ShapeResult(Sample):
    """One shape in all the tissues of a kind: the mean over them, by their numbers of sites."""

    blur: float
    #: By observer.
    d_prime_kept: dict[str, Estimate]


@dataclass(frozen=True)
class Validation:
    slices: int
    lossy_slices: int
    ratio: float
    dense_tissue_rms: float | None
    resampled: str
    #: Discs.
    lesions: tuple[LesionResult, ...]
    blood_rms: float | None
    #: The least share of d′ that the noise judge said a slice keeps, if it judged any.
    predicted: float | None
    regions: tuple[RegionResult, ...]
    lung_under_950: LungResult | None
    #: Lines and points.
    fine_lesions: tuple[LesionResult, ...]
    shapes: tuple[ShapeResult, ...]
    #: Tissues that were found, with too few sites for any figure.
    unmeasured: tuple[Sample, ...]

    @property
    def both(self) -> list[LesionResult]:
        """Discs with enough sites, bright and dark together."""
        return [each for each in self.lesions if each.polarity == "both" and each.enough_sites]

    @property
    def by_tissue(self) -> list[Sample]:
        """Every shape in every tissue, with or without figures."""
        found = [each for each in (*self.lesions, *self.fine_lesions) if each.polarity == "both"]
        rows = (*found, *self.unmeasured)
        return sorted(rows, key=lambda each: (each.kind, each.view != "slice", each.where))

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
    order = sorted(groups, key=lambda g: (g.kind, g.view != "slice", g.view, g.tissue, g.place))
    counts = {g: sum(len(e.shifts) for t in trials for e in t.responses.get(g, ())) for g in order}
    pools = {group: _pool(group, trials) for group in order if counts[group] >= LEAST_SITES}
    results = [result for group, pool in pools.items() for result in _results(group, pool, seed)]
    if not any(counts.values()):
        raise UsageError("the slices hold too little uniform tissue; give more, or raise --rounds")
    measured = [each.measurements for each in slices]
    return Validation(
        slices=len(slices),
        lossy_slices=sum(trial.lossy for trial in slices),
        ratio=sum(t.raw_bytes for t in slices) / sum(t.stored_bytes for t in slices),
        dense_tissue_rms=measurements.rms_error(measured, measurements.DENSE_TISSUE_HU),
        resampled="slices" if len(slices) >= _ENOUGH_SLICES else "sites",
        lesions=tuple(each for each in results if each.shape == "disc"),
        blood_rms=measurements.rms_error(measured, measurements.BLOOD_HU),
        predicted=min(filter(None, (trial.predicted for trial in slices)), default=None),
        regions=measurements.region_results(measured),
        lung_under_950=measurements.lung_result(measured),
        fine_lesions=tuple(each for each in results if each.shape != "disc"),
        shapes=tuple(_shape_results(pools, seed)),
        unmeasured=tuple(Sample(*_sample(g, counts[g])) for g in order if g not in pools),
    )


class _Pool(NamedTuple):
    """One group's sites from all the trials."""

    found: list[Responses]
    scores: Scores
    #: The number of each site's trial.
    slices: NDArray[np.int64]


def _pool(group: Group, trials: Sequence[Trial]) -> _Pool:
    numbered = [(n, each) for n, t in enumerate(trials) for each in t.responses.get(group, ())]
    found = [each for _, each in numbered]
    slices = np.concatenate([np.full(len(each.shifts), n) for n, each in numbered])
    return _Pool(found, np.concatenate([each.scores for each in found], axis=2), slices)


def _sample(group: Group, sites: int) -> tuple[str, str, str, str, str, int, bool]:
    return *group[:3], str(group.size), group.shape, sites, sites >= ENOUGH_SITES


def _observed(scores: Scores) -> dict[str, Scores]:
    hotelling = np.array([channelised_hotelling(*each) for each in scores[..., 1:]])
    return {"simple": scores[..., 0], "hotelling": hotelling}


def _results(group: Group, pool: _Pool, seed: int) -> Iterator[LesionResult]:
    found, units = pool.found, _units(pool.slices)
    contrasts = np.concatenate([each.contrasts for each in found])
    shifts = np.concatenate([each.shifts for each in found])
    polarities = {"both": contrasts != 0, "bright": contrasts > 0, "dark": contrasts < 0}
    for polarity, chosen in polarities.items():
        if polarity != "both" and chosen.sum() < ENOUGH_SITES:
            continue
        weights, seen = _resamples(units[chosen], seed), _observed(pool.scores[:, :, chosen])
        before, after = (weights @ (present - absent) for absent, present in seen["simple"])
        yield LesionResult(
            *_sample(group, int(chosen.sum())),
            radius=round(float(np.mean([each.radius for each in found]))),
            diameter=float(np.mean([each.diameter for each in found])),
            contrast=float(np.abs(contrasts[chosen]).mean()),
            polarity=polarity,
            observers={name: _detectability(each, weights) for name, each in seen.items()},
            contrast_kept=_estimate(after / before),
            bias=_estimate(weights @ shifts[chosen]),
            scatter=float(shifts[chosen].std()),
            blur=float(np.mean([each.blur for each in found])),
        )


def _shape_results(pools: dict[Group, _Pool], seed: int) -> Iterator[ShapeResult]:
    """Tissues are resampled together, since those of one slice share its setting."""
    together: dict[Group, list[_Pool]] = {}
    for group in sorted(pools, key=lambda group: (group.kind, group.place)):
        if group.view == "slice":
            together.setdefault(group._replace(tissue="all"), []).append(pools[group])
    for group, tissues in together.items():
        weights = _resamples(_units(np.concatenate([each.slices for each in tissues])), seed)
        ends = np.cumsum([len(each.slices) for each in tissues])
        kept = {name: np.zeros(len(weights)) for name in OBSERVERS}
        for pool, part in zip(tissues, np.split(weights, ends[:-1], axis=1), strict=True):
            share = part.sum(axis=1)
            drawn = share > 0
            within = part[drawn] / share[drawn, None]
            for name, scores in _observed(pool.scores).items():
                before, after = (d_prime(absent, present, within) for absent, present in scores)
                kept[name][drawn] += share[drawn] * after / before
        yield ShapeResult(
            *_sample(group, int(ends[-1])),
            blur=float(np.mean([each.blur for pool in tissues for each in pool.found])),
            d_prime_kept={name: _estimate(each) for name, each in kept.items()},
        )


def _units(slices: NDArray[np.int64]) -> NDArray[np.int64]:
    return slices if len(np.unique(slices)) >= _ENOUGH_SLICES else np.arange(len(slices))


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
