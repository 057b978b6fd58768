"""Finds where a margin that falls along a ladder of settings crosses zero."""

from bisect import bisect_right
from collections.abc import Callable, Sequence

#: How fast margins usually fall with the log of the step; used until two probes tell better.
_USUAL_SLOPE = 1.25
_INTERPOLATIONS = 5

#: Takes a rung's index; returns whether it passed, and by what margin.
Trial = Callable[[int], tuple[bool, float]]


def strongest(log_steps: Sequence[float], start: int, trial: Trial) -> int:
    """The index of a rung that passes while the next does not; −1 if the first rung fails.

    Margins only choose the next probe. If they mislead, bisection takes over.
    """
    passing, failing = -1, len(log_steps)
    seen: list[tuple[float, float]] = []
    rung = start
    while failing - passing > 1:
        rung = min(max(rung, passing + 1), failing - 1)
        passed, margin = trial(rung)
        passing, failing = (rung, failing) if passed else (passing, rung)
        seen.append((log_steps[rung], margin))
        if len(seen) > _INTERPOLATIONS:
            rung = (passing + failing) // 2
        else:
            rung = bisect_right(log_steps, _crossing(seen)) - 1
    return passing


def _crossing(seen: list[tuple[float, float]]) -> float:
    position, margin = seen[-1]
    slope = _USUAL_SLOPE
    if len(seen) > 1:
        before, its_margin = seen[-2]
        if position != before:
            slope = min(max((its_margin - margin) / (position - before), 0.3), 5.0)
    return position + margin / slope
