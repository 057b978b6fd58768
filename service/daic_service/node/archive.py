"""The archive's folders, and the lock that keeps a second node out."""

import fcntl
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from daic.errors import UsageError
from daic.runtime.database import is_outdated
from daic.runtime.files import make_folder
from daic_service.node.config import MB
from daic_service.node.ledger.schema import SCHEMA

_MOST_RESERVED = 5000 * MB


class Archive:
    def __init__(self, root: Path, min_free_mb: float | None = None) -> None:
        self.root, self._min_free_mb = root.absolute(), min_free_mb
        self._state = self.root / ".daic"
        self.ledger = self._state / "ledger.sqlite"
        #: Acknowledged, and not yet in the ledger.
        self.incoming = self._state / "incoming"
        #: In the ledger, and waiting to be processed.
        self.spool = self._state / "spool"
        #: Half-written files. Nothing here has been promised to anyone.
        self.scratch = self._state / "partial"

    def file(self, path: str | None) -> Path:
        """By its path in the ledger, which every object has once it is archived."""
        assert path
        return self.root / path

    def original(self, digest: str) -> Path:
        return self._state / "originals" / digest[:2] / digest

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.root).free

    def has_room(self) -> bool:
        """The reserve is what lets the backlog be processed, and so frees space again."""
        usage = shutil.disk_usage(self.root)
        if self._min_free_mb is None:
            return usage.free > min(usage.total // 10, _MOST_RESERVED)
        return usage.free > self._min_free_mb * MB

    def check_exists(self) -> None:
        if not self.ledger.is_file():
            raise UsageError(f"{self.root} has no ledger; give the folder that `daic serve` uses")
        if is_outdated(self.ledger, SCHEMA) and self.is_served():
            raise UsageError(f"an earlier daic is serving {self.root}; restart it with this one")

    @contextmanager
    def owned(self) -> Iterator[None]:
        """Makes the folders, and holds them for one node."""
        if self.root.exists() and not self.root.is_dir():
            raise UsageError(f"{self.root} is a file; the archive must be a folder")
        make_folder(self._state)
        with (self._state / "lock").open("a") as lock:
            # `is_served` holds the lock for an instant.
            if not any(_take(lock.fileno(), fcntl.LOCK_EX, pause) for pause in (0, 0.1, 0.3)):
                raise UsageError(f"another node is serving {self.root}; stop it first")
            shutil.rmtree(self.scratch, ignore_errors=True)
            for folder in (self.incoming, self.spool, self.scratch):
                make_folder(folder)
            yield

    def is_served(self) -> bool:
        try:
            with (self._state / "lock").open() as lock:
                return not _take(lock.fileno(), fcntl.LOCK_SH)
        except FileNotFoundError:
            return False

    def arrivals(self) -> list[Path]:
        """Oldest first."""
        names = os.listdir(self.incoming) if self.incoming.is_dir() else []  # noqa: PTH208
        return [self.incoming / name for name in sorted(names)]


def _take(descriptor: int, kind: int, pause: float = 0) -> bool:
    time.sleep(pause)
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
