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
        names = [each.quality for each in levels]
        axes.plot(names, [each.score for each in levels], "o-", label="compressed")
        axes.plot(names, [e.original_score for e in levels], "_:", color="grey", label="originals")
        axes.set(title=codec, xlabel="level", ylim=(0.8, 5.2))
    panels[0].set_ylabel("mean score, 5 best")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
