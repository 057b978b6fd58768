"""Measures rated images, which gives the rows that a model is fitted on."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from daic import registry
from daic.backends import View
from daic.batch.executors import cores
from daic.errors import ModelError
from daic.evidence.pictures import read_picture
from daic.evidence.training.fitting import rounded
from daic.evidence.training.ratings import RatedImage, Ratings
from daic.model.network import Input, Row
from daic.search.judging import MIN_VISIBLE
from daic.search.measuring import Measurer

DEFAULT_METRICS = ("gmw_gdsim", "epm", "mssim")
#: Single-precision sums differ between processors from about the seventh digit.
_DIGITS = 5
#: Takes items, their number and a label, and gives the items back.
Progress = Callable[[Iterable[Any], int, str], Iterable[Any]]


def unseen(items: Iterable[Any], total: int, label: str) -> Iterable[Any]:
    return items


def network_inputs(names: Sequence[str]) -> tuple[Input, ...]:
    inputs = []
    for name in dict.fromkeys(registry.check_name(registry.METRICS, name) for name in names):
        metric = registry.metric(name)
        inputs.append(
            Input(name=name, higher_is_better=metric.higher_is_better, ideal=metric.ideal)
        )
    return tuple(inputs)


def measure(ratings: Ratings, metrics: Sequence[str], progress: Progress = unseen) -> list[Row]:
    """Leaves out images that show too little for a verdict, or that compression did not change.

    A fitted score has no weights yet, so its factors are measured in its place.
    """
    parts = (getattr(registry.metric(name), "factors", (name,)) for name in metrics)
    names = [name for part in parts for name in part]
    by_reference: dict[Path, list[RatedImage]] = defaultdict(list)
    for image in ratings.compressed:
        by_reference[image.reference].append(image)
    # Nothing asks another package's metric to bear threads.
    ours = all(type(registry.metric(name)).__module__.startswith("daic_plugins.") for name in names)
    with ThreadPoolExecutor(cores() if ours else 1) as threads:
        found = threads.map(partial(_rows_of, names), by_reference.values())
        rows = [row for each in progress(found, len(by_reference), "Measuring") for row in each]
    if not rows:
        raise ModelError(f"no image in {ratings.path} differs visibly from its reference")
    return sorted(rows, key=lambda row: row.image)


def _rows_of(names: Sequence[str], images: Sequence[RatedImage]) -> list[Row]:
    """Of images that share a reference."""
    reference = View.of(read_picture(path := images[0].reference))
    if reference.visible.sum() < MIN_VISIBLE:
        return []
    measurer, rows = Measurer(reference, names), []
    for image in images:
        pixels = read_picture(image.path)
        if pixels.shape != reference.pixels.shape:
            raise ModelError(f"{image.path} and its reference {path} differ in size")
        if image.label and (pixels != reference.pixels).any():
            rows.append(
                Row(
                    image=image.path.name,
                    slice=image.slice,
                    patient=image.patient,
                    window=image.window,
                    network=registry.lossy_codec(image.codec).network,
                    metrics={k: rounded(v, _DIGITS) for k, v in measurer(pixels).items()},
                    score=None if image.score is None else rounded(image.score, _DIGITS),
                    label=image.label,
                )
            )
    return rows


def check_measured(rows: Sequence[Row], inputs: Sequence[Input]) -> None:
    for each in inputs:
        if any(each.name not in row.metrics for row in rows):
            raise ModelError(
                f"some rows hold no {each.name}: an earlier model keeps only its own metrics, and "
                "a fitted score needs enough readers' scores; choose other metrics"
            )
