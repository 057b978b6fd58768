"""One reader's way through a study."""

import sqlite3
import time
from typing import Any

from daic_service.reader_study.design import Design
from daic_service.reader_study.progress import Progress


class Sitting(Progress):
    _SHOWN, _COUNTED = "images ON image = file", "rated"

    def __init__(self, db: sqlite3.Connection, design: Design, token: str) -> None:
        super().__init__(db, design, token)
        self._criteria = design.window(self._now["window"]).criteria if self._now["image"] else ()

    def page(self) -> dict[str, Any]:
        """All that the browser is told."""
        total, done = self._counts("warm_up" if self._now["kind"] == "warm_up" else "rated")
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
        self._move(position, self._sitting_since(), resting=False)

    def _is_complete(self) -> bool:
        return len(self._answers()) == len(self._criteria)

    def _answers(self) -> dict[int, int | None]:
        sql = "SELECT criterion, score FROM answers WHERE reader = ? AND position = ?"
        return dict(self._db.execute(sql, self._key).fetchall())
