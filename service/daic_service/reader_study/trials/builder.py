"""Writes a trial's folder, and gives each reader an order of their own."""

import random
import secrets
import sqlite3
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from daic.errors import UsageError
from daic.runtime.files import make_folder, new_file, publish
from daic.search.views import Values, apply_window
from daic_service.reader_study.builder import drafted
from daic_service.reader_study.design import Design
from daic_service.reader_study.sheet import Tile, write_tiles
from daic_service.reader_study.trials.cases import Case
from daic_service.reader_study.trials.store import transaction

#: The first cases are for practice, and count for nothing.
PRACTICE = 2
_LEAST_OF_A_CLASS, _MOST_TILES, _TILE_SIDE = 3, 240, 512
#: Its kind, its case, and the one or two files that it shows.
_Step = tuple[str, int | None, str | None, str | None]
#: A case's files: the original, and then each level.
_Files = dict[int, list[str]]


def build(folder: Path, cases: Iterable[Case], design: Design, about: str, seed: int) -> int:
    """Gives the number of cases that count."""
    with drafted(folder) as draft, transaction(draft) as db:
        db.execute("INSERT INTO study VALUES (?, ?)", (design.model_dump_json(), about))
        files: _Files = {}
        tiles: list[Tile] = []
        ill = 0
        for number, case in enumerate(cases, 1 - PRACTICE):
            files[number] = _store(db, draft, number, case)
            ill += number > 0 and bool(case.lesions)
            tiles += [_tile(number, case)] if 0 < number <= _MOST_TILES else []
        _check_enough(len(files) - PRACTICE, ill, design)
        rng = random.Random(seed)
        for reader in (f"r{n}" for n in range(1, design.readers + 1)):
            db.execute(
                "INSERT INTO readers (name, token) VALUES (?, ?)",
                (reader, secrets.token_urlsafe(24)),
            )
            rows = ((reader, n, *step) for n, step in enumerate(_steps(files, design, rng)))
            db.executemany("INSERT INTO steps VALUES (?, ?, ?, ?, ?, ?, NULL, NULL)", rows)
        write_tiles(draft, tiles)
    return len(files) - PRACTICE


def read_values(path: Path) -> Values:
    with np.load(path) as stored:
        values: Values = stored["values"]
    return values


def _check_enough(count: int, ill: int, design: Design) -> None:
    if design.task == "detect" and min(ill, count - ill) < _LEAST_OF_A_CLASS:
        raise UsageError(
            f"besides {PRACTICE} for practice, it takes {_LEAST_OF_A_CLASS} cases with a lesion "
            f"and {_LEAST_OF_A_CLASS} without, and there are {ill} and {max(count - ill, 0)}; "
            "give more images"
        )
    if count < 1:
        raise UsageError(
            f"it takes {PRACTICE + 1} slices that show the anatomy and that the policy makes "
            "lossy; give more images"
        )


def _store(db: sqlite3.Connection, folder: Path, number: int, case: Case) -> list[str]:
    shown = (*case.original.shape, case.window.center, case.window.width, case.inverted)
    db.execute("INSERT INTO cases VALUES (?, ?, ?, ?, ?, ?, ?)", (number, case.patient, *shown))
    db.executemany("INSERT INTO lesions VALUES (?, ?, ?, ?)", ((number, *e) for e in case.lesions))
    make_folder(folder / "images")
    files = []
    for level, ratio, values in ((None, None, case.original), *case.compressed):
        files.append(f"images/i{secrets.token_hex(8)}.npz")
        with new_file(folder) as file:
            np.savez_compressed(file, values=values)
        publish(Path(file.name), folder / files[-1])
        db.execute("INSERT INTO versions VALUES (?, ?, ?, ?)", (files[-1], number, level, ratio))
    return files


def _tile(number: int, case: Case) -> Tile:
    step = -(-max(case.original.shape) // _TILE_SIDE)
    view = apply_window(np.ascontiguousarray(case.original[::step, ::step]), case.window)
    circles = [(x / step, y / step, radius / step) for x, y, radius in case.lesions]
    return str(number), ~view if case.inverted else view, circles


def _steps(files: _Files, design: Design, rng: random.Random) -> list[_Step]:
    counted = {number: each for number, each in files.items() if number > 0}
    practice: list[_Step] = [
        ("practice", number, each[0], each[-1] if design.task == "compare" else None)
        for number, each in files.items()
        if number < 1
    ]
    trials = _twice(counted, rng) if design.task == "detect" else _pairs(counted, rng)
    opening, notice, end = (
        [(k, None, None, None) for k in kinds]
        for kinds in (("consent", "instructions"), ("notice",), ("end",))
    )
    return [*opening, *practice, *notice, *trials, *end]


def _twice(files: _Files, rng: random.Random) -> list[_Step]:
    """Each case comes once in each of two rounds, with half of the cases or more in between."""
    order = rng.sample(list(files), len(files))
    half = len(order) // 2
    again = rng.sample(order[:half], half) + rng.sample(order[half:], len(order) - half)
    compressed_first = set(rng.sample(order, half))
    rounds: list[list[_Step]] = [
        [("trial", n, files[n][(n in compressed_first) != later], None) for n in numbers]
        for later, numbers in ((False, order), (True, again))
    ]
    return [*rounds[0], ("halfway", None, None, None), *rounds[1]]


def _pairs(files: _Files, rng: random.Random) -> Sequence[_Step]:
    """Each level against its original, on a side that is drawn afresh."""
    pairs = [
        (n, rng.sample([each[0], other], 2)) for n, each in files.items() for other in each[1:]
    ]
    return [("trial", number, *sides) for number, sides in rng.sample(pairs, len(pairs))]  # type: ignore[misc]
