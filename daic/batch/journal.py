"""What earlier runs left in an output folder, so that a rerun finishes the rest."""

import json
import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from daic.errors import UsageError
from daic.pipeline.decision import Decision
from daic.runtime.database import Schema, connect
from daic.runtime.formats import Format

_SCHEMA = Schema(
    Format("journal"),
    b"DJRN",
    """
    CREATE TABLE files (target BLOB PRIMARY KEY, source BLOB NOT NULL, stamp TEXT, decision TEXT);
    CREATE TABLE referenced (uid TEXT PRIMARY KEY) WITHOUT ROWID
    """,
)


@dataclass(frozen=True)
class Earlier:
    """A file that daic has written for this source, or was about to."""

    stamp: str | None
    decision: Decision | None


class Journal:
    """With no path it lasts for one run, which is all that a dry run needs."""

    def __init__(self, path: Path | None) -> None:
        # The exclusive lock keeps a second run out, and lets WAL work on a network share. A commit
        # that a power cut takes back only means that one file is done again.
        pragmas = ("locking_mode = EXCLUSIVE", "journal_mode = WAL", "synchronous = NORMAL")
        try:
            self._db = connect(path, _SCHEMA, *pragmas, "wal_autocheckpoint = 100", wait=1)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname != "SQLITE_BUSY":
                raise
            raise UsageError("another run is writing to this output; wait for it to end") from None

    def close(self) -> None:
        self._db.close()

    def claim(self, files: Iterable[tuple[Path, Path]]) -> None:
        """Notes whose each new file will be, so that one written just before a kill is known."""
        with self._db:
            rows = ((bytes(target), bytes(source.absolute())) for source, target in files)
            self._db.executemany("REPLACE INTO files VALUES (?, ?, NULL, NULL)", rows)

    def earlier(self, source: Path, target: Path) -> Earlier | None:
        query = "SELECT stamp, decision FROM files WHERE target = ? AND source = ?"
        row = self._db.execute(query, (bytes(target), bytes(source.absolute()))).fetchone()
        if row is None:
            return None
        return Earlier(row[0], Decision.from_dict(json.loads(row[1])) if row[1] else None)

    def finish(self, source: Path, target: Path, stamp: str, decision: Decision) -> None:
        row = bytes(target), bytes(source.absolute()), stamp, json.dumps(decision.to_dict())
        with self._db:
            self._db.execute("REPLACE INTO files VALUES (?, ?, ?, ?)", row)

    def add_references(self, uids: Iterable[str]) -> None:
        with self._db:
            self._db.executemany("REPLACE INTO referenced VALUES (?)", ((uid,) for uid in uids))

    def breaks_reference(self, decision: Decision) -> bool:
        query = "SELECT 1 FROM referenced WHERE uid = ?"
        lossy = decision.action == "lossy"
        return lossy and bool(self._db.execute(query, (decision.source_uid,)).fetchone())
