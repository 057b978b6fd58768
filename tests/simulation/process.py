"""Runs daic's real code in one thread of this process, on a clock of its own, and quickly."""

import itertools
import os
import socket
import sqlite3
import sys
import time
import uuid
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from datetime import datetime
from unittest.mock import patch

import time_machine

from daic.batch import executors
from daic.runtime.isolation import Workers
from daic_service.migration import arguments, command, scheduler
from daic_service.node import server
from daic_service.node.log import log
from daic_service.pacs import backends
from daic_service.replacement import quota
from tests.simulation.images import STUDY_DATE
from tests.simulation.shortcuts import SHORTCUTS

assert arguments and server  # Imported, so that their names for `pacs_at` are found.
_WRITES = ("INSERT", "UPDATE", "DELETE", "REPLACE")


class Process:
    """While it is entered, every PACS that daic makes and every durable write goes to `world`."""

    def __init__(self):
        self.world = None
        self.real_pacs_at = backends.pacs_at
        self._databases = []
        self._elapsed = 0.0

    def __enter__(self):
        self._stack = stack = ExitStack()
        self._clock = stack.enter_context(time_machine.travel(0, tick=False))
        monotonic = time.monotonic
        for owner, name, value in (
            (time, "sleep", self.wait),
            (time, "monotonic", lambda: monotonic() + self._elapsed),
            (os, "fsync", lambda descriptor: None),
            *((os, e, self._as_write(getattr(os, e))) for e in ("replace", "unlink", "link")),
            (sqlite3, "connect", self._watched(sqlite3.connect)),
            (socket.socket, "connect", self._guarded(socket.socket.connect)),
            (uuid, "uuid4", lambda: uuid.UUID(int=next(self._names))),
            (Workers, "call", lambda _, function, *arguments, timeout: function(*arguments)),
            (Workers, "warm", lambda _: None),
            (executors, "ThreadPoolExecutor", _AtOnce),
            (scheduler, "ThreadPoolExecutor", _AtOnce),
            (scheduler.Pacer, "sleep", lambda _, seconds: time.sleep(seconds) if seconds else None),
            (command, "_LEAST_LANES", 1),
            (log, "disabled", True),
            (quota, "_UNITS", {"m": 1}),  # A stated MB is a byte, since the images are small.
        ):
            stack.enter_context(patch.object(owner, name, value))
        for owner, name, quicker in SHORTCUTS:
            stack.enter_context(replaced(getattr(owner, name), quicker))
            stack.enter_context(patch.object(owner, name, quicker))
        stack.enter_context(replaced(backends.pacs_at, lambda *given: self.world.connect(*given)))
        return self

    def __exit__(self, *details):
        self._stack.close()

    def begin(self, world):
        self.world, self._names = world, itertools.count()
        self._clock.move_to(datetime.strptime(f"{STUDY_DATE} 12", "%Y%m%d %H").timestamp())

    def wait(self, seconds):
        self._elapsed += seconds
        self._clock.shift(seconds)

    def close_databases(self):
        while self._databases:
            self._databases.pop().close()

    def _write(self):
        if self.world and (run := self.world.run) and not run.killed:
            self._clock.shift(0.001)
            run.write()

    def _as_write(self, function):
        def write(path, *more, **options):
            if function.__name__ != "unlink" or not ("dir_fd" in options or ".part" in str(path)):
                self._write()
            return function(path, *more, **options)

        return write

    def _guarded(self, connect):
        def guarded(*arguments):
            assert self.world.is_real, "daic has made a connection that `pacs_at` did not give it"
            return connect(*arguments)

        return guarded

    def _watched(self, connect):
        def watched(path, *more, **options):
            def trace(sql):
                alone = not db.in_transaction and sql.lstrip().startswith(_WRITES)
                if alone or sql == "COMMIT":
                    self._write()

            db = connect(path, *more, **options)
            if path:
                db.set_trace_callback(trace)
                self._databases.append(db)
            return db

        return watched


@contextmanager
def replaced(function, other):
    """In every module of daic's that has imported it by name."""
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("daic") and vars(module).get(function.__name__) is function:
                stack.enter_context(patch.object(module, function.__name__, other))
        yield


class _AtOnce:
    def __init__(self, threads):
        pass

    def submit(self, function, *arguments):
        future = Future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:  # noqa: BLE001 - raised again by the future
            future.set_exception(error)
        return future

    def shutdown(self, cancel_futures):
        pass
