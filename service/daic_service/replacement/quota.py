"""Keeps daic's uploads from pushing a PACS over its quota, where it would delete other patients."""

import re
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

from daic.reasons import ReasonCode
from daic.runtime.wording import counted, size
from daic_service.pacs.interface import Pacs, Storage
from daic_service.replacement.change import ObstacleError

NO_QUOTA = 0
_UNITS = {"m": 1 << 20, "g": 1 << 30, "t": 1 << 40}
#: A list of this many patients costs about as much as one upload.
_PATIENTS_AN_UPLOAD = 1000


def parse_quota(text: object) -> int:
    """As in Orthanc's MaximumStorageSize, one MB is 2²⁰ bytes."""
    if (words := str(text).strip().lower()) == "none":
        return NO_QUOTA
    if not (match := re.fullmatch(r"(\d+(?:\.\d{1,2})?) *([mgt])i?b?", words)):
        raise ValueError("write a size such as 500GB, or none if the PACS has no quota")
    return max(int(float(match[1]) * _UNITS[match[2]]), 1)


class Quota:
    """Threads that change one PACS share one.

    Where the quota is not known, the PACS has shown that it can hold its largest size so far. One
    upload at a time may go beyond that, and daic then checks that no patient has disappeared.
    """

    def __init__(self, stated: int | None = None, largest: float = 0) -> None:
        """`largest` is what earlier runs saw. Infinity lets the PACS grow, under that check."""
        self._stated, self.largest = stated, largest
        self._storage: Storage | None = None
        self._turn = threading.Condition()
        #: Bytes: in the PACS, on their way there, and added by this run.
        self._used = self._claimed = self._grown = 0
        #: The most that this run has seen it hold. The quota may have been lowered since others.
        self._proven = 0
        self._measuring = 0
        self._patients: frozenset[str] = frozenset()
        #: The uploads that may have pushed a patient out, since the patients were last listed.
        self.unchecked = 0
        #: The growth of the series that a dry run has gone through.
        self.planned = 0
        #: Set once the PACS has deleted a patient.
        self.exceeded: ObstacleError | None = None

    @property
    def limit(self) -> int | None:
        if self.exceeded:
            return self._proven
        read = self._storage.quota if self._storage else NO_QUOTA
        known = [each for each in (self._stated, read) if each is not None]
        return min(filter(None, known), default=NO_QUOTA) if known else None

    def measure(self, pacs: Pacs) -> Storage | None:
        """Before each series, since others store in the PACS too."""
        with self._turn:
            self._measuring += 1  # Part of a swap under way would be counted twice.
            self._turn.wait_for(lambda: not self._claimed)
            self._measuring -= 1
            self._turn.notify_all()
            self._storage = pacs.storage()
            if self._storage:
                self._used = self._storage.used
                self._proven = self._proven if self.exceeded else max(self._proven, self._used)
                # Growth that daic caused does not count, or each series would allow the next.
                self.largest = max(self.largest, self._used - max(self._grown, 0))
            return self._storage

    def cost(self, file: Path) -> int:
        """The bytes that it takes on the disk of the PACS."""
        count = file.stat().st_size
        return _deflated(file, count) if self._storage and self._storage.compresses else count

    def check(self, growth: int, instance: int) -> None:
        """For a series that adds at most `growth` bytes. `instance` is its largest upload."""
        with self._turn:
            limit, peak = self.limit, self._used + self.planned + growth
            if limit and peak > limit:
                why = f"it would hold {size(peak)}, and its quota is {size(limit)}"
                raise self.exceeded or ObstacleError(ReasonCode.NO_ROOM, why)
            if limit is None and peak > self.largest + instance:
                why = f"it would hold {size(peak)}, and has been seen with {size(self.largest)}"
                raise ObstacleError(ReasonCode.QUOTA_UNKNOWN, why)

    @contextmanager
    def claim(self, count: int) -> Iterator[None]:
        """For the swap of one instance. It waits if there is room for only one."""

        def fits() -> bool:
            limit = self._proven if self.limit is None else self.limit
            return limit == NO_QUOTA or self._used + self._claimed + count <= limit

        with self._turn:
            self._turn.wait_for(lambda: not self._measuring and (fits() or not self._claimed))
            if self.limit and not fits():
                self.check(count, count)
            self._claimed += count
        try:
            yield
        finally:
            with self._turn:
                self._claimed -= count
                self._turn.notify_all()

    @contextmanager
    def upload(self, pacs: Pacs, count: int) -> Iterator[None]:
        """Sets `exceeded` if it made the PACS delete a patient."""
        with self._turn:
            risky = self.limit is None and self._used + count > self._proven
            if risky:
                self._patients = self._patients or pacs.patients()
                self.unchecked += 1
            elif not self.unchecked:
                self._patients = frozenset()
        yield
        with self._turn:
            self._used, self._grown = self._used + count, self._grown + count
            if self.unchecked * _PATIENTS_AN_UPLOAD > len(self._patients):
                self.audit(pacs)

    def audit(self, pacs: Pacs) -> None:
        """Sets `exceeded` if a patient has gone since the uploads that are still unchecked."""
        with self._turn:
            if self.unchecked:
                now = pacs.patients()
                if gone := self._patients - now:
                    self._used = self._proven = (pacs.storage() or Storage(0)).used
                    lost = f"{counted(len(gone), 'patient')}, such as {min(gone)}"
                    self.exceeded = ObstacleError(ReasonCode.PATIENT_RECYCLED, lost)
                self._patients, self.unchecked = now, 0

    def freed(self, count: int) -> None:
        with self._turn:
            self._used, self._grown = self._used - count, self._grown - count


@lru_cache(4096)
def _deflated(file: Path, count: int) -> int:
    """As Orthanc's StorageCompression does it. `count` tells a file from an earlier one there."""
    deflater, total = zlib.compressobj(), 0
    with file.open("rb") as stream:
        while data := stream.read(1 << 20):
            total += len(deflater.compress(data))
    return total + len(deflater.flush())
