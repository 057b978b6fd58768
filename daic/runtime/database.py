"""Opens the SQLite files that daic keeps, each of which carries its kind and format version."""

import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from daic.errors import UsageError
from daic.runtime.files import new_file, publish
from daic.runtime.formats import Format

#: What Red Hat Enterprise Linux 8 has. No SQL in daic may need a later one.
_OLDEST_SQLITE = (3, 26)


@dataclass(frozen=True)
class Schema:
    #: Its steps are SQL scripts.
    format: Format[str]
    #: Four letters, stored as SQLite's application ID.
    mark: bytes
    #: As version 1 had them. A new file takes every step too, so it equals an upgraded one.
    tables: str
    #: What the steps may call with one argument, where SQL alone cannot do the job.
    functions: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)


def connect(
    path: Path | None, schema: Schema, *pragmas: str, wait: float = 30
) -> sqlite3.Connection:
    """Creates a new file, or upgrades an old one. With no path, the database is temporary."""
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        needed = ".".join(map(str, _OLDEST_SQLITE))
        raise UsageError(
            f"this Python has SQLite {sqlite3.sqlite_version}; use one with {needed} or later"
        )
    db = sqlite3.connect(path or "", timeout=wait, check_same_thread=False)
    try:
        for pragma in pragmas:
            db.execute(f"PRAGMA {pragma}")
        _bring_up_to_date(db, path or Path(), schema)
    except BaseException as error:
        db.close()
        if getattr(error, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
            kind = schema.format.kind
            raise UsageError(f"the {kind} {path} is damaged; restore a backup") from None
        raise
    return db


def is_outdated(path: Path, schema: Schema) -> bool:
    """Whether `connect` would upgrade it, which an earlier daic that has it open cannot bear."""
    try:
        with closing(sqlite3.connect(path, timeout=30)) as db:
            return 0 < _version(db) < schema.format.version
    except sqlite3.DatabaseError:
        return False  # `connect` says what is wrong with it.


def _bring_up_to_date(db: sqlite3.Connection, path: Path, schema: Schema) -> None:
    """In one transaction, so a kill leaves the old version whole."""
    if not _scripts_due(db, path, schema):
        return
    if _version(db):
        _back_up(db, path)
    for name, function in schema.functions.items():
        db.create_function(name, 1, function)
    with db:
        db.execute("BEGIN IMMEDIATE")
        for script in _scripts_due(db, path, schema):  # Another process may have been quicker.
            for statement in _statements(script):
                db.execute(statement)
        db.execute(f"PRAGMA application_id = {int.from_bytes(schema.mark)}")
        db.execute(f"PRAGMA user_version = {schema.format.version}")


def _scripts_due(db: sqlite3.Connection, path: Path, schema: Schema) -> tuple[str, ...]:
    if not db.execute("SELECT 1 FROM sqlite_master").fetchone():
        return schema.tables, *schema.format.steps
    if db.execute("PRAGMA application_id").fetchone()[0] != int.from_bytes(schema.mark):
        raise UsageError(f"{path} is not a daic {schema.format.kind}; check the path")
    return schema.format.steps_from(_version(db), path, UsageError)


def _back_up(db: sqlite3.Connection, path: Path) -> None:
    """Leaves the old version beside it, for going back to the earlier daic."""
    mode, version = path.stat().st_mode & 0o777, _version(db)
    with new_file(path.parent, mode) as file, closing(sqlite3.connect(file.name)) as copy:
        db.backup(copy)
    publish(Path(file.name), path.with_name(f"{path.name}.format-{version}"))


def _version(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def _statements(script: str) -> Iterator[str]:
    """`executescript` would commit before it began."""
    statement = ""
    for part in script.split(";"):
        statement += f"{part};"
        if sqlite3.complete_statement(statement):
            yield statement
            statement = ""
