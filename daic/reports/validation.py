"""The page that `daic validate --report` writes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daic.evidence.estimates import Estimate
from daic.evidence.lesions.analysis import OBSERVERS, Validation
from daic.evidence.lesions.insertion import LESIONS
from daic.evidence.lesions.trials import Trial
from daic.policy.schema import Policy
from daic.reports import plots
from daic.reports.page import write_page

_EXAMPLES = 3
#: Patches are shown through a window this wide, centred on their own mean.
_WIDTH_HU = 40


def write_report(path: Path, result: Validation, trials: Sequence[Trial], policy: Policy) -> None:
    write_page(
        path,
        "validation.html",
        result=result,
        policy=policy,
        observers=OBSERVERS,
        width=_WIDTH_HU,
        kept=plots.plot(lambda figure: _draw_kept(figure, result)),
        examples=plots.plot(lambda figure: _draw_examples(figure, trials), 9, 5.6),
    )


def _draw_kept(figure: Figure, result: Validation) -> None:
    panels = figure.subplots(1, 3, sharey=True)
    radii = sorted({each.radius for each in result.lesions})
    for offset, polarity in ((-0.1, "bright"), (0.1, "dark"), (0.0, "both")):
        chosen = [each for each in result.lesions if each.polarity == polarity]
        places = [radii.index(each.radius) + offset for each in chosen]
        for axes, observer in zip(panels, OBSERVERS, strict=False):
            _points(
                axes, places, [each.observers[observer].d_prime_kept for each in chosen], polarity
            )
        _points(panels[2], places, [each.contrast_kept for each in chosen], polarity)
    titles = [*(f"d′ kept: {name}" for name in OBSERVERS.values()), "contrast kept"]
    for axes, title in zip(panels, titles, strict=True):
        axes.axhline(1, color="grey", linestyle=":")
        axes.set_xticks(range(len(radii)), [f"{radius} px" for radius in radii])
        axes.set(title=title, xlabel="lesion radius", xlim=(-0.5, len(radii) - 0.5))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")


def _points(axes: Axes, places: Sequence[float], found: Sequence[Estimate], label: str) -> None:
    (dots,) = axes.plot(places, [each.value for each in found], "o", label=label)
    axes.vlines(places, [e.low for e in found], [e.high for e in found], color=dots.get_color())


def _draw_examples(figure: Figure, trials: Sequence[Trial]) -> None:
    """The first sites, whatever they look like, and then the mean of all."""
    shown = [lesion for lesion in LESIONS if any(lesion in trial.patches for trial in trials)]
    for part, lesion in zip(figure.subfigures(1, len(shown), squeeze=False)[0], shown, strict=True):
        found = [trial.patches[lesion] for trial in trials if lesion in trial.patches]
        values = np.concatenate([each.values[:, 1] for each in found], axis=1)
        signs = np.concatenate([each.signs for each in found])[:, None, None]
        values -= values[0].mean(axis=(1, 2), keepdims=True)
        rows = [*values.swapaxes(0, 1)[:_EXAMPLES], (values * signs).mean(axis=1)]
        grid = part.subplots(len(rows), 2)
        for number, (pair, patches) in enumerate(zip(grid, rows, strict=True), 1):
            for axes, patch in zip(pair, patches, strict=True):
                axes.imshow(patch, cmap="gray", vmin=-_WIDTH_HU / 2, vmax=_WIDTH_HU / 2)
                axes.set(xticks=[], yticks=[], frame_on=False)
            pair[0].set_ylabel("mean" if number == len(rows) else f"site {number}")
        grid[0, 0].set_title("original")
        grid[0, 1].set_title("compressed")
        part.suptitle(f"{lesion.radius} px, ±{lesion.contrast:g} HU")
