"""A copy of the ledger as it was at one moment, for a backup."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path


class Snapshot:
    """It holds nobody up: with a write-ahead log, a reader keeps its view while others write."""

    def __init__(self, ledger: Path) -> None:
        self._db = sqlite3.connect(ledger, timeout=30, isolation_level=None)
        self._db.execute("BEGIN")
        self.generation = int(self._db.execute("SELECT number FROM generation").fetchone()[0])

    def save(self, path: Path) -> None:
        with closing(sqlite3.connect(path)) as copy:
            self._db.backup(copy)

    def close(self) -> None:
        self._db.close()


def only_in(earlier: Path, later: Path) -> Iterator[str]:
    """The study of each instance that the earlier ledger has and the later does not."""
    with closing(sqlite3.connect(later)) as db:
        db.execute("ATTACH ? AS earlier", [str(earlier)])
        query = """SELECT study_uid FROM earlier.objects AS old WHERE NOT EXISTS (
            SELECT 1 FROM main.objects WHERE source_uid = old.source_uid)"""
        yield from (study for (study,) in db.execute(query))
