"""Carries out series plans on an engine. Nothing of a series is handed back until all of it is."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Generic, Self, TypeVar

from daic.batch import jobs
from daic.batch.executors import Engine
from daic.batch.jobs import Job, Outcome
from daic.pipeline.series import Attempt, SeriesPlan, Tally, smallest
from daic.runtime.isolation import Workers
from daic.runtime.spooled import Spooled

#: The caller's own notes on a series, and on one of its objects.
S = TypeVar("S")
T = TypeVar("T")

#: Series that need no worker are handed back in batches of this many.
_MOST_READY = 64
#: The plan under which an object is coded again, or None if its result stands.
_Replan = Callable[[SeriesPlan, Attempt], SeriesPlan | None]


@dataclass(eq=False)
class Work(Generic[S, T]):
    """One series. Its results are on disk under temporary names, for the caller to publish."""

    about: S
    plan: SeriesPlan
    jobs: Iterable[tuple[T, Job]]
    done: Spooled[tuple[T, Outcome]] = field(default_factory=Spooled)
    failed: Spooled[tuple[T, Exception]] = field(default_factory=Spooled)

    def __post_init__(self) -> None:
        self.tally = Tally(self.plan)

    def discard(self) -> None:
        """Removes whatever has not been published."""
        for _, outcome in self.done:
            outcome.discard()


def run_series(works: Iterable[Work[S, T]], engine: Engine) -> Iterator[Work[S, T]]:
    """Each as it is finished. The next series starts while the last is ending."""
    feed = _Feed(iter(works))
    while not feed.is_empty:
        for task, future in engine.map(_run, feed):
            feed.take(task, future)
            yield from feed.finished()
        yield from feed.finished()


@dataclass(frozen=True)
class _Task:
    #: It goes to a worker, perhaps on another machine, so it holds no more than this.
    number: int
    job: Job


def _run(task: _Task, workers: Workers) -> Outcome:
    return jobs.run(task.job, workers)


class _Round(Generic[S, T]):
    """One pass over a series: the first try, the one without loss, or the one in a single codec."""

    def __init__(self, work: Work[S, T], todo: Iterable[tuple[T, Job]], number: int) -> None:
        self.work, self.todo, self.number = work, iter(todo), number
        self.results: Spooled[tuple[T, Job, Outcome]] = Spooled()
        self.flying, self.all_started = 0, False


class _Feed(Generic[S, T]):
    """An iterator of tasks that may have more after it has run dry: later rounds."""

    def __init__(self, works: Iterator[Work[S, T]]) -> None:
        self._works, self._numbers = works, count()
        self._rounds: deque[_Round[S, T]] = deque()
        self._flying: dict[int, tuple[_Round[S, T], T]] = {}
        self._ready: deque[Work[S, T]] = deque()
        self._exhausted = False
        #: A trial's jobs are kept for a second round, less this, which they all share.
        self._policy = b""

    @property
    def is_empty(self) -> bool:
        return self._exhausted and not self._rounds

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> _Task:
        while self._rounds or self._open_next():
            current = self._rounds[0]
            if step := next(current.todo, None):
                task = _Task(next(self._numbers), step[1])
                self._flying[task.number] = current, step[0]
                current.flying += 1
                return task
            self._rounds.popleft()
            current.all_started = True
            self._close_if_done(current)
        raise StopIteration

    def take(self, task: _Task, future: Future[Outcome]) -> None:
        current, item = self._flying.pop(task.number)
        current.flying -= 1
        try:
            outcome = future.result()
        except Exception as error:  # noqa: BLE001 - the caller decides what it means
            current.work.failed.append((item, error))
        else:
            self._policy = task.job.policy
            current.results.append((item, replace(task.job, policy=b""), outcome))
            if current.number == 1:
                current.work.tally.add(outcome.attempt)
        self._close_if_done(current)

    def finished(self) -> Iterator[Work[S, T]]:
        while self._ready:
            yield self._ready.popleft()

    def _open_next(self) -> bool:
        if len(self._ready) >= _MOST_READY:
            return False
        if work := next(self._works, None):
            planned = ((item, replace(job, series=work.plan)) for item, job in work.jobs)
            self._rounds.append(_Round(work, planned, 1))
        self._exhausted = work is None
        return work is not None

    def _close_if_done(self, current: _Round[S, T]) -> None:
        if current.flying or not current.all_started:
            return
        work = current.work
        if work.tally.overturned and current.number == 1:
            self._again(current, 2, partial(_without_loss, work.tally))
        elif current.number < 3 and (best := smallest(e[2].attempt for e in current.results)):
            self._again(current, 3, partial(_in_one_codec, best))
        else:
            for item, _, outcome in current.results:
                work.done.append((item, outcome))
            self._ready.append(work)

    def _again(self, earlier: _Round[S, T], number: int, replan: _Replan) -> None:
        def todo() -> Iterator[tuple[T, Job]]:
            for item, job, outcome in earlier.results:
                if plan := replan(job.series, outcome.attempt):
                    outcome.discard()
                    yield item, replace(job, policy=self._policy, series=plan)
                else:
                    later.results.append((item, job, outcome))

        later = _Round(earlier.work, todo(), number)
        self._rounds.append(later)


def _without_loss(tally: Tally, plan: SeriesPlan, first: Attempt) -> SeriesPlan | None:
    return tally.second_plan(first) if first.decision.action == "lossy" else None


def _in_one_codec(
    best: dict[tuple[str, ...], str], plan: SeriesPlan, first: Attempt
) -> SeriesPlan | None:
    wanted = best.get(tuple(first.sizes))
    if wanted in (None, min(first.sizes, key=first.sizes.__getitem__, default=None)):
        return None
    return replace(plan, lossless_codec=wanted)
