"""The one connection behind a ledger, which turns rows into records."""

import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from daic.runtime.database import connect, is_outdated
from daic_service.node.ledger.schema import SCHEMA

T = TypeVar("T")
#: An object's row is about 1.5 kB, so SQLite's usual 4 kB would leave a quarter of each page empty.
_PAGE = "page_size = 8192"


class Connection:
    def __init__(self, path: Path) -> None:
        upgrades = path.is_file() and is_outdated(path, SCHEMA)
        self._db = connect(path, SCHEMA, _PAGE, "journal_mode = WAL", "synchronous = FULL")
        self._db.isolation_level, self._db.row_factory = None, sqlite3.Row
        self.lock = threading.RLock()
        if upgrades:
            self._shrink()

    def _shrink(self) -> None:
        """The ledger is whole without this, so a full disk or another reader may prevent it."""
        with suppress(sqlite3.OperationalError):  # The size of a page is fixed under a log.
            self._db.execute("PRAGMA journal_mode = DELETE").fetchall()
        with suppress(sqlite3.OperationalError):
            self._db.execute(f"PRAGMA {_PAGE}")
            self._db.execute("VACUUM")
        self._db.execute("PRAGMA journal_mode = WAL").fetchall()

    def close(self) -> None:
        with self.lock:
            self._db.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """One inside another is part of it."""
        with self.lock:
            if self._db.in_transaction:
                yield
                return
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                yield

    def run(self, sql: str, *values: Any) -> int:
        """The number of rows changed."""
        with self.lock:
            return self._db.execute(sql, values).rowcount

    def changes(self) -> int:
        return self._db.total_changes

    def all(self, record: Callable[..., T], sql: str, *values: Any) -> list[T]:
        with self.lock:
            return [record(**row) for row in self._db.execute(sql, values)]

    def column(self, sql: str, *values: Any) -> list[Any]:
        with self.lock:
            return [row[0] for row in self._db.execute(sql, values)]

    def insert(self, table: str, **values: Any) -> None:
        marks = ", ".join("?" * len(values))
        self.run(f"INSERT INTO {table} ({', '.join(values)}) VALUES ({marks})", *values.values())

    def update(self, table: str, key: int, **values: Any) -> None:
        columns = ", ".join(f"{column} = ?" for column in values)
        self.run(f"UPDATE {table} SET {columns} WHERE id = ?", *values.values(), key)

    def setting(self, key: str) -> str | None:
        return next(iter(self.column("SELECT value FROM node WHERE key = ?", key)), None)
