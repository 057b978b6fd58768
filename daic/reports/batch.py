"""The page that `daic compress --report` writes."""

import heapq
import io
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np
from matplotlib.figure import Figure

from daic.batch.run import Entry
from daic.batch.summary import Summary
from daic.dicom.frames import Image
from daic.dicom.reading import open_source
from daic.errors import DaicError
from daic.evidence.audit.comparing import own_window
from daic.evidence.audit.subjects import open_subject
from daic.pipeline.path import Circumstances, applicable, process
from daic.pipeline.scope.coverage import has_burnt_in_text, spaced_frames
from daic.pipeline.scope.judges import judge_for
from daic.pipeline.series import SeriesPlan
from daic.policy.schema import Policy
from daic.reports import plots
from daic.reports.highlights import MOST_ROWS, Highlights
from daic.reports.page import write_page
from daic.search.judging import Assessment
from daic.search.ladder import Ladder
from daic.search.views import apply_window

_CURVE_POINTS = 16
#: In pixels.
_LARGE = 1 << 20


@dataclass(frozen=True)
class _Slice:
    entry: Entry
    window: str
    unit: str
    policy: Policy
    pictures: dict[str, str]
    #: The ratio and the assessment at settings from gentle to strong.
    curve: list[tuple[float, Assessment]]


@dataclass(frozen=True)
class Extras:
    """What a migration adds."""

    #: A copy of each source that is on a server.
    copies: Mapping[Path, Path]
    #: A table for the whole archive, headings first.
    estimate: Sequence[Sequence[str]]
    notes: Sequence[str]
    #: What was run, when, and on which server.
    facts: Mapping[str, str] = field(default_factory=dict)
    #: Each series' modality and body part, by its UID.
    labels: Mapping[str, str] = field(default_factory=dict)


def write_report(
    path: Path,
    summary: Summary,
    highlights: Highlights,
    policy: Policy,
    *,
    dry_run: bool,
    extras: Extras | None = None,
) -> None:
    slices = []
    for entry in highlights.closest:
        try:
            copy = extras and extras.copies.get(entry.source)
            local = replace(entry, source=copy, output=None) if copy else entry
            slices.append(replace(_look_at(local, policy), entry=entry))
        except (DaicError, OSError):
            continue  # It has been moved since, and the rest of the page still holds.
    series = heapq.nlargest(MOST_ROWS, highlights.series.items(), lambda item: item[1].bytes_in)
    write_page(
        path,
        "batch.html",
        summary=summary,
        series=series,
        series_count=len(highlights.series),
        attention=highlights.attention,
        slices=slices,
        curve=plots.plot(lambda figure: _draw_curves(figure, slices)) if slices else None,
        policy=policy,
        dry_run=dry_run,
        extras=extras,
    )


def _look_at(entry: Entry, policy: Policy) -> _Slice:
    decision = entry.decision
    with ExitStack() as stack:
        original = open_subject(entry.source, stack)
        assert isinstance(original, Image) and decision.codec
        written: IO[bytes] = io.BytesIO()
        if entry.output:
            written = stack.enter_context(entry.output.open("rb"))
        else:
            known = Circumstances(series=SeriesPlan("lossy"))
            process(stack.enter_context(entry.source.open("rb")), written, policy, known)
        result = Image(stack.enter_context(open_source(written)))
        index = (decision.frame or 1) - 1
        before, after = (next(islice(spaced_frames(e), index, None)) for e in (original, result))
        policy, _, facts = applicable(original.source, policy, Circumstances())
        by_noise = judge_for(original.header, facts, policy)
        window = own_window(original, before.rescale())
        named = has_burnt_in_text(original.header)

    if decision.windows:
        judged = {k: w["posterior"] for k, w in decision.windows.items() if w["posterior"]}
        name = min(judged, key=lambda key: judged[key]["does_not_compromise"])
        window = next(each for each in policy.active_windows if each.name == name)
    views = (apply_window(each.rescale(), window) for each in (before, after))
    ladder = Ladder(
        before, decision.codec, policy, noise=by_noise.rule(before) if by_noise else None
    )
    settings = ladder.encoder.settings
    points = _CURVE_POINTS if before.pixels.size < _LARGE else _CURVE_POINTS // 3
    rungs = np.unique(np.linspace(0, len(settings) - 1, points).astype(int))
    tried = sorted({*(settings[rung] for rung in rungs), decision.setting or settings[0]})
    candidates = map(ladder.encode, tried)
    curve = [(before.pixels.nbytes / len(each.data), each.assessment) for each in candidates]
    curve.sort(key=lambda point: point[0])
    pictures, unit = (
        {} if named else plots.triptych(*views),
        "HU" if before.hounsfield else "values",
    )
    return _Slice(entry, window.name, unit, policy, pictures, curve)


def _draw_curves(figure: Figure, slices: list[_Slice]) -> None:
    judges = sorted({str(each.entry.decision.judge or "model") for each in slices})
    *panels, error = figure.subplots(1, len(judges) + 1, sharex=True)
    whose = "the model's limit" if len(judges) > 1 else None
    for number, (each, colour) in enumerate(zip(slices, plots.COLOURS, strict=False), 1):
        ratios, decision = [ratio for ratio, _ in each.curve], each.entry.decision
        found, guards = [assessment for _, assessment in each.curve], each.policy.guards
        axes = panels[judges.index(decision.judge or "model")]
        label = f"slice {number} ({each.unit})"
        if decision.detectability:
            values = [one.noise.detectability if one.noise else None for one in found]
            chosen, limit = decision.detectability, guards.min_detectability
            axes.set(ylabel="share of d′ kept", ylim=(0.85, 1.005))
        else:
            values, chosen = [one.posterior for one in found], decision.posterior or 0
            limit = guards.min_posterior
            axes.set(ylabel="P(does not compromise)", ylim=(-0.03, 1.03))
            error.axhline(guards.max_error, color="grey", linestyle=":", label=whose)
            whose = None
        axes.plot(ratios, values, color=colour)
        axes.plot(decision.ratio, chosen, "o", color=colour)
        axes.axhline(limit, color="grey", linestyle=":")
        axes.set_xlabel("compression ratio")
        error.plot(ratios, [one.max_error for one in found], color=colour, label=label)
        error.plot(decision.ratio, decision.max_error, "o", color=colour)
    error.set(xlabel="compression ratio", ylabel="largest error", ylim=(0, None))
    error.legend()
