"""Compresses a slice with and without inserted lesions, and keeps what the observers need."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from daic import registry
from daic.backends import Frame
from daic.batch.executors import Engine
from daic.evidence.lesions.blur import estimate_blur
from daic.evidence.lesions.insertion import (
    BLUR,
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
from daic.evidence.lesions.observers import matched_templates, templates
from daic.evidence.lesions.shapes import ROOM, SHAPES, Shape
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
    size: Size | Shape

    @property
    def shape(self) -> str:
        return self.size.name if isinstance(self.size, Shape) else "disc"

    @property
    def place(self) -> tuple[int, float]:
        """Discs by their size, and then the other shapes."""
        size = self.size
        return (1, SHAPES.index(size)) if isinstance(size, Shape) else (0, size.value)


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
    #: σ, in pixels.
    blur: float


@dataclass(frozen=True, eq=False)
class Trial:
    #: A tissue that is present and has no room for a lesion has an empty list.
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
    shapes: Sequence[Shape] = (),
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
    if shapes:
        for tissue, shape, each in _fine(frame, coded, compress, tissues, shapes, rounds, rng):
            found[Group(kind, tissue, "slice", shape)].append(each)
    seen = {*tissues.present(), *(group.tissue for group in found)}
    tried: list[Size | Shape] = [*sizes, *shapes]
    for tissue, lesions in product(sorted(seen), tried):
        found.setdefault(Group(kind, tissue, "slice", lesions), [])
    return Trial(dict(found), frame.pixels.nbytes, coded.size, lossy, coded.predicted, measured)


def _fine(
    frame: Frame,
    coded: Coded,
    compress: Compress,
    tissues: Tissues,
    shapes: Sequence[Shape],
    rounds: int,
    rng: np.random.Generator,
) -> Iterator[tuple[str, Shape, Responses]]:
    """Lines and points. All of them share one compression in each round."""
    original, uniform = frame.rescale(), tissues.uniform(ROOM)
    blur, names = estimate_blur(original, uniform >= 0), list(tissues.ranges)
    # A random start gives every shape and angle its share, even with one round or few sites.
    first = int(rng.integers(len(shapes) * max(len(shape.angles) or 1 for shape in shapes)))
    for turn in range(first, first + rounds if uniform.max() >= 0 else 0):
        sites = choose_sites(uniform >= 0, ROOM, rng)
        which, tissue = (np.arange(len(sites)) + turn) % len(shapes), uniform[tuple(sites.T)]
        profiles = np.array([shape.profile(blur, turn) for shape in shapes])
        observers = [matched_templates(shape, blur, turn) for shape in shapes]
        faintest = np.array(
            [_faint(o[..., 0], p) for o, p in zip(observers, profiles, strict=True)]
        )
        contrasts = (
            rng.choice([-1, 1], len(sites)) * faintest[which] * tissues.noise[tuple(sites.T)]
        )
        diseased = insert(frame, profiles[which], sites, contrasts, rng)
        images = ((original, diseased.rescale()), (coded.decoded, compress(diseased).decoded))
        values = np.array([[patches(each, ROOM, sites) for each in pair] for pair in images])
        for index, n in np.unique(np.c_[tissue, which], axis=0):
            chosen, length = (tissue == index) & (which == n), shapes[n].length
            scores, shifts, examples = _observe(
                values[:, :, chosen], contrasts[chosen], observers[n], profiles[n] >= 0.5
            )
            extent = length / 2, length * pixel_mm(frame)
            found = Responses(scores, contrasts[chosen], shifts, *extent, examples, blur)
            yield names[index], shapes[n], found


def faint(lesion: Lesion) -> float:
    """The contrast for each unit of noise."""
    return _faint(templates(lesion.distance, lesion.radius)[..., 0], lesion.profile)


def _faint(simple: Grid, profile: Grid) -> float:
    return float(_FAINT * np.linalg.norm(simple) / (simple * profile).sum())


def respond(
    values: Values, contrasts: Grid, lesion: Lesion, mm: float, distance: Grid | None = None
) -> Responses:
    """`values` are patches, indexed as scores are. `distance` is for pixels that are not square."""
    distance = lesion.distance if distance is None else distance
    observers, inside = templates(distance, lesion.radius), distance <= lesion.radius
    scores, shifts, examples = _observe(values, contrasts, observers, inside)
    extent = lesion.radius, 2 * lesion.radius * mm
    return Responses(scores, contrasts, shifts, *extent, examples, 0 if lesion.sharp else BLUR)


def _observe(
    values: Values, contrasts: Grid, observers: Grid, inside: NDArray[np.bool_]
) -> tuple[Grid, Grid, Grid]:
    """Scores, shifts and examples, as `Responses` holds them."""
    shifts = (values[1, 1] - values[0, 1])[:, inside].mean(axis=1)
    centred = values - values[0, 0].mean(axis=(1, 2), keepdims=True)
    scaled = centred / contrasts[:, None, None]
    examples = np.stack([scaled[:, 1, 0], scaled[:, 1].mean(axis=1)], axis=1)
    return np.tensordot(scaled, observers, 2), shifts, examples
