"""Where the work runs: on this machine's cores, or on a Dask cluster over shared storage."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any, TypeVar

from daic.errors import UsageError
from daic.runtime.isolation import Workers

A = TypeVar("A")
R = TypeVar("R")

#: Enough to keep every slot busy while results are written up.
_TASKS_PER_SLOT = 3
_CONNECT_SECONDS = 15
_PRELOAD = ("daic.pipeline.path",)


@dataclass(frozen=True)
class Engine:
    """Runs functions of the form `function(argument, workers)`."""

    submit: Callable[[Callable[[Any, Workers], Any], Any], Future[Any]]
    slots: Callable[[], int]

    def map(
        self, function: Callable[[A, Workers], R], arguments: Iterable[A]
    ) -> Iterator[tuple[A, Future[R]]]:
        """In order of completion, with a bounded number in flight."""
        waiting = iter(arguments)
        flying: dict[Future[R], A] = {}
        while True:
            room = max(_TASKS_PER_SLOT * self.slots() - len(flying), 0)
            flying |= {self.submit(function, each): each for each in islice(waiting, room)}
            if not flying:
                return
            done = wait(flying, return_when=FIRST_COMPLETED).done
            for future in [each for each in flying if each in done]:
                yield flying.pop(future), future


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def local(jobs: int | None = None, *, niceness: int = 0) -> Iterator[Engine]:
    slots = jobs or cores()
    threads = ThreadPoolExecutor(2 * slots)  # One waits for the disk while another has the worker.
    try:
        with Workers(slots, _PRELOAD, niceness) as workers:
            workers.warm()
            yield Engine(
                lambda function, each: threads.submit(function, each, workers), lambda: slots
            )
    finally:
        threads.shutdown(cancel_futures=True)


class _ThisProcess(Workers):
    def call(self, function: Callable[..., R], *arguments: Any, timeout: float) -> R:
        return function(*arguments)


@contextmanager
def in_process() -> Iterator[Engine]:
    """For the library, which starts no process of its own."""
    with ThreadPoolExecutor(1) as thread:
        yield Engine(
            lambda function, each: thread.submit(function, each, _ThisProcess()), lambda: 1
        )


@contextmanager
def cluster(address: str) -> Iterator[Engine]:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise UsageError(
            f"no Dask scheduler answers at {address}; start one with `dask scheduler`, "
            "and give the address that it prints"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=4 * _CONNECT_SECONDS)
        except TimeoutError:
            raise UsageError(f"{address} has no workers; start some with `dask worker`") from None
        executor: Executor = client.get_executor(pure=False)
        yield Engine(
            lambda function, each: executor.submit(_on_cluster, function, each),
            lambda: max(sum(client.nthreads().values()), 1),
        )


def _on_cluster(function: Callable[[A, Workers], R], argument: A) -> R:
    return function(argument, _workers_of_this_process())


@cache
def _workers_of_this_process() -> Workers:
    """A Dask worker has children too, so that a bad file cannot take it down."""
    return Workers(preload=_PRELOAD)
