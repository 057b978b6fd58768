"""Which packs hold a file of each path, so that two packs never fill one path unnoticed."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from daic.batch import jobs
from daic.batch.executors import Engine
from daic.packs.manifest import PackError
from daic.packs.places import Place, place_of
from daic.packs.reader import Pack
from daic.packs.s3 import FrozenError
from daic.runtime.isolation import WorkerLostError, Workers


@dataclass(frozen=True)
class Entry:
    """One file in one pack."""

    pack: Place
    path: str
    sha256: str
    #: Its SOP Instance UID. Empty if it has none.
    instance: str
    #: The larger, the later it was packed.
    order: int


class Inventory:
    """It is kept in SQLite, so memory does not grow with the number of packs."""

    def __init__(self, packs: Iterable[Place], engine: Engine) -> None:
        self._db = sqlite3.connect("")
        self._db.execute("CREATE TABLE files (pack BLOB, path BLOB, sha256, instance, rank)")
        #: The packs that cannot be read until they are thawed.
        self.frozen = 0
        for _, future in engine.map(_entries, packs):
            try:
                found = future.result()
            except FrozenError:
                self.frozen, found = self.frozen + 1, []
            rows = (
                (os.fsencode(str(e.pack)), os.fsencode(e.path), e.sha256, e.instance, e.order)
                for e in found
            )
            self._db.executemany("INSERT INTO files VALUES (?, ?, ?, ?, ?)", rows)
        self._db.execute("CREATE INDEX by_path ON files (path)")
        self._db.execute("CREATE INDEX by_pack ON files (pack)")

    def close(self) -> None:
        self._db.close()

    @property
    def latest(self) -> int:
        return int(self._db.execute("SELECT max(rank) FROM files").fetchone()[0] or 0)

    def at(self, path: str) -> list[Entry]:
        """The latest first."""
        return list(self._where("path = ? ORDER BY rank DESC, pack", path))

    def shared(self, pack: Place) -> Iterator[Entry]:
        """Its files whose paths another pack has too."""
        others = "SELECT 1 FROM files AS b WHERE b.path = files.path AND b.pack != files.pack"
        return self._where(f"pack = ? AND EXISTS ({others})", str(pack))

    def _where(self, test: str, value: str) -> Iterator[Entry]:
        query = f"SELECT * FROM files WHERE {test}"
        for pack, path, *rest in self._db.execute(query, [os.fsencode(value)]):
            yield Entry(place_of(os.fsdecode(pack)), os.fsdecode(path), *rest)


def _entries(pack: Place, workers: Workers) -> list[Entry]:
    """A pack that is damaged holds nothing here. Unpacking reports it."""
    try:
        return workers.call(_read, pack, timeout=10 * jobs.DEFAULT_TIMEOUT)
    except (PackError, WorkerLostError, OSError):
        return []


def _read(path: Place) -> list[Entry]:
    with Pack(path) as pack:
        # One that does not say when it was packed is older than any that does.
        order = pack.manifest.packed_ns or path.stat().st_mtime_ns - (1 << 62)
        return [
            Entry(path, file.path, file.sha256, pack.instance_of(number), order)
            for number, file in enumerate(pack.manifest.files)
        ]
