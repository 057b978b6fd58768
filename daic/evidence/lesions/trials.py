"""Compresses a slice with and without inserted lesions, and keeps what the observers need."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from daic import registry
from daic.backends import Frame
from daic.batch.executors import Engine
from daic.evidence.lesions.insertion import (
    SIZES,
    Grid,
    Lesion,
    Size,
    choose_sites,
    insert,
    patches,
    pixel_mm,
)
from daic.evidence.lesions.measurements import Measurements, measure
from daic.evidence.lesions.observers import templates
from daic.evidence.lesions.tissues import Tissues
from daic.policy.schema import Policy
from daic.runtime.isolation import Workers
from daic.search.noise.rule import Kind, NoiseRule
from daic.search.optimiser import search_all
from daic.search.views import Values

T = TypeVar("T")

#: The contrast is set so that the simple observer would have this d′ if the noise were white.
_FAINT = 2.5
#: A slice with room for fewer sites than this gets twice the rounds.
_SCARCE = 10
_TIMEOUT = 3600


class Coded(NamedTuple):
    #: In modality values.
    decoded: Values
    size: int
    #: The share of d′ that the noise judge says is kept, if it was the judge.
    predicted: float | None = None


Compress = Callable[[Frame], Coded]


class Group(NamedTuple):
    """Sites that are analysed together."""

    kind: Kind
    tissue: str
    #: `slice`, `slab` or `reformat`.
    view: str
    size: Size


@dataclass(frozen=True, eq=False)
class Responses:
    """Some sites of one group in one slice."""

    #: In units of the contrast, so that dark lesions count as bright ones. Indexed by: original or
    #: compressed; absent or present; site; template.
    scores: Grid
    #: In modality values; negative for a dark lesion.
    contrasts: Grid
    #: Of the mean over each lesion, compressed less original.
    shifts: Grid
    #: In pixels, and in millimetres.
    radius: float
    diameter: float
    #: Original and compressed: the first site's patch and the mean of all, scaled as scores are.
    examples: Grid


@dataclass(frozen=True, eq=False)
class Trial:
    responses: dict[Group, list[Responses]]
    raw_bytes: int = 0
    stored_bytes: int = 0
    lossy: bool = False
    predicted: float | None = None
    measurements: Measurements = field(default_factory=Measurements)


def under(policy: Policy, noise: NoiseRule | None = None) -> Compress:
    return partial(_compress, policy, noise)


def _compress(policy: Policy, noise: NoiseRule | None, frame: Frame) -> Coded:
    if best := search_all(frame, policy, noise).best:
        found = best.assessment.noise
        return Coded(best.decoded.rescale(), len(best.data), found.detectability if found else None)
    with registry.blame(registry.CODECS, policy.lossless_name):
        exact = registry.lossless_codec(policy.lossless_name).encode(frame)
    return Coded(frame.rescale(), len(exact))


def has_tissue(frame: Frame) -> bool:
    lesion = Lesion(2)
    return bool(
        (Tissues(frame, "ct" if frame.hounsfield else "mr").uniform(lesion) >= 0).sum() > 200
    )


def in_order(calls: Sequence[Callable[[], T]], engine: Engine) -> Iterator[T]:
    early: dict[int, T] = {}
    finished = engine.map(_in_worker, enumerate(calls))
    for index in range(len(calls)):
        while index not in early:
            task, future = next(finished)
            early[task[0]] = future.result()
        yield early.pop(index)


def _in_worker(task: tuple[int, Callable[[], T]], workers: Workers) -> T:
    return workers.call(task[1], timeout=_TIMEOUT)


def trial(
    frame: Frame,
    compress: Compress,
    kind: Kind,
    rounds: int,
    seed: tuple[int, int],
    sizes: Sequence[Size] = SIZES,
) -> Trial:
    rng, original, tissues = np.random.default_rng(seed), frame.rescale(), Tissues(frame, kind)
    coded, found = compress(frame), defaultdict(list)
    for size in sizes:
        lesion = size.on(frame)
        uniform = tissues.uniform(lesion)
        scarce = np.count_nonzero(uniform >= 0) < _SCARCE * lesion.profile.size
        for _ in range(rounds * (1 + scarce) if uniform.max() >= 0 else 0):
            sites = choose_sites(uniform >= 0, lesion, rng)
            noise = tissues.noise[tuple(sites.T)].astype(np.float64)
            contrasts = rng.choice([-1, 1], len(sites)) * (
                size.sharp_contrast or faint(lesion) * noise
            )
            diseased = insert(frame, lesion.profile, sites, contrasts, rng)
            images = ((original, diseased.rescale()), (coded.decoded, compress(diseased).decoded))
            values = np.array([[patches(each, lesion, sites) for each in pair] for pair in images])
            for index, tissue in enumerate(tissues.ranges):
                if (chosen := uniform[tuple(sites.T)] == index).any():
                    found[Group(kind, tissue, "slice", size)].append(
                        respond(values[:, :, chosen], contrasts[chosen], lesion, pixel_mm(frame))
                    )
    lossy = not np.array_equal(coded.decoded, original)
    measured = measure(frame, coded.decoded, kind, tissues, rng)
    return Trial(dict(found), frame.pixels.nbytes, coded.size, lossy, coded.predicted, measured)


def faint(lesion: Lesion) -> float:
    """The contrast for each unit of noise."""
    simple = templates(lesion.distance, lesion.radius)[..., 0]
    return float(_FAINT * np.linalg.norm(simple) / (simple * lesion.profile).sum())


def respond(
    values: Values, contrasts: Grid, lesion: Lesion, mm: float, distance: Grid | None = None
) -> Responses:
    """`values` are patches, indexed as scores are. `distance` is for pixels that are not square."""
    distance = lesion.distance if distance is None else distance
    shifts = (values[1, 1] - values[0, 1])[:, distance <= lesion.radius].mean(axis=1)
    centred = values - values[0, 0].mean(axis=(1, 2), keepdims=True)
    scaled = centred / contrasts[:, None, None]
    examples = np.stack([scaled[:, 1, 0], scaled[:, 1].mean(axis=1)], axis=1)
    scores = np.tensordot(scaled, templates(distance, lesion.radius), 2)
    return Responses(scores, contrasts, shifts, lesion.radius, 2 * lesion.radius * mm, examples)
