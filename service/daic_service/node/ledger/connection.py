"""The one connection behind a ledger, which turns rows into records."""

import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from daic.runtime.database import connect
from daic_service.node.ledger.schema import SCHEMA

T = TypeVar("T")


class Connection:
    def __init__(self, path: Path) -> None:
        self._db = connect(path, SCHEMA, "journal_mode = WAL", "synchronous = FULL")
        self._db.isolation_level, self._db.row_factory = None, sqlite3.Row
        self.lock = threading.RLock()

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
