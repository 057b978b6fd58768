"""Drops slices from a rating study and adds others, also after rating has begun."""

import random
import secrets
import sqlite3
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

from daic.errors import UsageError
from daic.evidence.pictures import png
from daic.policy.schema import Policy
from daic.search.views import apply_window
from daic_service.reader_study.builder import Shown, add_images, shuffled, write_images
from daic_service.reader_study.design import Design
from daic_service.reader_study.sheet import number_of, write_sheet
from daic_service.reader_study.stimuli import draw_slices
from daic_service.reader_study.store import load_design, transaction

_RATED = "SELECT DISTINCT slice FROM steps JOIN images ON image = file WHERE kind = 'rated'"
_Step = tuple[str, str | None, int | None]


def rated_slices(folder: Path) -> dict[int, str]:
    with transaction(folder) as db:
        return dict(sorted((number_of(row[0]), row[0]) for row in db.execute(_RATED)))


def revise(
    folder: Path,
    drop: Collection[int],
    inputs: Sequence[Path],
    count: int,
    policy: Policy,
    seed: int,
) -> int:
    """Gives the number of slices that were added."""
    design, known = load_design(folder), rated_slices(folder)
    for number in sorted(set(drop) - set(known)):
        raise UsageError(f"the study has no slice {number}; it has {', '.join(map(str, known))}")
    if set(drop) == set(known) and not inputs:
        raise UsageError("that would leave no slice; add others with --add")
    new = _new_images(folder, design, inputs, count, policy, seed) if inputs else []
    rng = random.Random(seed)
    with transaction(folder) as db:
        add_images(db, new)
        dropped = {known[number] for number in drop}
        files = {
            row["file"] for row in db.execute("SELECT * FROM images") if row["slice"] in dropped
        }
        for reader in db.execute("SELECT * FROM readers").fetchall():
            _replan(db, reader, files, shuffled(new, design, rng) if new else [], rng)
    write_sheet(folder)
    return len({each.slice for each in new})


def _new_images(
    folder: Path, design: Design, inputs: Sequence[Path], count: int, policy: Policy, seed: int
) -> list[Shown]:
    with transaction(folder) as db:
        originals = db.execute("SELECT * FROM images WHERE file = reference").fetchall()
        codecs = {
            row[0]
            for row in db.execute(
                "SELECT codec FROM steps JOIN images ON image = file WHERE kind = 'rated'"
            )
        }
        about = dict(db.execute("SELECT modality, body_part FROM study").fetchone())
    had, last = (
        {(folder / row["file"]).read_bytes() for row in originals},
        max(number_of(row["slice"]) for row in originals),
    )
    wider = design.model_copy(update={"slices": count + last} | (about if design.sequence else {}))
    drawn = draw_slices(inputs, wider, policy, seed)
    fresh = [e for e in drawn if png(apply_window(e.frame.rescale(), design.windows[0])) not in had]
    if not fresh:
        raise UsageError(
            "every usable slice there has been in the study already; add from elsewhere"
        )
    mark = secrets.token_hex(3)
    found = (
        write_images(
            folder, each, (f"s{mark}-{number}", f"p{mark}-{each.patient + 1}"), design, policy
        )
        for number, each in enumerate(fresh[:count], last + 1)
    )
    return [image for images in found for image in images if image.codec in codecs]


def _replan(
    db: sqlite3.Connection,
    reader: sqlite3.Row,
    dropped: set[str],
    new: list[Shown],
    rng: random.Random,
) -> None:
    """No position up to the reader's own gets another image, so an open page cannot mislead."""
    name, at = reader["name"], reader["position"]
    rows = db.execute("SELECT * FROM steps WHERE reader = ? ORDER BY position", [name]).fetchall()
    gone = [
        e["position"]
        for e in rows
        if e["kind"] == "end" or (e["kind"] == "rated" and e["image"] in dropped)
    ]
    ahead = [
        (e["kind"], e["image"], e["showing"])
        for e in rows
        if e["position"] > at and e["position"] not in gone
    ]
    db.executemany("DELETE FROM steps WHERE reader = ? AND position = ?", ((name, n) for n in gone))
    db.execute("DELETE FROM steps WHERE reader = ? AND position > ?", (name, at))
    seen: Counter[str] = Counter()
    added: list[_Step] = []
    for image in new:
        seen[image.file] += 1
        added.append(("rated", image.file, seen[image.file]))
    opening, old = ([e for e in ahead if (e[0] == "rated") == rated] for rated in (False, True))
    turns = [iter(old)] * len(old) + [iter(added)] * len(added)
    rng.shuffle(turns)
    steps = [*opening, *map(next, turns), ("end", None, None)]
    db.executemany(
        "INSERT INTO steps VALUES (?, ?, ?, ?, ?)",
        ((name, n, *e) for n, e in enumerate(steps, at + 1)),
    )
    if at in gone:
        db.execute("UPDATE readers SET position = ? WHERE name = ?", (at + 1, name))
