"""The one policy for repeating a network request. docs/servers.md describes it."""

import random
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from tenacity import RetryCallState, Retrying, retry_if_exception, wait_random_exponential

from daic_service.net.errors import BusyError, NoContactError, RequestError

T = TypeVar("T")

#: For a caller that has a queue, or a person, to try again later.
_FEW = 3
_BACKOFF = wait_random_exponential(multiplier=0.05, max=15)
#: The time between requests doubles when the server is busy, and shrinks with each answer.
_LEAST_GAP, _MOST_GAP, _SHRINK = 0.01, 1.0, 0.8
#: A Retry-After beyond this is likelier a wrong clock.
_LONGEST_HOLD = 3600
#: A shorter wait is not worth a message.
_NOTICED_SECONDS = 3


class Retry:
    """For one server. The threads that call it share one, so that they all slow down."""

    def __init__(
        self,
        attempts: int = _FEW,
        seconds: float = 2,
        sleep: Callable[[float], None] = time.sleep,
        say: Callable[[str], None] = lambda _: None,
    ) -> None:
        """A request is repeated for at most `seconds`, so what led to it is still recent."""
        self._attempts, self._seconds, self._sleep = attempts, seconds, sleep
        self._lock, self._say, self._has_said = threading.Lock(), say, False
        self._gap = self._next_turn = self._held_until = 0.0
        self._held_by = ""
        #: The failure that used up its attempts, unless the server has answered since.
        self._given_up: BaseException | None = None
        self.has_answered = False

    def __call__(self, request: Callable[[], T], attempts: int | None = None) -> T:
        """Fewer `attempts` suit a request for which there is another way."""
        most = min(attempts or self._attempts, self._attempts)

        def is_over(state: RetryCallState) -> bool:
            error = state.outcome.exception() if state.outcome else None
            mistake = isinstance(error, NoContactError) and not self.has_answered
            waited = (state.seconds_since_start or 0) + max(state.upcoming_sleep, self.held_for)
            over = state.attempt_number >= (_FEW if mistake else most) or waited >= self._seconds
            if self._given_up or (over and not attempts):
                self._given_up = error  # In an outage, later requests fail at once.
                return True
            if waited > _NOTICED_SECONDS and not (over or self._has_said):
                self._has_said = True
                self._say(f"Paused: {error}. daic waits, and tries again.")
            return over

        policy = Retrying(
            sleep=self._sleep,
            stop=is_over,
            wait=_BACKOFF,
            retry=retry_if_exception(lambda e: isinstance(e, RequestError) and e.passing),
            reraise=True,
        )
        return policy(lambda: self._attempt(request))

    @property
    def held_for(self) -> float:
        """The seconds for which the server has asked to be left alone."""
        return max(self._held_until - time.monotonic(), 0)

    def rest(self, failures: int, longest: float) -> float:
        """The seconds to wait before a server that is down is tried again."""
        return max(min(2.0 ** min(failures, 20), longest) * random.uniform(0.5, 1), self.held_for)

    def _attempt(self, request: Callable[[], T]) -> T:
        self._take_turn()
        try:
            result = request()
        except BusyError as error:
            with self._lock:
                self._gap = min(max(2 * self._gap, _LEAST_GAP), _MOST_GAP)
                until = time.monotonic() + min(error.seconds, _LONGEST_HOLD)
                self._held_until, self._held_by = max(self._held_until, until), str(error)
            raise
        except RequestError as error:
            if not error.passing:
                self._given_up = None
            raise
        with self._lock:
            self._gap = self._gap * _SHRINK if self._gap > _LEAST_GAP / 10 else 0
            self._given_up, self.has_answered = None, True
            if self._has_said:
                self._has_said = False
                self._say("The server answers again.")
        return result

    def _take_turn(self) -> None:
        while True:
            with self._lock:
                if self.held_for > self._seconds:
                    raise BusyError(self._held_by)
                now = time.monotonic()
                if (wait := max(self._next_turn, self._held_until) - now) <= 0:
                    self._next_turn = now + self._gap
                    return
            self._sleep(wait)
