"""Finds where a margin that falls along a ladder of settings crosses zero."""

from bisect import bisect_right
from collections.abc import Callable, Sequence

#: How fast margins usually fall with the log of the step; used until two probes tell better.
_USUAL_SLOPE = 1.25
_INTERPOLATIONS = 5
#: A rung is the last if its margin is under this share of what the next one is expected to cost.
_USED_UP = 0.8

#: Takes a rung's index; returns whether it passed, and by what margin.
Trial = Callable[[int], tuple[bool, float]]


def strongest(log_steps: Sequence[float], start: int, trial: Trial, *, smooth: bool = False) -> int:
    """The index of a rung that passes while the next does not; −1 if the first rung fails.

    Margins only choose the next probe. If they mislead, bisection takes over. Where they are
    `smooth`, the next rung is not tried just to see it fail: being wrong costs a rung in size.
    """
    passing, failing = -1, len(log_steps)
    seen: list[tuple[float, float]] = []
    rung = start
    while failing - passing > 1:
        rung = min(max(rung, passing + 1), failing - 1)
        passed, margin = trial(rung)
        passing, failing = (rung, failing) if passed else (passing, rung)
        seen.append((log_steps[rung], margin))
        slope = _slope(seen)
        if smooth and passed and failing > rung + 1:
            cost = min(slope, _USUAL_SLOPE) * (log_steps[rung + 1] - log_steps[rung])
            if 0 <= margin < _USED_UP * cost:
                break
        if len(seen) > _INTERPOLATIONS:
            rung = (passing + failing) // 2
        else:
            rung = bisect_right(log_steps, log_steps[rung] + margin / slope) - 1
    return passing


def _slope(seen: list[tuple[float, float]]) -> float:
    """Between the last two probes."""
    if len(seen) < 2 or seen[-1][0] == seen[-2][0]:
        return _USUAL_SLOPE
    (before, its_margin), (position, margin) = seen[-2:]
    return min(max((its_margin - margin) / (position - before), 0.3), 5.0)
