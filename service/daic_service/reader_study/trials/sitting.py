"""One reader's way through a trial."""

import json
import time
from typing import Any

from daic_service.reader_study.progress import Progress


class Sitting(Progress):
    _SHOWN, _COUNTED = "cases ON subject = id", "trial"

    def page(self) -> dict[str, Any]:
        """All that the browser is told. Only practice has the truth in it."""
        now, practice = self._now, self._now["kind"] == "practice"
        total, done = self._counts("practice" if practice else "trial")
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
        super().advance(position)
        if self._now["kind"] == "consent":
            self._db.execute(
                "UPDATE readers SET consented_at = ? WHERE name = ?", (time.time(), self._key[0])
            )

    def _is_complete(self) -> bool:
        answer = json.loads(self._now["answer"] or "{}")
        needed = ("marks",) if self._design.task == "detect" else ("chosen", "grade")
        return all(answer.get(key) is not None for key in needed)
