"""One reader's way through a study."""

import sqlite3
import time
from typing import Any

from daic.errors import DaicError
from daic_service.study.design import Design

#: So long with no answer counts as a break.
_BREAK_SECONDS = 300


class UnknownReaderError(DaicError):
    pass


class OutOfStepError(DaicError):
    """The page that asked is behind, as an older tab would be."""


def sitting_since(reader: sqlite3.Row) -> float:
    rested = time.time() - reader["last_seen"] > _BREAK_SECONDS
    return time.time() if rested else float(reader["sitting_since"])


class Sitting:
    """Lives for one request, inside one transaction."""

    def __init__(self, db: sqlite3.Connection, design: Design, token: str) -> None:
        self._db, self._design = db, design
        self._now = db.execute(
            "SELECT * FROM readers JOIN steps USING (position) LEFT JOIN images ON image = file "
            "WHERE reader = name AND token = ?",
            (token,),
        ).fetchone()
        if self._now is None:
            raise UnknownReaderError
        self._key = (self._now["name"], self._now["position"])
        self._criteria = design.window(self._now["window"]).criteria if self._now["image"] else ()

    def page(self) -> dict[str, Any]:
        """All that the browser is told."""
        counts = "SELECT count(*), sum(position < ?) FROM steps WHERE reader = ? AND kind = ?"
        phase = "warm_up" if self._now["kind"] == "warm_up" else "rated"
        total, done = self._db.execute(counts, (*self._key[::-1], phase)).fetchone()
        return {
            "kind": "break" if self._now["resting"] else self._now["kind"],
            "position": self._now["position"],
            "window": self._now["window"],
            "criteria": self._criteria,
            "answers": self._answers(),
            "done": done,
            "total": total,
        }

    def image(self, position: int) -> tuple[str, bool]:
        """Its file, and whether it is shown inverted."""
        self._check(position, self._now["image"])
        return self._now["image"], self._now["inverted"]

    def answer(self, position: int, criterion: int, score: int | None) -> None:
        self._check(position, 0 <= criterion < len(self._criteria))
        if self._now["kind"] == "rated":
            row = (*self._key, criterion, score, time.time())
            self._db.execute("INSERT OR REPLACE INTO answers VALUES (?, ?, ?, ?, ?)", row)
        self._move(position, sitting_since(self._now), resting=False)

    def advance(self, position: int) -> None:
        if self._now["resting"]:
            return self._move(self._now["position"], time.time(), resting=False)
        kind, since = self._now["kind"], sitting_since(self._now)
        complete = kind != "rated" or len(self._answers()) == len(self._criteria)
        self._check(position, complete and kind != "end")
        tired = time.time() - since >= 60 * self._design.break_minutes
        page = self.page()
        more = kind == "rated" and page["done"] + 1 < page["total"]
        self._move(position + 1, since, resting=tired and more)

    def _check(self, position: int, possible: object) -> None:
        if position != self._now["position"] or not possible:
            raise OutOfStepError

    def _answers(self) -> dict[int, int | None]:
        sql = "SELECT criterion, score FROM answers WHERE reader = ? AND position = ?"
        return dict(self._db.execute(sql, self._key).fetchall())

    def _move(self, position: int, since: float, *, resting: bool) -> None:
        self._db.execute(
            "UPDATE readers SET position = ?, sitting_since = ?, last_seen = ?, resting = ? "
            "WHERE name = ?",
            (position, since, time.time(), resting, self._now["name"]),
        )
