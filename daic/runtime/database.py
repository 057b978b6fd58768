"""Opens the SQLite files that daic keeps, each of which carries its kind and format version."""

import sqlite3
from dataclasses import dataclass
from pathlib import Path

from daic.errors import UsageError

#: What Red Hat Enterprise Linux 8 has. No SQL in daic may need a later one.
_OLDEST_SQLITE = (3, 26)


@dataclass(frozen=True)
class Schema:
    kind: str
    #: Four letters, stored as SQLite's application ID.
    mark: bytes
    version: int
    tables: str


def connect(
    path: Path | None, schema: Schema, *pragmas: str, wait: float = 30
) -> sqlite3.Connection:
    """Creates the tables in a new file. With no path, the database is a temporary one."""
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        needed = ".".join(map(str, _OLDEST_SQLITE))
        raise UsageError(
            f"this Python has SQLite {sqlite3.sqlite_version}; use one with {needed} or later"
        )
    db = sqlite3.connect(path or "", timeout=wait, check_same_thread=False)
    try:
        for pragma in pragmas:
            db.execute(f"PRAGMA {pragma}")
        _check(db, path, schema)
    except BaseException as error:
        db.close()
        if getattr(error, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
            raise UsageError(f"the {schema.kind} {path} is damaged; restore a backup") from None
        raise
    return db


def _check(db: sqlite3.Connection, path: Path | None, schema: Schema) -> None:
    mark = int.from_bytes(schema.mark)
    if not db.execute("SELECT 1 FROM sqlite_master").fetchone():
        db.executescript(
            f"BEGIN; {schema.tables}; PRAGMA application_id = {mark}; "
            f"PRAGMA user_version = {schema.version}; COMMIT"
        )
    if db.execute("PRAGMA application_id").fetchone()[0] != mark:
        raise UsageError(f"{path} is not a daic {schema.kind}; check the path")
    if (version := db.execute("PRAGMA user_version").fetchone()[0]) != schema.version:
        raise UsageError(
            f"{path} has {schema.kind} format {version}, and this daic reads format "
            f"{schema.version}; upgrade daic"
        )
