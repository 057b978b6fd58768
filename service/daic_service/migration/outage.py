"""Pauses a run while one of its servers is down."""

import threading
import time
from collections.abc import Callable, Sequence
from itertools import count
from typing import TypeVar

from daic.runtime.wording import duration
from daic_service.net.errors import RefusedError, RequestError, UnreachableError
from daic_service.pacs.interface import Pacs

T = TypeVar("T")

#: Work that is followed by an outage this often may be its cause.
_OUTAGES = 4
_LONGEST_REST = 30


class OutageError(UnreachableError):
    """It ends the run."""


class Outage:
    """The lanes share one. One of them watches the server, and the others wait for it."""

    def __init__(
        self, longest: float, say: Callable[[str], None], sleep: Callable[[float], None]
    ) -> None:
        self._longest, self._say, self._sleep = longest, say, sleep
        self._lock, self._ended = threading.Lock(), 0
        self._fatal: OutageError | None = None

    def ride_out(self, servers: Sequence[Pacs], work: Callable[[], T]) -> T:
        """After an outage the work starts again, and so looks at the servers afresh.

        Any error but an OutageError is this work's own: the servers do answer.
        """
        for _ in range(_OUTAGES):
            with self._lock:
                ended = self._ended
            try:
                return work()
            except RequestError as error:
                if isinstance(error, RefusedError) and not error.passing:
                    raise
                with self._lock:
                    if self._fatal:
                        raise self._fatal from None
                    for each in servers:
                        self._wait_for(each)
                    if self._ended == ended:
                        raise
        return work()

    def _wait_for(self, server: Pacs) -> None:
        began, said = time.monotonic(), ""
        for failures in count():
            if not (error := _fault_of(server)):
                break
            left = began + self._longest - time.monotonic()
            if not (error.passing and server.retry.has_answered and left > 0):
                self._fatal = OutageError(str(error))
                raise self._fatal
            if str(error) != said:
                self._say(
                    f"Paused: {(said := str(error))}. daic keeps trying for {duration(left)}, and "
                    "continues when the server answers."
                )
            self._sleep(min(server.retry.rest(failures, _LONGEST_REST), left))
        if said:
            self._ended += 1
            self._say(f"The run continues, after a pause of {duration(time.monotonic() - began)}.")


def _fault_of(server: Pacs) -> RequestError | None:
    try:
        server.ping()
    except RequestError as error:
        return error if error.passing or isinstance(error, UnreachableError) else None
    return None
