"""The inputs of a run, by series. It is in SQLite, so memory does not grow with the archive."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from daic.pipeline.series import Member


@dataclass(frozen=True)
class Listed:
    source: Path
    #: Below the output.
    target: Path
    member: Member


@dataclass(frozen=True)
class Group:
    """A series, or one file that is in none. It can be gone through any number of times."""

    db: sqlite3.Connection
    key: str | None
    first: bytes

    def __iter__(self) -> Iterator[Listed]:
        test, value = ("series = ?", self.key) if self.key else ("target = ?", self.first)
        columns = "source, target, uid, frame, acquisition"
        query = f"SELECT {columns} FROM roster WHERE {test} ORDER BY target"
        for source, target, uid, frame, acquisition in self.db.execute(query, (value,)):
            member = Member(uid=uid, frame_of_reference=frame, acquisition=acquisition)
            yield Listed(Path(os.fsdecode(source)), Path(os.fsdecode(target)), member)

    def study(self) -> Iterator[str]:
        """The acquisition of each input of its study."""
        query = """SELECT acquisition FROM roster
            WHERE study = (SELECT study FROM roster WHERE target = ?)"""
        yield from (each for (each,) in self.db.execute(query, (self.first,)))

    def holds(self, source: Path, target: Path) -> bool:
        query = "SELECT source FROM roster WHERE target = ? AND series IS ?"
        row = self.db.execute(query, (bytes(target), self.key)).fetchone()
        return bool(row) and Path(os.fsdecode(row[0])).absolute() == source


class Roster:
    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.executescript(
            """CREATE TABLE roster (
                target BLOB PRIMARY KEY, source BLOB, series TEXT, uid TEXT, frame TEXT,
                study TEXT, acquisition TEXT
            ) WITHOUT ROWID;
            CREATE INDEX by_study ON roster (study);
            CREATE INDEX by_series ON roster (series, target)"""
        )

    def close(self) -> None:
        self._db.close()

    def add(self, files: Iterable[Listed]) -> None:
        for each in files:
            member = each.member
            known = member.key, member.uid, member.frame_of_reference
            study = member.study or None, member.acquisition
            row = bytes(each.target), bytes(each.source), *known, *study
            self._db.execute("INSERT INTO roster VALUES (?, ?, ?, ?, ?, ?, ?)", row)

    def __iter__(self) -> Iterator[Group]:
        """In the order of their first files."""
        query = """SELECT series, target FROM roster AS r WHERE series IS NULL
            OR target = (SELECT min(target) FROM roster WHERE series = r.series) ORDER BY target"""
        return (Group(self._db, *row) for row in self._db.execute(query))
