"""Turns a study's answers into the table that `daic train` and `daic evaluate` read."""

import os
import sqlite3
from collections.abc import Collection, Sequence
from pathlib import Path
from statistics import fmean

from daic.errors import ModelError, UsageError, suggest
from daic.evidence.training.ratings import ORIGINAL, originals_score_worst
from daic.evidence.training.tables import format_table
from daic.runtime.files import real, write_atomically
from daic_service.reader_study.design import BEST_SCORE
from daic_service.reader_study.store import DATABASE, load_design, readers, transaction

_ANSWERS = """
SELECT * FROM answers JOIN steps USING (reader, position) JOIN images ON image = file, study
ORDER BY slice, window, codec, level, reader, showing, criterion"""
#: One reader is held to the check on direction only after this many originals.
_ENOUGH_ORIGINALS = 3


def export(folder: Path, table: Path, without: Collection[str], reverse: Collection[str]) -> int:
    """Gives the number of answers written."""
    design, names = load_design(folder), [reader["name"] for reader in readers(folder)]
    for name in {*without, *reverse} - set(names):
        raise UsageError(f"the study has no reader called {name}: {suggest(name, names)}")
    if real(table) == real(folder / DATABASE) or real(table).parent == real(folder / "images"):
        raise UsageError(f"writing {table} would change the study; write elsewhere")
    with transaction(folder) as db:
        answers = [row for row in db.execute(_ANSWERS) if row["reader"] not in without]
    if not answers:
        raise ModelError(f"{folder} holds no answers yet; collect them with `daic study serve`")

    def score(row: sqlite3.Row) -> int | None:
        given: int | None = row["score"]
        return 6 - given if given and row["reader"] in reverse else given

    _check_direction([(row, given) for row in answers if (given := score(row))])
    start = Path(os.path.relpath(real(folder), real(table).parent))
    rows = [
        {
            "image": str(start / row["file"]),
            "reference": str(start / row["reference"]),
            **{key: row[key] for key in ("slice", "patient", "window", "codec")},
            "quality": row["level"],
            **{key: row[key] for key in ("ratio", "reader", "showing")},
            "criterion": (window := design.window(row["window"])).criteria[row["criterion"]],
            "score": score(row) or "not in this slice",
            "best_score": BEST_SCORE,
            "window_center": window.center,
            "window_width": window.width,
            **{key: row[key] for key in ("modality", "body_part", "plane")},
            **({"sequence": design.sequence} if design.sequence else {}),
        }
        for row in answers
    ]
    write_atomically(table, format_table([list(rows[0]), *(list(row.values()) for row in rows)]))
    return len(rows)


def _check_direction(scored: Sequence[tuple[sqlite3.Row, int]]) -> None:
    for reader in (*sorted({row["reader"] for row, _ in scored}), None):
        own = [(row, score) for row, score in scored if reader in (None, row["reader"])]
        originals = [6 - score for row, score in own if row["codec"] == ORIGINAL]
        others = [6 - score for row, score in own if row["codec"] != ORIGINAL]
        seen = {row["file"] for row, _ in own if row["codec"] == ORIGINAL}
        if (not reader or len(seen) >= _ENOUGH_ORIGINALS) and originals_score_worst(
            originals, others
        ):
            raise ModelError(
                f"{reader or 'the readers'} scored the hidden originals worst "
                f"({6 - fmean(originals):.1f} against {6 - fmean(others):.1f} for compressed "
                "images, where 1 is best), so the scale may have been read backwards. Ask them, "
                f"then pass --reversed {reader or 'READER'} or --without {reader or 'READER'}"
            )
