"""Finds out whether a script in the PACS forwards or deletes what daic uploads."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from daic_service.pacs.interface import Pacs

#: A script acts after the upload has been answered, and its job may take a while.
_START_SECONDS, _JOB_SECONDS, _PAUSE_SECONDS = 1.5, 60, 0.25


class RoutingProbe:
    """Scripts choose by modality, so the first upload of each SOP class is given time to vanish."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._cleared: set[str] = set()
        self._said: set[bool] = set()
        self._jobs = False

    @contextmanager
    def upload(self, pacs: Pacs, sop_class: str) -> Iterator[None]:
        if sop_class in self._cleared:
            yield
            return
        before = pacs.jobs()
        yield
        time.sleep(_START_SECONDS)
        for _ in range(int(_JOB_SECONDS / _PAUSE_SECONDS)):
            new = [running for job, running in pacs.jobs().items() if job not in before]
            self._jobs |= bool(new)
            if not any(new):
                break
            time.sleep(_PAUSE_SECONDS)

    def survived(self, sop_class: str) -> None:
        self._cleared.add(sop_class)
        if self._jobs not in self._said:
            self._said.add(self._jobs)
            self._say(
                "Routing: the PACS started a job after daic's first upload. If a script forwards "
                "new instances, it now forwards daic's results too; pause it."
                if self._jobs
                else "Routing: no script deleted or forwarded daic's first upload."
            )
