"""The page that `daic validate --report` writes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from daic.evidence.lesions.analysis import NAMES, OBSERVERS, Validation
from daic.evidence.lesions.trials import Group, Responses, Trial
from daic.reports import plots
from daic.reports.page import write_page

_MOST_EXAMPLES = 8
#: Patches are shown from minus to plus this many times the lesion's contrast.
_SPAN = 2.5


def write_report(
    path: Path, result: Validation, trials: Sequence[Trial], policy: str, model: str | None
) -> None:
    write_page(
        path,
        "validation.html",
        result=result,
        policy=policy,
        model=model,
        observers=OBSERVERS,
        names=NAMES,
        kept=plots.plot(lambda figure: _draw_kept(figure, result), 9, 1 + 0.22 * len(result.both)),
        examples=plots.plot(lambda figure: _draw_examples(figure, trials), 9, 4.6),
    )


def _draw_kept(figure: Figure, result: Validation) -> None:
    rows, places = result.both, range(len(result.both))
    for axes, (key, title) in zip(
        figure.subplots(1, 2, sharey=True), OBSERVERS.items(), strict=True
    ):
        found = [each.observers[key].d_prime_kept for each in rows]
        axes.hlines(places, [each.low for each in found], [each.high for each in found])
        axes.plot([each.value for each in found], places, "o")
        axes.axvline(1, color="grey", linestyle=":")
        if result.predicted:
            axes.axvline(result.predicted, color=plots.COLOURS[1], linestyle="--")
        axes.set_yticks(places, [f"{each.where}, {each.size}" for each in rows])
        axes.set(title=title, xlabel="share of d′ kept", ylim=(len(rows) - 0.5, -0.5))


def _draw_examples(figure: Figure, trials: Sequence[Trial]) -> None:
    """For each tissue's middle size: the first site, whatever it looks like, and a mean of many."""
    found: dict[Group, Responses] = {}
    for trial in trials:
        for group, (each, *_) in trial.responses.items():
            if group not in found or len(each.shifts) > len(found[group].shifts):
                found[group] = each
    by_tissue: dict[tuple[str, ...], list[Group]] = {}
    for group in sorted(found, key=lambda group: (group[:3], group.size.value)):
        by_tissue.setdefault(group[:3], []).append(group)
    shown = [groups[len(groups) // 2] for groups in by_tissue.values()][:_MOST_EXAMPLES]
    grid = figure.subplots(4, len(shown), squeeze=False)
    for column, group in zip(grid.T, shown, strict=True):
        patches = np.swapaxes(found[group].examples, 0, 1).reshape(
            4, *found[group].examples.shape[2:]
        )
        for axes, patch in zip(column, patches, strict=True):
            axes.imshow(patch, cmap="gray", vmin=-_SPAN, vmax=_SPAN, extent=(0, 1, 0, 1))
            axes.set(xticks=[], yticks=[], frame_on=False)
        column[0].set_title(
            f"{group.tissue if group.view == 'slice' else group.view}\n{group.size}"
        )
    labels = ("original", "compressed", "mean, original", "mean, compr.")
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label)
