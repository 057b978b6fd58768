"""The page that `daic assess --report` writes."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from daic import registry
from daic.backends import Grey, View
from daic.errors import PluginError
from daic.evidence.audit.comparing import Comparison
from daic.evidence.audit.findings import findings
from daic.pipeline.decision import Record
from daic.reports import plots
from daic.reports.highlights import MOST_ROWS
from daic.reports.page import write_page

#: Drawn whether or not they were asked for.
_CHARTS = ("hosaki", "eskicioglu", "omw")


def write_report(
    path: Path, comparison: Comparison, record: Record, pairs: Sequence[Record]
) -> None:
    """`comparison` is the pair to show, and `pairs` are all those of two folders."""
    names = list(
        dict.fromkeys(n for window in record["windows"].values() for n in window["metrics"])
    )
    charted = findings(comparison, _CHARTS)["windows"]
    sections = {}
    for window, (reference, test) in comparison.views.items():
        details = charted[window].get("details", {}) | record["windows"][window].get("details", {})
        sections[window] = {
            "pictures": plots.triptych(reference, test) if comparison.showable else {},
            "maps": _maps(names, reference, test) if comparison.showable else {},
            "charts": _charts(details),
        }
    worst_first = sorted(pairs, key=lambda pair: (pair["identical"], pair["accepted"]))
    write_page(
        path,
        "assessment.html",
        record=record,
        metrics={name: registry.metric(name) for name in names},
        sections=sections,
        histogram=plots.plot(partial(_draw_errors, comparison), 9, 2.4),
        pairs=worst_first[:MOST_ROWS],
        pair_count=len(pairs),
        passed=sum(pair["identical"] or pair["accepted"] for pair in pairs),
        policy=comparison.policy,
    )


def _draw_errors(comparison: Comparison, figure: Figure) -> None:
    reference, test = next(iter(comparison.views.values()))
    errors = test.astype(np.float32) - reference if comparison.errors is None else comparison.errors
    reach = float(np.abs(errors).max()) or 1
    step = 1 if reach < 100 and (errors == np.rint(errors)).all() else reach / 50
    axes = figure.subplots()
    axes.hist(errors.ravel(), np.arange(-reach - step / 2, reach + step, step).tolist(), log=True)
    axes.yaxis.set_major_formatter("{x:,.0f}")  # The usual one writes mathematics, which is off.
    axes.minorticks_off()
    axes.set(
        xlabel=f"compressed less original, in {comparison.unit or 'grey levels'}", ylabel="pixels"
    )
    axes.set_title(f"Differences: mean {errors.mean():+.2f}, deviation {errors.std():.2f}")


def _maps(names: Sequence[str], reference: Grey, test: Grey) -> dict[str, str]:
    """By caption. A map that two metrics share is shown once."""
    captions: dict[str, str] = {}
    for name in names:
        with suppress(PluginError), registry.blame(registry.METRICS, name):
            if (losses := registry.metric(name).map(View.of(reference), test)) is not None:
                picture, top = plots.heat_map(losses)
                captions.setdefault(picture, f"{name}: 0 to {top:.2g}")
    return {caption: picture for picture, caption in captions.items()}


def _charts(details: Record) -> dict[str, str]:
    charts = {}
    for name, numbers in details.items():
        metric = registry.metric(name)
        with suppress(PluginError), registry.blame(registry.METRICS, name):
            charts[metric.summary] = plots.plot(partial(metric.draw, numbers), 4.4, 3.6)
    return charts
