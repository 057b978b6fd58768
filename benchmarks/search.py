"""How much larger the search's result is than the best of every setting."""

from pathlib import Path

import daic
from benchmarks.measuring import SCANS, show
from daic.backends import Frame
from daic.batch import executors
from daic.evidence.sampling import sample
from daic.runtime.isolation import Workers
from daic.search.ladder import Ladder, RangeError


def run(folder: Path) -> None:
    rows = [["", "slices", "ratio", "over exhaustive", "worst slice", "probes", "encodes"]]
    for scanner in ("ge", "toshiba-soft"):
        frames = [each.frame for each in sample([SCANS / scanner], daic.Policy(), 999, 0)]
        for codec in ("jpeg2000", "htj2k", "jpeg"):
            with executors.local() as engine:
                done = engine.map(_in_worker, [(frame, codec) for frame in frames])
                results = list(filter(None, (future.result() for _, future in done)))
            raw, found, best, probes, encodes = map(sum, zip(*results, strict=True))
            worst = max(each[1] / each[2] for each in results)
            figures = [f"{raw / found:.1f}:1", f"{found / best - 1:.2%}", f"{worst - 1:.1%}"]
            counts = [f"{count / len(results):.1f}" for count in (probes, encodes)]
            rows.append([f"{scanner}, {codec}", str(len(results)), *figures, *counts])
    show("The search against trying every setting", rows)


def _in_worker(task: tuple[Frame, str], workers: Workers) -> tuple[int, ...] | None:
    return workers.call(_sizes, *task, timeout=3600)


def _sizes(frame: Frame, codec: str) -> tuple[int, ...] | None:
    try:
        ladder = Ladder(frame, codec, daic.Policy(codec=codec))
    except RangeError:
        return None
    if not (result := ladder.search()).data:
        return None
    best = len(result.data)
    for setting in reversed(ladder.encoder.settings):
        candidate = ladder.encode(setting, stop_early=True)
        if candidate.assessment.accepted:
            best = min(best, len(candidate.data))
        if len(candidate.data) > 1.1 * best:  # Gentler settings only grow from here.
            break
    encodes = sum(probe.size is not None for probe in result.probes)
    return frame.pixels.nbytes, len(result.data), best, len(result.probes), encodes
