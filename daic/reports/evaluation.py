"""The page that `daic evaluate --report` writes."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daic.evidence.evaluation import tables
from daic.evidence.evaluation.evaluation import Evaluation, Family
from daic.evidence.evaluation.predictors import Predictor
from daic.model.network import VERDICTS
from daic.reports import plots
from daic.reports.page import write_page

_SHORT = ("compromises", "inconclusive", "does not")
_MOST_METRICS = 4


def write_report(path: Path, result: Evaluation) -> None:
    write_page(
        path,
        "evaluation.html",
        result=result,
        tables=tables,
        plots={
            family.name: plots.plot(partial(_draw_family, family), 10, 3.9)
            for family in result.families
        },
        metrics={
            e.name: plots.plot(partial(_draw_metrics, result, e), 10, 5) for e in result.families
        },
        scores=result.comparisons and plots.plot(partial(_draw_scores, result), 9, 2.8),
    )


def _draw_family(family: Family, figure: Figure) -> None:
    matrix, accepting, each_class = figure.subplots(1, 3)
    for metric in family.metrics[: len(plots.COLOURS)]:
        _curve(accepting, metric, VERDICTS[-1], metric.name)
    for network in family.networks[:1]:
        _curve(accepting, network, VERDICTS[-1], "network", color="black", linestyle="--")
        for verdict in VERDICTS:
            _curve(each_class, network, verdict, verdict.replace("_", " "))
        _confusion(matrix, network)
    titles = ("ROC: does not compromise, against the rest", "ROC: the network, for each verdict")
    for axes, title in zip((accepting, each_class), titles, strict=True):
        axes.plot([0, 1], [0, 1], color="lightgrey", linestyle=":", zorder=0)
        axes.set(title=title, xlabel="false positive rate", ylabel="true positive rate")
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), fontsize=8)


def _scale(result: Evaluation) -> tuple[float, float]:
    """The best is at the top."""
    return result.as_given(0.8), result.as_given(5.2)


def _draw_metrics(result: Evaluation, family: Family, figure: Figure) -> None:
    """The thesis's figures 5.6 and 6.5."""
    shown = family.metrics[:_MOST_METRICS]
    labels, scored = np.array(family.ranks), None not in family.scores
    heights = np.array([result.as_given(e or 0) for e in family.scores]) if scored else labels
    for metric, (above, below) in zip(
        shown,
        figure.subplots(2, len(shown), sharex="col", sharey="row", squeeze=False).T,
        strict=True,
    ):
        values = np.array(metric.values)
        for rank, colour in enumerate((plots.COLOURS[1], plots.COLOURS[4], plots.COLOURS[2])):
            name = VERDICTS[rank].replace("_", " ") if metric is shown[0] else None
            above.plot(
                values[labels == rank],
                heights[labels == rank],
                "o",
                color=colour,
                alpha=0.7,
                label=name,
            )
        above.set(title=metric.name, ylim=_scale(result) if scored else (-0.3, 2.3))
        for chosen, colour in ((labels == 2, plots.COLOURS[2]), (labels < 2, "black")):
            if chosen.any():
                name = (
                    "all that are not acceptable"
                    if metric is shown[0] and colour == "black"
                    else None
                )
                below.ecdf(values[chosen], color=colour, label=name)
        if curve := metric.acceptance:
            below.axvline(curve.threshold, color="grey", linestyle=":")
            below.set_title(f"Kolmogorov-Smirnov distance {curve.ks:.2f}")
        below.set_xlabel(metric.name)
    figure.axes[0].set_ylabel(f"mean score, {result.best_score} best" if scored else "label")
    figure.axes[len(shown)].set_ylabel("share of images up to here")
    figure.legend(loc="outside lower center", ncols=4)


def _curve(axes: Axes, predictor: Predictor, verdict: str, name: str, **style: str) -> None:
    if curve := predictor.roc[verdict]:
        rates = curve.false_positive_rate, curve.true_positive_rate
        axes.plot(*rates, alpha=0.8, label=f"{name}, AUC {curve.auc:.2f}")[0].set(**style)


def _confusion(axes: Axes, network: Predictor) -> None:
    counts = np.array(network.confusion)
    axes.imshow(counts, cmap="Blues", vmin=0, aspect="auto")
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if count > counts.max() / 2 else "black"
        axes.text(column, row, str(count), ha="center", va="center", color=colour, fontsize=12)
    axes.set_xticks(range(3), _SHORT, fontsize=8)
    axes.set_yticks(range(3), _SHORT, rotation=90, va="center", fontsize=8)
    axes.set(title=f"Confusion: {network.name}", xlabel="network's verdict", ylabel="label")


def _draw_scores(result: Evaluation, figure: Figure) -> None:
    codecs = list(dict.fromkeys(each.codec for each in result.comparisons))
    panels = figure.subplots(1, len(codecs), sharey=True, squeeze=False)[0]
    for axes, codec in zip(panels, codecs, strict=True):
        levels = [each for each in result.comparisons if each.codec == codec]
        names = [each.name.removeprefix("quality ") for each in levels]
        axes.plot(names, [result.as_given(each.score) for each in levels], "o-", label="compressed")
        axes.plot(
            names,
            [result.as_given(e.original_score) for e in levels],
            "_:",
            color="grey",
            label="originals",
        )
        axes.set(
            title=codec,
            xlabel="compression ratio" if levels[0].ratio else "the table's quality",
            ylim=_scale(result),
        )
    panels[0].set_ylabel(f"mean score, {result.best_score} best")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
