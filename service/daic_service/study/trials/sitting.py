"""One reader's way through a trial."""

import json
import sqlite3
import time
from typing import Any

from daic_service.study.design import Design
from daic_service.study.sitting import OutOfStepError, UnknownReaderError, sitting_since


class Sitting:
    """Lives for one request, inside one transaction."""

    def __init__(self, db: sqlite3.Connection, design: Design, token: str) -> None:
        self._db, self._design = db, design
        self._now = db.execute(
            "SELECT * FROM readers JOIN steps USING (position) LEFT JOIN cases ON subject = id "
            "WHERE reader = name AND token = ?",
            (token,),
        ).fetchone()
        if self._now is None:
            raise UnknownReaderError
        self._key = (self._now["name"], self._now["position"])

    def page(self) -> dict[str, Any]:
        """All that the browser is told. Only practice has the truth in it."""
        now, practice = self._now, self._now["kind"] == "practice"
        counts = "SELECT count(*), sum(position < ?) FROM steps WHERE reader = ? AND kind = ?"
        phase = "practice" if practice else "trial"
        total, done = self._db.execute(counts, (*self._key[::-1], phase)).fetchone()
        lesions = "SELECT x, y, radius FROM lesions WHERE subject = ? AND ?"
        state = {
            **{
                key: now[key]
                for key in ("position", "rows", "columns", "center", "width", "inverted")
            },
            "answer": json.loads(now["answer"] or "{}"),
            "lesions": list(map(tuple, self._db.execute(lesions, (now["subject"], practice)))),
        }
        return {
            "kind": "break" if now["resting"] else now["kind"],
            "state": state,
            "done": done,
            "total": total,
        }

    def file(self, position: int, side: int) -> str:
        file = side in (0, 1) and self._now[("first", "second")[side]]
        self._check(position, file)
        return str(file)

    def answer(self, position: int, answer: dict[str, Any]) -> None:
        self._check(position, self._now["subject"] is not None)
        change = "UPDATE steps SET answer = ?, answered_at = ? WHERE reader = ? AND position = ?"
        self._db.execute(change, (json.dumps(answer), time.time(), *self._key))

    def advance(self, position: int) -> None:
        kind, since = self._now["kind"], sitting_since(self._now)
        if self._now["resting"]:
            return self._move(self._now["position"], time.time(), resting=False)
        self._check(position, kind != "end" and (kind != "trial" or self._is_complete()))
        if kind == "consent":
            self._db.execute(
                "UPDATE readers SET consented_at = ? WHERE name = ?", (time.time(), self._key[0])
            )
        page, tired = self.page(), time.time() - since >= 60 * self._design.break_minutes
        return self._move(
            position + 1,
            since,
            resting=tired and kind == "trial" and page["done"] + 1 < page["total"],
        )

    def _is_complete(self) -> bool:
        answer = json.loads(self._now["answer"] or "{}")
        needed = ("marks",) if self._design.task == "detect" else ("chosen", "grade")
        return all(answer.get(key) is not None for key in needed)

    def _check(self, position: int, possible: object) -> None:
        if position != self._now["position"] or not possible:
            raise OutOfStepError

    def _move(self, position: int, since: float, *, resting: bool) -> None:
        self._db.execute(
            "UPDATE readers SET position = ?, sitting_since = ?, last_seen = ?, resting = ? "
            "WHERE name = ?",
            (position, since, time.time(), resting, self._key[0]),
        )
