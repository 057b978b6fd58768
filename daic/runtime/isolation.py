"""Runs functions in child processes, so that a codec which crashes or hangs costs one call.

The standard pools cannot do this: one dead worker breaks a ProcessPoolExecutor for good, and no
pool of theirs can end a call that hangs.
"""

import gc
import importlib
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, Self, TypeVar

from daic.errors import DaicError

T = TypeVar("T")

_ENVIRONMENT = {
    # The parallelism is across files.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # glibc would hand each frame-sized array back to the kernel, and fault it in again next time.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(128 << 20),
}


class WorkerLostError(DaicError):
    def __init__(self, *, hung: bool) -> None:
        super().__init__("a worker hung" if hung else "a worker crashed")
        self.hung = hung


class Workers:
    """Keeps a child for each thread that is in `call` at the same time, up to `most`.

    Each child imports the modules in `preload` as it starts.
    """

    def __init__(
        self, most: int = sys.maxsize, preload: Sequence[str] = (), niceness: int = 0
    ) -> None:
        self._preload, self._niceness = preload, niceness
        self._slots = threading.Semaphore(most)
        self._lock = threading.Lock()
        self._all: set[_Child] = set()
        self._idle: list[_Child] = []
        self._closed = False

    def call(self, function: Callable[..., T], *arguments: Any, timeout: float) -> T:
        with self._slots:
            return self._call(function, arguments, timeout)

    def _call(self, function: Callable[..., T], arguments: tuple[Any, ...], timeout: float) -> T:
        child = self._take()
        try:
            child.connection.send((function, arguments))
            if not child.connection.poll(min(timeout, 1e6)):
                raise WorkerLostError(hung=True)
            result: T
            result, error = child.connection.recv()
        except (EOFError, OSError, WorkerLostError) as loss:
            self._end(child)
            raise WorkerLostError(hung=isinstance(loss, WorkerLostError)) from None
        self._idle.append(child)
        if error:
            raise error
        return result

    def warm(self) -> None:
        """Starts a child now, so that it does its importing while the caller does its own."""
        self._idle.append(self._take())

    def close(self) -> None:
        """Calls that are under way fail, and so does every later one."""
        with self._lock:
            self._closed = True
            idle, self._idle = self._idle, []
            for child in self._all:
                child.process.kill()
        for child in idle:
            self._end(child)

    def _take(self) -> "_Child":
        with self._lock:
            if self._closed:
                raise InterruptedError("the workers have been stopped")
            if self._idle:
                return self._idle.pop()
            self._all.add(child := _Child(self._preload))
            with suppress(OSError):
                ours = os.getpriority(os.PRIO_PROCESS, 0)
                os.setpriority(os.PRIO_PROCESS, child.process.pid, ours + self._niceness)
            return child

    def _end(self, child: "_Child") -> None:
        with self._lock:
            self._all.discard(child)
        child.process.kill()
        child.process.communicate()
        child.connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()


class _Child:
    def __init__(self, preload: Sequence[str]) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno()), *preload],
                stdin=subprocess.PIPE,
                # What codecs print must not reach JSON output, and may quote a header.
                stdout=subprocess.DEVNULL,
                stderr=None if os.environ.get("DAIC_DEBUG") else subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | _ENVIRONMENT,
                start_new_session=True,  # Ctrl-C is for the parent to act on.
            )
        self.connection = Connection(ours.detach())


def _serve(connection: Connection, preload: Sequence[str]) -> None:
    def leave_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(0)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    # The libraries' million objects live for ever, and looking through them costs every file.
    gc.set_threshold(20_000)
    for name in preload:
        importlib.import_module(name)
    gc.freeze()
    while True:
        function, arguments = connection.recv()
        try:
            connection.send((function(*arguments), None))
        except Exception as error:  # noqa: BLE001 - raised again in the caller
            connection.send((None, error))


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])), sys.argv[2:])
