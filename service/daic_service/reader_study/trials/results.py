"""Reads a trial's answers, for its report and as a table."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from statistics import median

from daic.errors import ModelError, UsageError, suggest
from daic.evidence.reader_study import detection
from daic.evidence.reader_study.detection import Detection, Spot, is_hit
from daic.evidence.reader_study.mrmc import LEAST_PATIENTS
from daic.evidence.reader_study.telling_apart import Choice, Threshold, threshold
from daic.runtime.wording import counted
from daic_service.reader_study.trials.store import load_design, patients, readers, transaction

_ANSWERED = """SELECT reader, s.position, s.subject, answer, a.level IS NULL AS first_is_original,
coalesce(a.level, b.level) AS level, coalesce(a.ratio, b.ratio) AS ratio
FROM steps AS s JOIN readers AS r ON name = reader AND s.position < r.position
JOIN versions AS a ON a.file = first LEFT JOIN versions AS b ON b.file = second
WHERE kind = 'trial' ORDER BY r.rowid, s.position"""
_FEW_PATIENTS = 10


class Results:
    def __init__(self, folder: Path, without: Collection[str]) -> None:
        self.design, everyone = load_design(folder), readers(folder)
        names = [each["name"] for each in everyone]
        for name in set(without) - set(names):
            raise UsageError(f"the study has no reader called {name}: {suggest(name, names)}")
        self._readers = [each for each in everyone if each["name"] not in without]
        self._patients = patients(folder)
        self._lesions: dict[int, list[Spot]] = defaultdict(list)
        with transaction(folder) as db:
            self._rows = [row for row in db.execute(_ANSWERED) if row["reader"] not in without]
            self.about: str = db.execute("SELECT about FROM study").fetchone()[0]
            for subject, *spot in db.execute("SELECT * FROM lesions"):
                self._lesions[subject].append(Spot(*spot))
        if not self._rows:
            raise ModelError(f"{folder} holds no answers yet; collect them with `daic study serve`")

    def cautions(self, found: Detection | None = None) -> Iterator[str]:
        left_out = ", and is left out" if self.design.task == "detect" else ""
        for each in self._readers:
            if each["done"] < each["total"]:
                yield f"{each['name']} has finished {each['done']} of {each['total']}{left_out}."
        count = len(set(self._patients.values()))
        source = f"The cases come from {counted(count, 'patient')}."
        if found and found.wafroc.grouped_by == "cases":
            yield (
                f"{source} To allow for differences between patients, it takes {LEAST_PATIENTS} "
                f"with a lesion case and {LEAST_PATIENTS} with a clear case. So the intervals "
                "treat the cases as independent, the real uncertainty is larger, and the study "
                "cannot show non-inferiority."
            )
        elif not found and count < _FEW_PATIENTS:
            yield (
                f"{source} The intervals treat them as independent, so the real uncertainty is "
                "larger."
            )

    def detection(self) -> Detection:
        finished = [each["name"] for each in self._readers if each["done"] == each["total"]]
        if not finished:
            raise ModelError("no reader has finished yet; `daic study serve` shows how far each is")
        marks = {(e["reader"], e["subject"], e["level"] is not None): _marks(e) for e in self._rows}
        cases = sorted({row["subject"] for row in self._rows})
        readings = {
            name: [(marks[name, n, False], marks[name, n, True]) for n in cases]
            for name in finished
        }
        truth, groups = [self._lesions[n] for n in cases], [self._patients[n] for n in cases]
        return detection.analyse(truth, readings, self.design.margin, groups)

    def median_ratio(self) -> float:
        return float(median(row["ratio"] for row in self._rows if row["ratio"]))

    def thresholds(self) -> list[Threshold]:
        choices = defaultdict(list)
        for row in self._rows:
            choices[row["reader"]].append(_choice(row))
        return [threshold(*each) for each in choices.items()]

    def table(self) -> Iterator[list[object]]:
        """Headings first. In detection, an image with no mark has a row with no place."""
        start, detects = ["reader", "case", "level", "ratio"], self.design.task == "detect"
        yield [
            *start,
            *(("lesions", "x", "y", "confidence", "hit") if detects else ("right", "grade")),
        ]
        for row in self._rows:
            first = [
                row["reader"],
                row["subject"],
                row["level"] or "original",
                round(row["ratio"] or 1, 2),
            ]
            if not detects:
                yield [*first, int(_choice(row).right), _choice(row).grade]
                continue
            lesions = self._lesions[row["subject"]]
            found = [
                [round(m.x, 1), round(m.y, 1), m.size, int(any(is_hit(m, e) for e in lesions))]
                for m in _marks(row)
            ]
            yield from ([*first, len(lesions), *each] for each in found or [[]])


def _marks(row: sqlite3.Row) -> list[Spot]:
    return [Spot(*each) for each in json.loads(row["answer"])["marks"]]


def _choice(row: sqlite3.Row) -> Choice:
    answer, in_order = json.loads(row["answer"]), bool(row["first_is_original"])
    return Choice(
        row["level"],
        row["ratio"],
        (answer["chosen"] == 0) == in_order,
        answer["grade"] * (1 if in_order else -1),
    )
