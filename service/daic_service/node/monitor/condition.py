"""What only the running node knows, and the file through which `daic status` learns it.

The file has a fixed size and is overwritten in place, so writing it needs no free space.
"""

import fcntl
import os
import shutil
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from daic.runtime.wording import printable
from daic_service.node.folders import Archive

_FILE_BYTES = 64 << 10
#: With these limits, it always fits in the file.
_MOST_LINES, _LONGEST_LINE = 20, 600
_BEAT_SECONDS, _SILENT_SECONDS = 5, 60
_HOUR, _DAY = 3600, 86400
#: A whole week, so that a weekend does not distort the rate at which the disk fills.
_HISTORY_SECONDS = 7 * _DAY


class Refusal(BaseModel):
    """All that one sender was refused for one cause."""

    model_config = ConfigDict(frozen=True)

    what: Literal["association", "object"]
    sender: str
    cause: str
    count: int
    last_at: float

    @property
    def utc(self) -> str:
        return time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(self.last_at))


class Condition(BaseModel):
    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1
    written_at: float = 0
    #: What fails the health check, and what only needs a person.
    troubles: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    min_free_mb: float | None = None
    #: The size of an object that the disk did not take, until another has been stored.
    refused_bytes: int = 0
    #: The latest first.
    refusals: tuple[Refusal, ...] = ()
    #: The time and the bytes in use on the disk, once an hour.
    usage: tuple[tuple[int, int], ...] = ()

    @property
    def is_stale(self) -> bool:
        return time.time() - self.written_at > _SILENT_SECONDS

    def growth_a_day(self) -> float | None:
        """In bytes. One busy hour is not taken for the rate of a whole day."""
        if len(self.usage) < 2:
            return None
        (began, before), (ended, now) = self.usage[0], self.usage[-1]
        return (now - before) * _DAY / max(ended - began, _DAY)


def read_condition(archive: Archive) -> Condition:
    """As the node last wrote it. One that cannot be read is stale."""
    try:
        with _path(archive).open("rb") as file:
            for _ in range(50):  # A node that is frozen in a write must not hang the command.
                with suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                    break
                time.sleep(0.02)
            return Condition.model_validate_json(file.read())
    except (OSError, ValidationError):
        return Condition()


def as_served(archive: Archive) -> Archive:
    """With the reserve of free space that its node keeps."""
    return Archive(archive.root, read_condition(archive).min_free_mb)


class Reporter:
    """The node's side. Its threads share one."""

    def __init__(self, archive: Archive, min_free_mb: float | None) -> None:
        self._archive, self._lock = archive, threading.Lock()
        self._written = read_condition(archive)
        self._now = self._written.model_copy(update={"min_free_mb": min_free_mb})

    def refused(
        self, what: Literal["association", "object"], sender: str, cause: str, size: int = 0
    ) -> None:
        """`size` is that of an object which the disk should have taken."""
        sender, cause = _cut(sender), _cut(cause)
        with self._lock:
            earlier = {(e.what, e.sender, e.cause): e for e in self._now.refusals}
            same = earlier.pop((what, sender, cause), None)
            count = same.count + 1 if same else 1
            new = Refusal(what=what, sender=sender, cause=cause, count=count, last_at=time.time())
            kept = [new, *earlier.values()]
            if len(kept) > _MOST_LINES:  # Strangers at the port must not push out a lost object.
                kept.remove(next((e for e in kept[:0:-1] if e.what != "object"), kept[-1]))
            self._change(refusals=tuple(kept), refused_bytes=size or self._now.refused_bytes)

    def stored(self) -> None:
        if self._now.refused_bytes:
            with self._lock:
                self._change(refused_bytes=0)

    def report(self, troubles: Sequence[str], warnings: Sequence[str]) -> Condition:
        """Writes it if it has changed, and now and then to show that the node is alive."""
        with self._lock:
            if self._now.refused_bytes and (error := self._write_error()):
                troubles = [*troubles, f"the archive's disk cannot be written ({error})"]
            self._change(
                troubles=tuple(map(_cut, troubles[:_MOST_LINES])),
                warnings=tuple(map(_cut, warnings[:_MOST_LINES])),
                usage=self._usage(),
            )
            age = abs(time.time() - self._now.written_at)
            if self._now != self._written or age > _BEAT_SECONDS:
                with suppress(OSError):  # It then grows stale, which is a trouble of its own.
                    self._write(self._now.model_copy(update={"written_at": time.time()}))
            return self._now

    def _change(self, **values: object) -> None:
        self._now = self._now.model_copy(update=values)

    def _usage(self) -> tuple[tuple[int, int], ...]:
        now = int(time.time())
        kept = tuple(e for e in self._now.usage if now - _HISTORY_SECONDS <= e[0] <= now)
        if not kept or now - kept[-1][0] >= _HOUR:
            with suppress(OSError):
                return (*kept, (now, shutil.disk_usage(self._archive.root).used))
        return kept

    def _write_error(self) -> str | None:
        """A balancer sends nothing to a failing node, so only a trial can show that it is well."""
        try:
            with TemporaryFile(dir=self._archive.scratch, buffering=0) as file:
                file.write(b"\0")
        except OSError as error:
            return error.strerror
        return None if os.access(self._archive.incoming, os.W_OK) else "Permission denied"

    def _write(self, condition: Condition) -> None:
        descriptor = os.open(path := _path(self._archive), os.O_WRONLY | os.O_CREAT, 0o666)
        with open(descriptor, "wb") as file:  # noqa: PTH123 - a path would be truncated
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            file.write(condition.model_dump_json().encode().ljust(_FILE_BYTES))
        self._archive.give_to_owner(path)
        self._now = self._written = condition


def _path(archive: Archive) -> Path:
    return archive.ledger.with_name("condition")


def _cut(words: str) -> str:
    return printable(words).encode()[:_LONGEST_LINE].decode(errors="ignore")
