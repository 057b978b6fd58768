"""A thread that repeats one stage's step, and outlives its errors."""

import sqlite3
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from daic.packs.s3 import StoreError
from daic_service.node.log import log

_AFTER_FAILURE_SECONDS = 2
_QUOTABLE = (OSError, sqlite3.Error, StoreError)


class Loop(threading.Thread):
    """The step runs again at once if it found work, and after a pause if not."""

    def __init__(
        self,
        name: str,
        step: Callable[[], bool],
        pause: float,
        *,
        after: "Loop | None" = None,
        close: Callable[[], None] = lambda: None,
    ) -> None:
        """It takes over from `after`, once that has ended."""
        super().__init__(name=name, daemon=True)
        self._step, self._pause, self._after, self._close = step, pause, after, close
        self._finishing, self._cancelled = threading.Event(), False
        self.trouble: str | None = None

    def guard(self, gate: Callable[[Callable[[], bool]], bool]) -> None:
        """From now on `gate` is given each step, and may skip it."""
        self._step = partial(gate, self._step)

    def run(self) -> None:
        if self._after:
            self._after.join()
            self._after = None
        while not self._cancelled:
            last = self._finishing.is_set()
            if not self._try():
                if last:
                    break
                self._finishing.wait(_AFTER_FAILURE_SECONDS if self.trouble else self._pause)
        self._close()

    def finish(self, deadline: float) -> None:
        """Lets it run until it has no work, or until the deadline."""
        self._finishing.set()
        self.join(max(deadline - time.monotonic(), 0))
        self.cancel()

    def cancel(self) -> None:
        """The step that is under way is its last."""
        self._cancelled = True
        self._finishing.set()

    def _try(self) -> bool:
        try:
            busy, self.trouble = self._step(), None
        except Exception as error:  # noqa: BLE001 - all work is on disk, and is tried again
            trouble = f"{self.name} is held up ({_cause(error)})"
            if trouble != self.trouble and not self._cancelled:
                log.error("%s; it will be tried again", trouble)
            busy, self.trouble = False, trouble
        return busy


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and str(error.filename).endswith(".part"):
        # Each try has a new temporary name, and the trouble would seem to be a new one.
        return f"{error.strerror}: {Path(error.filename).parent}"
    # Any other message might quote a header.
    return str(error) if isinstance(error, _QUOTABLE) else type(error).__name__
