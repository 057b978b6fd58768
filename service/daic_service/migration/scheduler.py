"""Feeds studies to the lanes, at the rate and in the hours that were allowed."""

import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from datetime import datetime
from itertools import islice, takewhile
from typing import TypeVar

from daic.runtime.hours import Hours
from daic_service.migration.lanes import Lane
from daic_service.migration.trip import Trip
from daic_service.pacs.query import Found

T = TypeVar("T")


class Pacer:
    """Holds all lanes together to a rate, and is where they learn that the run has stopped."""

    def __init__(self, bytes_a_second: float | None) -> None:
        self._rate, self._lock, self._free_at = bytes_a_second, threading.Lock(), 0.0
        self.stopped = threading.Event()

    def __call__(self, count: int) -> None:
        with self._lock:
            now = time.monotonic()
            self._free_at = max(self._free_at, now) + (count / self._rate if self._rate else 0)
            pause = self._free_at - now
        self.sleep(pause)

    def sleep(self, seconds: float) -> None:
        if self.stopped.wait(seconds):
            raise InterruptedError


class Runner:
    def __init__(self, lanes: list[Lane], pacer: Pacer, hours: Hours | None) -> None:
        self._idle: queue.SimpleQueue[Lane] = queue.SimpleQueue()
        for lane in lanes:
            self._idle.put(lane)
        self._threads, self._width = ThreadPoolExecutor(len(lanes)), len(lanes)
        self._pacer, self._hours, self._budget = pacer, hours, lanes[0].shared.budget
        #: True if studies were left because the hours ended.
        self.out_of_hours = False

    def close(self) -> None:
        self._pacer.stopped.set()
        self._threads.shutdown(cancel_futures=True)

    def migrate(self, studies: Iterable[Found], patience: float) -> Iterator[Trip]:
        """A study that is still changing is looked at again at the end, for `patience` seconds."""
        changing: list[Found] = []
        deadline = 0.0
        for trip in self.each(Lane.migrate, studies):
            if trip.outcome == "changing" and not trip.entries:
                changing.append(trip.study)
                deadline = time.monotonic() + patience
            else:
                yield trip
        while changing and not (self.out_of_hours or self._budget.is_spent):
            time.sleep(min(max(deadline - time.monotonic(), 0), 1))
            last, waiting, changing = time.monotonic() >= deadline, changing, []
            due = [each for each in waiting if last or each.steady is not None]
            changing += [each for each in waiting if each not in due]
            for trip in self.each(lambda lane, found: lane.migrate(found, watched=True), due):
                if trip.outcome == "changing" and not (last or trip.entries):
                    changing.append(trip.study)
                else:
                    yield trip

    def each(
        self, work: Callable[[Lane, T], Trip], items: Iterable[T], *, any_hour: bool = False
    ) -> Iterator[Trip]:
        """Each trip's files last until the next is asked for."""
        waiting = takewhile(
            lambda _: any_hour or (self._in_hours() and not self._budget.is_spent), items
        )
        flying: set[Future[Trip]] = set()
        while True:
            starting = islice(waiting, self._width - len(flying))
            flying |= {self._threads.submit(self._in_a_lane, work, item) for item in starting}
            if not flying:
                return
            done, flying = wait(flying, return_when=FIRST_COMPLETED)
            for trip in (future.result() for future in done):
                yield trip
                trip.close()

    def _in_a_lane(self, work: Callable[[Lane, T], Trip], item: T) -> Trip:
        lane = self._idle.get()
        try:
            return work(lane, item)
        finally:
            self._idle.put(lane)

    def _in_hours(self) -> bool:
        self.out_of_hours = bool(self._hours and not self._hours.include(datetime.now()))
        return not self.out_of_hours
