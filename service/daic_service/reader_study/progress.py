"""Where a reader stands among their steps, and when they are due a break, whatever the task."""

import sqlite3
import time
from abc import ABC, abstractmethod

from daic.errors import DaicError
from daic_service.reader_study.design import Design

#: So long with no answer counts as a break.
_BREAK_SECONDS = 300


class UnknownReaderError(DaicError):
    pass


class OutOfStepError(DaicError):
    """The page that asked is behind, as an older tab would be."""


class Progress(ABC):
    """Lives for one request, inside one transaction."""

    #: The table of what a step shows, and how it joins the steps.
    _SHOWN: str
    #: The kind of step whose answers count.
    _COUNTED: str

    def __init__(self, db: sqlite3.Connection, design: Design, token: str) -> None:
        self._db, self._design = db, design
        self._now = db.execute(
            f"SELECT * FROM readers JOIN steps USING (position) LEFT JOIN {self._SHOWN} "
            "WHERE reader = name AND token = ?",
            (token,),
        ).fetchone()
        if self._now is None:
            raise UnknownReaderError
        self._key = (self._now["name"], self._now["position"])

    def advance(self, position: int) -> None:
        if self._now["resting"]:
            return self._move(self._now["position"], time.time(), resting=False)
        kind, since = self._now["kind"], self._sitting_since()
        self._check(position, kind != "end" and (kind != self._COUNTED or self._is_complete()))
        tired = time.time() - since >= 60 * self._design.break_minutes
        total, done = self._counts(self._COUNTED)
        more = kind == self._COUNTED and done + 1 < total
        self._move(position + 1, since, resting=tired and more)

    @abstractmethod
    def _is_complete(self) -> bool:
        """Whether this step has all of its answer."""

    def _counts(self, kind: str) -> tuple[int, int]:
        """The reader's steps of that kind: all, and those behind them."""
        counts = "SELECT count(*), sum(position < ?) FROM steps WHERE reader = ? AND kind = ?"
        total, done = self._db.execute(counts, (*self._key[::-1], kind)).fetchone()
        return total, done

    def _sitting_since(self) -> float:
        rested = time.time() - self._now["last_seen"] > _BREAK_SECONDS
        return time.time() if rested else float(self._now["sitting_since"])

    def _check(self, position: int, possible: object) -> None:
        if position != self._now["position"] or not possible:
            raise OutOfStepError

    def _move(self, position: int, since: float, *, resting: bool) -> None:
        self._db.execute(
            "UPDATE readers SET position = ?, sitting_since = ?, last_seen = ?, resting = ? "
            "WHERE name = ?",
            (position, since, time.time(), resting, self._now["name"]),
        )
