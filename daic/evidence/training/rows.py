"""Measures rated images, which gives the rows that a model is fitted on."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from daic import registry
from daic.backends import View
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


def network_inputs(names: Sequence[str]) -> tuple[Input, ...]:
    inputs = []
    for name in dict.fromkeys(registry.check_name(registry.METRICS, name) for name in names):
        metric = registry.metric(name)
        inputs.append(
            Input(name=name, higher_is_better=metric.higher_is_better, ideal=metric.ideal)
        )
    return tuple(inputs)


def measure(ratings: Ratings, metrics: Sequence[str]) -> list[Row]:
    """Leaves out images that show too little for a verdict, or that compression did not change.

    A fitted score has no weights yet, so its factors are measured in its place.
    """
    parts = (getattr(registry.metric(name), "factors", (name,)) for name in metrics)
    names = [name for part in parts for name in part]
    by_reference: dict[Path, list[RatedImage]] = defaultdict(list)
    for image in ratings.compressed:
        by_reference[image.reference].append(image)
    rows = []
    for path, images in by_reference.items():
        reference = View.of(read_picture(path))
        if reference.visible.sum() < MIN_VISIBLE:
            continue
        measurer = Measurer(reference, names)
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
    if not rows:
        raise ModelError(f"no image in {ratings.path} differs visibly from its reference")
    return sorted(rows, key=lambda row: row.image)


def check_measured(rows: Sequence[Row], inputs: Sequence[Input]) -> None:
    for each in inputs:
        if any(each.name not in row.metrics for row in rows):
            raise ModelError(
                f"some rows hold no {each.name}: an earlier model keeps only its own metrics, and "
                "a fitted score needs enough readers' scores; choose other metrics"
            )
