"""What programs measure in an image, before and after compression."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from daic.backends import Frame
from daic.evidence.lesions.insertion import Grid, Size, choose_sites, patches
from daic.evidence.lesions.tissues import Tissues, lungs
from daic.search.noise.rule import Kind
from daic.search.views import Values

REGION = Size(8)
EMPHYSEMA_HU = -950
#: Acute blood, and above it contrast and calcium, where the brain window shows nothing.
BLOOD_HU, DENSE_TISSUE_HU = (50, 90), (80, 300)


@dataclass(frozen=True, eq=False)
class Measurements:
    """Of one slice."""

    #: By kind and tissue. Indexed by: original or compressed; mean or deviation; region.
    regions: dict[tuple[Kind, str], Grid] = field(default_factory=dict)
    #: Pixels of lung: all, those under the threshold before, and after.
    lung: tuple[int, int, int] = (0, 0, 0)
    #: By range of HU: the sum of squared errors, and the number of pixels.
    errors: dict[tuple[int, int], tuple[float, int]] = field(default_factory=dict)


@dataclass(frozen=True)
class RegionResult:
    """Averages over round regions of uniform tissue, in modality values."""

    kind: Kind
    tissue: str
    regions: int
    mean: float
    mean_change: float
    largest_mean_change: float
    deviation_original: float
    deviation_compressed: float


@dataclass(frozen=True)
class LungResult:
    """The share of lung that is under −950 HU, as densitometry for emphysema takes it."""

    original: float
    compressed: float


def measure(
    frame: Frame, decoded: Values, kind: Kind, tissues: Tissues, rng: np.random.Generator
) -> Measurements:
    original, region = frame.rescale(), REGION.on(frame)
    uniform, regions = tissues.uniform(region), {}
    for index, tissue in enumerate(tissues.ranges):
        if len(sites := choose_sites(uniform == index, region, rng)):
            inside = region.distance <= region.radius
            both = np.array(
                [patches(each, region, sites)[:, inside] for each in (original, decoded)]
            )
            regions[kind, tissue] = np.stack([both.mean(axis=2), both.std(axis=2)], axis=1)
    errors, lung = {}, (0, 0, 0)
    for low, high in (BLOOD_HU, DENSE_TISSUE_HU) if frame.hounsfield else ():
        found = (decoded - original)[(original >= low) & (original <= high)]
        errors[low, high] = float(np.square(found, dtype=np.float64).sum()), found.size
    if (mask := lungs(frame)) is not None:
        before, after = (int((each[mask] < EMPHYSEMA_HU).sum()) for each in (original, decoded))
        lung = int(mask.sum()), before, after
    return Measurements(regions, lung, errors)


def region_results(slices: Sequence[Measurements]) -> tuple[RegionResult, ...]:
    groups = defaultdict(list)
    for each in slices:
        for key, found in each.regions.items():
            groups[key].append(found)
    results = []
    for key in sorted(groups):
        (means, before), (moved, after) = np.concatenate(groups[key], axis=2)
        changes = moved - means
        figures = (means.mean(), changes.mean(), np.abs(changes).max(), before.mean(), after.mean())
        results.append(RegionResult(*key, len(means), *map(float, figures)))
    return tuple(results)


def lung_result(slices: Sequence[Measurements]) -> LungResult | None:
    pixels, before, after = (sum(each.lung[n] for each in slices) for n in range(3))
    return LungResult(before / pixels, after / pixels) if pixels else None


def rms_error(slices: Sequence[Measurements], hu: tuple[int, int]) -> float | None:
    squares, pixels = (sum(each.errors.get(hu, (0, 0))[n] for each in slices) for n in range(2))
    return float(np.sqrt(squares / pixels)) if pixels else None
