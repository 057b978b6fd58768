"""The archive's folders, and the lock that keeps a second node out."""

import fcntl
import hashlib
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from daic.errors import UsageError
from daic.runtime.database import is_outdated
from daic.runtime.files import make_folder, publish, share, sync
from daic_service.files.ownership import own_like
from daic_service.node.ledger.records import original_path
from daic_service.node.ledger.schema import SCHEMA
from daic_service.node.settings import MB
from daic_service.originals.erasures import Erasures
from daic_service.originals.store import Originals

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
        #: What waits for a destination of originals, named by checksum.
        self.outbox = self._state / "outbox"
        #: Half-written files. Nothing here has been promised to anyone.
        self.scratch = self._state / "partial"
        #: The kept originals of lossy results.
        self.kept = self._state / "originals"
        #: The ledger's rows as files, and the generation of the ledger that they go with.
        self.records, self.stamp = self._state / "records", self._state / "generation"
        self.lock = self._state / "lock"
        #: What queries match. It exists only while the settings have [query].
        self.catalog = self._state / "catalog.sqlite"
        #: Where files stay only for a time, in the order in which they move.
        self.in_transit = [self.incoming, self.spool, self.outbox, self._state / "replacing"]
        self.erasures = Erasures(self._state)

    def file(self, path: str | None) -> Path:
        """By its path in the ledger, which every object has once it is archived."""
        assert path
        return self.root / path

    def original(self, digest: str) -> Path:
        return self.kept / original_path(digest)

    def originals(self) -> Originals:
        return Originals(self.kept, self.scratch)

    def replacing(self, target: str, series: str) -> Path:
        """For copies of what a replacement has deleted at a destination, until it is finished."""
        name = hashlib.sha256(ascii((target, series)).encode()).hexdigest()[:32]
        return self._state / "replacing" / name

    def name_of(self, file: Path) -> str:
        """Its path in the ledger."""
        return str(file.relative_to(self.root))

    def set_aside(self, path: Path) -> str:
        """For what a repair has no place for, and must not delete. Gives its new name."""
        folder = self._state / "set-aside"
        names = (folder / f"{number}-{path.name}" for number in count(1))
        publish(path, target := next(each for each in names if not each.exists()))
        self.give_to_owner(folder)
        return self.name_of(target)

    def give_to_owner(self, *paths: Path) -> None:
        own_like(self._state, *paths)

    def post(self, file: Path, sha256: str) -> Path:
        """Puts a file in the outbox too, and gives its path for the ledger. Then sync."""
        share(file, self.outbox / sha256, self.scratch)
        return (self.outbox / sha256).relative_to(self.root)

    def tidy(self, path: str) -> None:
        """After a file has been removed: makes that durable, and removes the folders left empty."""
        folder = (self.root / path).parent
        with suppress(OSError):
            sync(folder)
            while folder != self.root and not folder.is_relative_to(self._state):
                folder.rmdir()
                folder = folder.parent

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.root).free

    def used_percent(self) -> float:
        usage = shutil.disk_usage(self.root)
        return 100 * (1 - usage.free / usage.total)

    def reserve(self) -> float:
        """The free bytes that let the backlog be processed, and so free space again."""
        if self._min_free_mb is None:
            return min(shutil.disk_usage(self.root).total // 10, _MOST_RESERVED)
        return self._min_free_mb * MB

    def has_room(self, size: int = 0) -> bool:
        return self.free_bytes() - size > self.reserve()

    def has_ledger(self) -> bool:
        return self.ledger.is_file() and self.ledger.stat().st_size > 0

    def was_used(self) -> bool:
        """Whether it has files that only a node with a ledger can have made."""
        folders = (self.spool, self.outbox, self.kept, self.records)
        return self.stamp.exists() or any(any(each.glob("*")) for each in folders)

    def check_exists(self) -> None:
        if not self.has_ledger():
            if self.was_used():
                return  # Opening it names the repair.
            raise UsageError(f"{self.root} has no ledger; give the folder that `daic serve` uses")
        if is_outdated(self.ledger, SCHEMA) and self.is_served():
            raise UsageError(f"an earlier daic is serving {self.root}; restart it with this one")

    @contextmanager
    def owned(self) -> Iterator[None]:
        """Makes the folders, and holds them for one node."""
        if self.root.exists() and not self.root.is_dir():
            raise UsageError(f"{self.root} is a file; the archive must be a folder")
        make_folder(self._state)
        with self.lock.open("a") as lock:
            # `is_served` holds the lock for an instant.
            if not any(_take(lock.fileno(), fcntl.LOCK_EX, pause) for pause in (0, 0.1, 0.3)):
                raise UsageError(f"another node is serving {self.root}; stop it first")
            shutil.rmtree(self.scratch, ignore_errors=True)
            for folder in (self.incoming, self.spool, self.outbox, self.scratch):
                make_folder(folder)
                self.give_to_owner(folder, self.lock)
            yield

    def is_served(self) -> bool:
        try:
            with self.lock.open() as lock:
                return not _take(lock.fileno(), fcntl.LOCK_SH)
        except FileNotFoundError:
            return False

    @contextmanager
    def files_held(self) -> Iterator[None]:
        """Asks a running node to put off the chores that remove archived files."""
        with (path := self._state / "hold").open("a") as lock:
            self.give_to_owner(path)
            fcntl.flock(lock, fcntl.LOCK_SH)
            yield

    def are_files_held(self) -> bool:
        try:
            with (self._state / "hold").open() as lock:
                return not _take(lock.fileno(), fcntl.LOCK_EX)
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
