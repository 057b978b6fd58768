"""Size against detectability kept, for daic's presets and for fixed ratios. Redraws the plot."""

import io
from bisect import bisect
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import daic
from benchmarks.measuring import PLOTS, SCANS, show
from daic.backends import Frame
from daic.batch import executors
from daic.evidence.lesions.analysis import Validation, analyse
from daic.evidence.lesions.trials import Coded, Compress, has_tissue, in_order, trial, under
from daic.evidence.sampling import sample
from daic.reports.plots import COLOURS, plot_png

_RATIOS = (8, 15)
_ROUNDS = 2
_OURS = {"canadian": "^", "cautious": "D", "default": "o", "plain": "x"}

Results = dict[str, Validation]


def run(folder: Path) -> None:
    found = {scanner: _measure(scanner) for scanner in ("ge", "toshiba-soft")}
    for scanner, results in found.items():
        rows = [["", "ratio", "3 mm", "5 mm", "8 mm", "Hotelling, 3 mm", "RMS at 50 to 90 HU"]]
        for name, each in results.items():
            kept = [
                f"{share:.3f}" for share in (*each.kept().values(), each.kept("hotelling")["3 mm"])
            ]
            rows.append([name, f"{each.ratio:.2f}:1", *kept, f"{each.blood_rms:.2f}"])
        show(f"d′ kept on {results['default'].slices} slices of {scanner}", rows)
    (PLOTS / "lesions.png").write_bytes(plot_png(partial(_draw, found), 9, 3.6))


def _measure(scanner: str) -> Results:
    coders: dict[str, Compress] = {
        **{name: under(daic.Policy.load(name)) for name in _OURS if name != "plain"},
        "plain": under(daic.Policy(tissue_aware=False)),
        **{f"JPEG 2000 at {ratio}:1": partial(fixed_jpeg2000, ratio) for ratio in _RATIOS},
        **{f"JPEG at {ratio}:1": partial(_jpeg, ratio) for ratio in _RATIOS},
    }
    frames = [e.frame for e in sample([SCANS / scanner], daic.Policy(), 16, 0, useful=has_tissue)]
    results = {}
    with executors.local() as engine:
        for name, coder in coders.items():
            calls = [partial(trial, f, coder, "ct", _ROUNDS, (0, n)) for n, f in enumerate(frames)]
            results[name] = analyse(list(in_order(calls, engine)))
    return results


def fixed_jpeg2000(ratio: float, frame: Frame) -> Coded:
    """OpenJPEG's own rate control, as other tools use it."""
    low, data = int(frame.pixels.min()), io.BytesIO()
    picture = Image.fromarray((frame.pixels.astype(np.int32) - low).astype(np.uint16))
    picture.save(data, "JPEG2000", no_jp2=True, irreversible=True, quality_layers=[ratio])
    decoded = imagecodecs.jpeg2k_decode(data.getvalue()).astype(np.int32)
    return Coded(frame.rescale(decoded + low), len(data.getvalue()))


def _jpeg(ratio: float, frame: Frame) -> Coded:
    """The highest quality that reaches the ratio. Padding is raised if need be, to fit 12 bits."""
    low = max(int(frame.pixels.min()), int(frame.pixels.max()) - 4095)
    pixels = np.maximum(frame.pixels.astype(np.int32) - low, 0).astype(np.uint16)
    encode = partial(imagecodecs.jpeg8_encode, pixels, bitspersample=12, optimize=True)
    index = bisect(range(1, 101), pixels.nbytes / ratio, key=lambda quality: len(encode(quality)))
    data = encode(max(index, 1))
    return Coded(frame.rescale(imagecodecs.jpeg8_decode(data).astype(np.int32) + low), len(data))


def _draw(found: dict[str, Results], figure: Figure) -> None:
    panels = figure.subplots(1, len(found), sharey=True)
    for axes, (scanner, results) in zip(panels, found.items(), strict=True):
        for codec, colour in (("JPEG 2000", COLOURS[1]), ("JPEG", COLOURS[4])):
            fixed = [results[f"{codec} at {ratio}:1"] for ratio in _RATIOS]
            _points(axes, fixed, ".-", colour, f"{codec}, fixed ratio")
        for name, marker in _OURS.items():
            label = "daic --no-tissue-aware" if name == "plain" else f"daic {name}"
            _points(axes, [results[name]], marker, COLOURS[0], label)
        axes.set(title=scanner, xlabel="size, % of raw pixels")
        axes.grid(alpha=0.25)
    panels[0].set_ylabel("d′ kept, worst of three lesion sizes")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")


def _points(axes: Axes, results: Sequence[Validation], style: str, colour: str, label: str) -> None:
    kept = [min(each.kept().values()) for each in results]
    axes.plot([100 / each.ratio for each in results], kept, style, color=colour, label=label)
