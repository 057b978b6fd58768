"""Lesions in a run of thin slices, as a thick slab and a reformat show them.

Each slice is compressed alone. An error that all of them share would not average out as noise does.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from daic.backends import Frame
from daic.dicom.frames import Image
from daic.dicom.reading import open_source, parsing
from daic.dicom.values import frame_macros, numbers, text
from daic.errors import ImageError
from daic.evidence.lesions.insertion import Lesion, Size, choose_sites, insert, patches, pixel_mm
from daic.evidence.lesions.tissues import Tissues
from daic.evidence.lesions.trials import Compress, Group, Trial, faint, respond
from daic.pipeline.scope import coverage
from daic.search.noise.rule import Kind

SIZE = Size(7)
#: In millimetres: the furthest apart that slices count as thin, and the least that a slab spans.
THIN_MM, SLAB_MM = 3.0, 5.0
_CLOSEST_MM = 0.4
_MOST_NEIGHBOURS = 3000


@dataclass(frozen=True, eq=False)
class Run:
    """An odd number of consecutive slices."""

    frames: Sequence[Frame]
    apart_mm: float


def runs_beside(path: Path, most: int) -> list[Run]:
    """Evenly spaced runs of the series of this file, from the files in its folder."""
    series = next((each[0] for each in _places(path)), None)
    files = islice(sorted(path.parent.iterdir()), _MOST_NEIGHBOURS)
    places = sorted(each[1:] for file in files for each in _places(file) if each[0] == series)
    gaps = np.diff([place[0] for place in places])
    apart = float(np.median(gaps)) if len(gaps) else 0
    if not _CLOSEST_MM <= apart <= THIN_MM + 0.01:
        return []
    length = 2 * math.ceil((SIZE.value / 2 + 1) / apart) + 1
    starts = range(0, len(places) - length + 1, length)
    even = [at for at in starts if np.allclose(gaps[at : at + length - 1], apart, rtol=0.05)]
    chosen = even[:: max(len(even) // most, 1)][:most]
    found = (Run([_frame(*each[1:]) for each in places[at : at + length]], apart) for at in chosen)
    return [run for run in found if len({each.pixels.shape for each in run.frames}) == 1]


def _places(path: Path) -> Iterator[tuple[str, float, Path, int]]:
    """Each frame's series, and how far along its normal it lies."""
    try:
        with path.open("rb") as file, open_source(file) as source, parsing():
            header, count = source.header, Image(source).layout.frames
            keywords = ("PlaneOrientationSequence", "PlanePositionSequence")
            for index, (plane, place) in enumerate(
                zip(*(frame_macros(header, each, count) for each in keywords), strict=True)
            ):
                axes = numbers(plane, "ImageOrientationPatient")
                along = np.dot(np.cross(axes[:3], axes[3:]), numbers(place, "ImagePositionPatient"))
                yield text(header, "SeriesInstanceUID"), float(along), path, index
    except (ImageError, OSError):
        return


def _frame(path: Path, index: int) -> Frame:
    with path.open("rb") as file, open_source(file) as source:
        return next(islice(coverage.spaced_frames(Image(source)), index, None))


def volume_trial(
    run: Run, compress: Compress, kind: Kind, rounds: int, seed: tuple[int, int]
) -> Trial:
    rng, middle = np.random.default_rng(seed), len(run.frames) // 2
    centre = run.frames[middle]
    lesion, mm, tissues = SIZE.on(centre), pixel_mm(centre), Tissues(centre, kind)
    heights = (np.arange(len(run.frames)) - middle) * run.apart_mm / mm
    slab = np.abs(heights) <= math.ceil((SLAB_MM / run.apart_mm - 1) / 2) * run.apart_mm / mm + 1e-6
    across = np.hypot(heights[:, None], lesion.distance[lesion.reach])
    uniform = tissues.uniform(lesion)
    for neighbour in (run.frames[0], run.frames[-1]):
        uniform[Tissues(neighbour, kind).uniform(Lesion(0)) != uniform] = -1
    healthy = [(each.rescale(), compress(each).decoded) for each in run.frames]
    found = defaultdict(list)
    for _ in range(rounds if uniform.max() >= 0 else 0):
        sites = choose_sites(uniform >= 0, lesion, rng)
        noise = tissues.noise[tuple(sites.T)]
        contrasts = rng.choice([-1, 1], len(sites)) * faint(lesion) * noise.astype(np.float64)
        cubes = []
        for frame, height, without in zip(run.frames, heights, healthy, strict=True):
            with_lesions = without
            if abs(height) < lesion.radius:
                cut = Lesion(math.sqrt(lesion.radius**2 - height**2))
                diseased = insert(frame, cut.profile, sites, contrasts, rng)
                with_lesions = diseased.rescale(), compress(diseased).decoded
            pairs = zip(without, with_lesions, strict=True)
            cubes.append([[patches(each, lesion, sites) for each in pair] for pair in pairs])
        values = np.moveaxis(np.array(cubes), 0, 3)
        views = {
            "slab": (values[:, :, :, slab].mean(axis=3), None),
            "reformat": (values[:, :, :, :, lesion.reach], across),
        }
        for view, (shown, distance) in views.items():
            group = Group(kind, "all", view, SIZE)
            found[group].append(respond(shown, contrasts, lesion, mm, distance))
    return Trial(dict(found))
