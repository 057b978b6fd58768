"""Whole exports under the noise judge: the size of their files, and the d′ that each series keeps.

Each series is compared with plain JPEG 2000 at the one ratio that gives it the same size.
"""

import json
import subprocess
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pydicom import uid

import daic
from benchmarks.lesions import fixed_jpeg2000
from benchmarks.measuring import DAIC, DATA, PLOTS, show
from daic.batch import executors
from daic.batch.executors import Engine
from daic.batch.walking import files
from daic.dicom.expansion import expand
from daic.evidence.lesions.analysis import LesionResult, Validation, analyse
from daic.evidence.lesions.planning import kind_of
from daic.evidence.lesions.shapes import SHAPES
from daic.evidence.lesions.trials import Compress, has_tissue, in_order, trial, under
from daic.evidence.sampling import judged, sample
from daic.reports.plots import COLOURS, plot_png

_PRESETS = ("lossless", "archive", "compact")
_TUNED_ON = (
    *("body/chest-ct-lung", "body/chest-ct-soft", "body/abdomen-ct", "body/liver-mr"),
    *("other/chest-ct", "other/brain-mr", "other/radiograph"),
)
#: Lesions go into about this many pixels of each series, in this many rounds.
_PIXELS, _ROUNDS = 8 * 512 * 512, 6
_MOST_SLICES = 24


@dataclass(frozen=True)
class _Kept:
    """Shares of d′. Every tissue with a figure counts, however few its sites."""

    tissue: float
    shape: float
    hotelling: float


def run(folder: Path) -> None:
    """On exports that no constant was fitted to. Redraws the plot."""
    kept = _measure(sorted((DATA / "studies").iterdir()), folder)
    (PLOTS / "exports.png").write_bytes(plot_png(partial(_draw, kept), 8, 3.2))


def run_tuned(folder: Path) -> None:
    _measure([DATA / name for name in _TUNED_ON], folder)


def _measure(exports: Sequence[Path], folder: Path) -> dict[str, list[_Kept]]:
    sizes, series = {}, {}
    for export in exports:
        plain = _as_exported(export, folder / export.name / "in")
        lossy = {name: _compress(plain, name) for name in _PRESETS}["archive"]
        sizes[export.name] = [_bytes(plain.with_name(name)) for name in ("in", *_PRESETS)]
        for number, paths in enumerate(lossy, 1):
            series[export.name + f" {number}" * (len(lossy) > 1)] = paths
    sizes["all"] = [sum(each) for each in zip(*sizes.values(), strict=True)]
    rows = [
        [name, f"{raw / 1e6:.0f}", *(f"{raw / each:.1f}:1" for each in stored)]
        for name, (raw, *stored) in sizes.items()
    ]
    show("Whole files", [["", "MB", *_PRESETS], *rows])
    with executors.local() as engine:
        kept = {name: _three_ways(paths, engine) for name, paths in series.items()}
    rows = [
        [name, *(f"{k.tissue:.3f} {k.shape:.3f} {k.hotelling:.3f}" for k in found)]
        for name, found in kept.items()
    ]
    title = "d′ kept: in the worst tissue, by the worst shape, and that by the Hotelling observer"
    show(title, [["", "archive", "a fixed ratio", "compact"], *rows])
    return kept


def _as_exported(export: Path, target: Path) -> Path:
    target.mkdir(parents=True)
    for number, path in enumerate(files([export])):
        with path.open("rb") as file, (target / f"{number}.dcm").open("wb") as plain:
            expand(file, plain, uid.ExplicitVRLittleEndian)
    return target


def _compress(plain: Path, preset: str) -> list[list[Path]]:
    """Returns the inputs of each series that became lossy."""
    command = [*DAIC, "compress", plain, "-o", plain.with_name(preset), "--policy", preset]
    done = subprocess.run([*map(str, command), "--json"], check=True, capture_output=True)
    lossy = defaultdict(list)
    for record in map(json.loads, done.stdout.splitlines()):
        if record["action"] == "lossy":
            lossy[record["series_uid"]].append(plain / record["source"])
    return [sorted(lossy[series]) for series in sorted(lossy)]


def _bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.glob("*.dcm"))


def _three_ways(paths: Sequence[Path], engine: Engine) -> list[_Kept]:
    archive = _validate(paths, "archive", None, engine)
    fixed = _validate(paths, "archive", partial(fixed_jpeg2000, archive.ratio), engine)
    return [_worst(each) for each in (archive, fixed, _validate(paths, "compact", None, engine))]


def _validate(
    paths: Sequence[Path], preset: str, coder: Compress | None, engine: Engine
) -> Validation:
    slices = sample(paths, daic.Policy.load(preset), _MOST_SLICES, 0, judged, has_tissue)
    count = max(_PIXELS // slices[0].frame.pixels.size, 1)
    rounds = _ROUNDS if count > 1 else 1
    calls = [
        partial(
            trial,
            each.frame,
            coder or under(each.policy, each.noise),
            kind_of(each),
            rounds,
            (0, number),
            shapes=SHAPES,
        )
        for number, each in enumerate(slices[:count])
    ]
    return analyse(list(in_order(calls, engine)))


def _worst(found: Validation) -> _Kept:
    results = [each for each in (*found.lesions, *found.fine_lesions) if each.polarity == "both"]
    tissues, shapes = defaultdict(list), defaultdict(list)
    for each in results:
        tissues[each.tissue].append(each)
        shapes[each.shape].append(each)
    return _Kept(
        _least(tissues.values(), "simple"),
        _least(shapes.values(), "simple"),
        _least(shapes.values(), "hotelling"),
    )


def _least(groups: Iterable[list[LesionResult]], observer: str) -> float:
    return min(
        float(
            np.average(
                [each.observers[observer].d_prime_kept.value for each in group],
                weights=[each.sites for each in group],
            )
        )
        for group in groups
    )


def _draw(kept: dict[str, list[_Kept]], figure: Figure) -> None:
    tissue, shape = figure.subplots(1, 2, sharey=True)
    ways = (("daic, archive", "o", 5), ("a fixed ratio, at the same size", "x", 1))
    for axes, worst in ((tissue, "tissue"), (shape, "shape")):
        for index, (label, marker, colour) in enumerate(ways):
            shares = [getattr(each[index], worst) for each in kept.values()]
            named = label if axes is tissue else None
            axes.plot(shares, list(kept), marker, color=COLOURS[colour], label=named)
        axes.axvline(1, color=COLOURS[0])
        axes.set(xlabel=f"d′ kept, for the worst {worst}", ylim=(len(kept) - 0.4, -0.6))
        axes.grid(alpha=0.25)
    figure.legend(loc="outside upper center", ncols=2)
