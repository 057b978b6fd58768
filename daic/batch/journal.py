"""What earlier runs left in an output folder, so that a rerun finishes the rest."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from os import fsdecode
from pathlib import Path

from daic.errors import UsageError
from daic.pipeline.decision import Decision
from daic.pipeline.series import series_key
from daic.runtime.database import Schema, connect
from daic.runtime.formats import Format

_BY_SERIES = """
ALTER TABLE files ADD COLUMN series TEXT;
CREATE INDEX by_series ON files (series);
UPDATE files SET series = series_of(decision) WHERE decision IS NOT NULL
"""
#: A row's stamp is that of the source, a space, and that of the output.
_OUTPUT_STAMP = "substr(stamp, instr(stamp, ' ') + 1)"


def _series_of(record: str) -> str | None:
    decision = json.loads(record)
    return series_key(decision.get("study_uid"), decision.get("series_uid"))


_SCHEMA = Schema(
    # The second step changes no table. It keeps out a daic that cannot read `reason_code`.
    Format("journal", (_BY_SERIES, "")),
    b"DJRN",
    """
    CREATE TABLE files (target BLOB PRIMARY KEY, source BLOB NOT NULL, stamp TEXT, decision TEXT);
    CREATE TABLE referenced (uid TEXT PRIMARY KEY) WITHOUT ROWID
    """,
    {"series_of": _series_of},
)


@dataclass(frozen=True)
class Earlier:
    """A file that daic has written for a source, or was about to."""

    source: Path
    target: Path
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
        # An index changes nothing for a reader, so it is no step of the format.
        self._db.execute(f"CREATE INDEX IF NOT EXISTS by_output ON files ({_OUTPUT_STAMP})")

    def close(self) -> None:
        self._db.close()

    def claim(self, source: Path, target: Path) -> None:
        """Notes whose a new file will be, so that one written just before a kill is known."""
        with self._db:
            row = bytes(target), bytes(source.absolute())
            self._db.execute("REPLACE INTO files (target, source) VALUES (?, ?)", row)

    def has_output(self, stamp: str) -> bool:
        """Whether daic left a file with this stamp, under any name."""
        return any(self._where(f"{_OUTPUT_STAMP} = ?", stamp))

    def earlier(self, source: Path, target: Path) -> Earlier | None:
        found = self._where("target = ? AND source = ?", bytes(target), bytes(source.absolute()))
        return next(found, None)

    def of_series(self, key: str) -> Iterator[Earlier]:
        return self._where("series = ?", key)

    def stamp_of(self, target: Path) -> str | None:
        """Of the output as daic left it."""
        earlier = next(self._where("target = ?", bytes(target)), None)
        return earlier.stamp.split()[-1] if earlier and earlier.stamp else None

    def finish(self, source: Path, target: Path, stamp: str, decision: Decision) -> None:
        row = bytes(target), bytes(source.absolute()), stamp, json.dumps(decision.to_dict())
        series = series_key(decision.study_uid, decision.series_uid)
        with self._db:
            self._db.execute("REPLACE INTO files VALUES (?, ?, ?, ?, ?)", (*row, series))

    def add_references(self, uids: Iterable[str]) -> None:
        with self._db:
            self._db.executemany("REPLACE INTO referenced VALUES (?)", ((uid,) for uid in uids))

    def is_referenced(self, uid: str | None) -> bool:
        return bool(self._db.execute("SELECT 1 FROM referenced WHERE uid = ?", (uid,)).fetchone())

    def _where(self, test: str, *values: object) -> Iterator[Earlier]:
        query = f"SELECT source, target, stamp, decision FROM files WHERE {test}"
        for source, target, stamp, record in self._db.execute(query, values):
            decision = Decision.from_dict(json.loads(record)) if record else None
            yield Earlier(Path(fsdecode(source)), Path(fsdecode(target)), stamp, decision)
