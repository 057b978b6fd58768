"""The ratio that daic gives each series, and each slice of one. Redraws the README's picture."""

from functools import partial
from pathlib import Path

import pydicom
from matplotlib.figure import Figure
from pydicom.pixels import apply_modality_lut

import daic
from benchmarks.lesions import fixed_jpeg2000
from benchmarks.measuring import PLOTS, SCANS, show
from daic.backends import Frame
from daic.reports.plots import COLOURS, plot_png

_FIXED = 15
_POLICIES = {
    "default": daic.Policy(),
    "--no-tissue-aware": daic.Policy(tissue_aware=False),
    "cautious": daic.Policy.load("cautious"),
    "lossless": daic.Policy.load("lossless"),
}


def run(folder: Path) -> None:
    rows, ratios = [["", "slices", "lossy", *_POLICIES]], {}
    for scanner in sorted(SCANS.glob("*/")):
        series = _read(scanner)
        found = {
            name: [result.decision for result in daic.recompress_series(series, policy)]
            for name, policy in _POLICIES.items()
        }
        raw = sum(dataset.pixel_array.nbytes for dataset in series)
        whole = (raw / sum(each.pixel_bytes for each in done) for done in found.values())
        lossy = sum(each.action == "lossy" for each in found["default"])
        rows.append([scanner.name, str(len(series)), str(lossy), *(f"{r:.2f}:1" for r in whole)])
        ratios[scanner.name] = {name: [each.ratio for each in done] for name, done in found.items()}
    show("Whole series as JPEG 2000, against raw pixels", rows)
    accepted = [_fixed_is_accepted(dataset) for dataset in _read(SCANS / "ge")]
    (PLOTS / "slices.png").write_bytes(plot_png(partial(_draw, ratios["ge"], accepted), 8, 2.6))


def _read(folder: Path) -> list[pydicom.Dataset]:
    return [pydicom.dcmread(path) for path in sorted(folder.iterdir())]


def _fixed_is_accepted(dataset: pydicom.Dataset) -> bool:
    values = apply_modality_lut(dataset.pixel_array, dataset).astype("int16")
    return daic.assess(values, fixed_jpeg2000(_FIXED, Frame(values, 16))[0]).accepted


def _draw(ratios: dict[str, list[float]], accepted: list[bool], figure: Figure) -> None:
    axes, numbers = figure.subplots(), range(1, len(accepted) + 1)
    axes.bar(numbers, ratios["default"], color=COLOURS[5], label="daic: each one accepted")
    axes.bar(numbers, ratios["lossless"], 0.4, color=COLOURS[0], label="lossless")
    for verdict, style, word in ((False, "x", "refused"), (True, "o", "accepted")):
        at = [n for n, each in zip(numbers, accepted, strict=True) if each == verdict]
        label = f"a fixed {_FIXED}:1: {len(at)} {word}"
        axes.plot(at, [_FIXED] * len(at), style, color=COLOURS[1], label=label)
    axes.set(xlabel="slice of one head CT, from skull base to vertex", ylabel="compression ratio")
    axes.legend(loc="upper left", ncols=2)
