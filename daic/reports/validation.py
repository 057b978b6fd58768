"""The page that `daic validate --report` writes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from daic.evidence.lesions.analysis import ENOUGH_SITES, LEAST_SITES, NAMES, OBSERVERS, Validation
from daic.evidence.lesions.trials import Group, Responses, Trial
from daic.reports import plots
from daic.reports.page import write_page

#: Patches are shown from minus to plus this many times the lesion's contrast.
_SPAN = 2.5


def write_report(
    path: Path, result: Validation, trials: Sequence[Trial], policy: str, model: str | None
) -> None:
    rows = len(result.shapes)
    height = 1 + 0.22 * rows
    write_page(
        path,
        "validation.html",
        result=result,
        policy=policy,
        model=model,
        observers=OBSERVERS,
        names=NAMES,
        enough=ENOUGH_SITES,
        least=LEAST_SITES,
        kept=plots.plot(lambda figure: _draw_kept(figure, result), 9, height) if rows else None,
        examples=plots.plot(lambda figure: _draw_examples(figure, trials), 9, 4),
    )


def _draw_kept(figure: Figure, result: Validation) -> None:
    rows, places = result.shapes, range(len(result.shapes))
    for axes, (key, title) in zip(
        figure.subplots(1, 2, sharex=True, sharey=True), OBSERVERS.items(), strict=True
    ):
        found = [each.d_prime_kept[key] for each in rows]
        axes.hlines(places, [each.low for each in found], [each.high for each in found])
        axes.plot([each.value for each in found], places, "o")
        axes.axvline(1, color="grey", linestyle=":")
        if result.predicted:
            axes.axvline(result.predicted, color=plots.COLOURS[1], linestyle="--")
        labels = [f"{NAMES[e.kind]}, {e.what}{'' if e.enough_sites else ' *'}" for e in rows]
        axes.set_yticks(places, labels)
        axes.set(title=title, xlabel="share of d′ kept", ylim=(len(rows) - 0.5, -0.5))


def _draw_examples(figure: Figure, trials: Sequence[Trial]) -> None:
    """For each shape: the first site, whatever it looks like, and a mean of many."""
    found: dict[Group, Responses] = {}
    for trial in trials:
        for group, responses in trial.responses.items():
            for each in responses:
                if group not in found or len(each.shifts) > len(found[group].shifts):
                    found[group] = each
    fullest = sorted(found, key=lambda group: len(found[group].shifts))
    by_shape = {(group.view != "slice", group.view, group.place): group for group in fullest}
    shown = [by_shape[key] for key in sorted(by_shape)]
    grid = figure.subplots(4, len(shown), squeeze=False)
    for column, group in zip(grid.T, shown, strict=True):
        patches = np.swapaxes(found[group].examples, 0, 1).reshape(
            4, *found[group].examples.shape[2:]
        )
        for axes, patch in zip(column, patches, strict=True):
            axes.imshow(patch, cmap="gray", vmin=-_SPAN, vmax=_SPAN, extent=(0, 1, 0, 1))
            axes.set(xticks=[], yticks=[], frame_on=False)
        what = f"{group.size} disc" if group.shape == "disc" else group.shape.replace(" ", "\n")
        where = group.tissue if group.view == "slice" else group.view
        column[0].set_title(f"{what}\n{where}", fontsize=7)
    labels = ("original", "compressed", "mean,\noriginal", "mean,\ncompressed")
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label, fontsize=8)
