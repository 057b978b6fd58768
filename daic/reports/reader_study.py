"""The pages that `daic study report` writes."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from daic.evidence.reader_study.detection import CALLED, Detection
from daic.evidence.reader_study.telling_apart import Threshold
from daic.reports import plots
from daic.reports.page import write_page


def write_detection(path: Path, result: Detection, about: str, cautions: Sequence[str]) -> None:
    headline, curves = (
        plots.plot(partial(_headline, result), 9, 1.3),
        plots.plot(partial(_curves, result), 9, 3.4),
    )
    values = {"headline": headline, "curves": curves, "called": CALLED}
    write_page(path, "detection.html", result=result, about=about, cautions=cautions, **values)


def write_comparison(
    path: Path, result: Sequence[Threshold], about: str, cautions: Sequence[str]
) -> None:
    curves = plots.plot(partial(_choices, result), 9, 3.6)
    write_page(
        path, "comparison.html", readers=result, about=about, cautions=cautions, curves=curves
    )


def _headline(result: Detection, figure: Figure) -> None:
    axes, shift = figure.subplots(), result.wafroc.difference
    reach = 1.2 * max(abs(shift.low), abs(shift.high), 1.5 * result.margin)
    axes.axvspan(-reach, -result.margin, color=plots.COLOURS[1], alpha=0.15, linewidth=0)
    axes.text(-result.margin, 0.95, "margin ", ha="right", va="top", color=plots.COLOURS[1])
    axes.axvline(0, color="grey", linestyle=":")
    arms = [[shift.value - shift.low], [shift.high - shift.value]]
    axes.errorbar(shift.value, 0, xerr=arms, fmt="o", capsize=5, linewidth=2)
    axes.set(
        xlim=(-reach, reach),
        ylim=(-1, 1),
        yticks=[],
        xlabel="wAFROC area, compressed less original",
    )
    axes.spines["left"].set_visible(False)


def _curves(result: Detection, figure: Figure) -> None:
    located, roc, froc = figure.subplots(1, 3, sharey=True)
    versions = (
        ("original", result.original, result.wafroc.original, "o-"),
        ("compressed", result.compressed, result.wafroc.compressed, "s--"),
    )
    for (name, version, area, style), curve in zip(versions, result.wafroc.curves, strict=True):
        located.plot(*curve, style, markersize=4, label=f"{name}, {area.value:.3f}")
        roc.plot(*version.roc, style, markersize=4, label=f"{name}, {version.area.value:.3f}")
        froc.plot(*version.froc, style, markersize=4)
    for axes in (located, roc):
        axes.plot([0, 1], [0, 1], color="lightgrey", linestyle=":", zorder=0)
        axes.set_xlabel("share of clear cases marked")
        axes.legend(loc="best", fontsize=8)
    located.set(title="wAFROC, needs the right place", ylabel="weighted share of lesions found")
    roc.set(title="ROC, ignores the place", ylabel="share of cases with a lesion marked")
    froc.set(
        title="FROC, by lesion",
        xlabel="false marks an image",
        ylabel="share of lesions found",
        ylim=(-0.03, 1.03),
    )


def _choices(readers: Sequence[Threshold], figure: Figure) -> None:
    right, graded = figure.subplots(1, 2, sharex=True)
    for each in readers:
        ratios = [level.ratio for level in each.levels]
        (line,) = right.plot(*each.curve, label=each.reader)
        right.plot(
            ratios, [level.right.value for level in each.levels], "o", color=line.get_color()
        )
        graded.plot(ratios, [level.grade for level in each.levels], "o-", color=line.get_color())
    right.axhline(0.75, color="grey", linestyle=":")
    graded.axhline(0, color="grey", linestyle=":")
    right.set(xscale="log", ylabel="share of right choices", ylim=(0, 1.03))
    graded.set(ylabel="compressed against original", ylim=(-3.1, 3.1))
    for axes in (right, graded):
        axes.set_xlabel("compression ratio")
        axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=ScalarFormatter())
        axes.tick_params(which="both", labelsize=7)
    right.legend(loc="lower right")
