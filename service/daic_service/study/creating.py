"""Builds a study's folder. It holds pixels and numbers, and nothing from any header."""

import math
import random
import secrets
import shutil
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from daic.errors import UsageError
from daic.evidence.pictures import png
from daic.evidence.sampling import Slice
from daic.evidence.training.ratings import ORIGINAL
from daic.policy.schema import Policy
from daic.runtime.files import make_folder, publish, real, write_atomically
from daic_service.study.design import Design
from daic_service.study.stimuli import stimuli
from daic_service.study.store import transaction


class _Image(NamedTuple):
    file: str
    reference: str
    slice: str
    patient: str
    window: str
    codec: str
    level: float | None
    ratio: float | None
    inverted: bool


def check_new(folder: Path, inputs: Iterable[Path]) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UsageError(f"{folder} exists already, and may hold answers; name a new folder")
    for source in inputs:
        if real(folder).is_relative_to(real(source)):
            raise UsageError(f"{folder} is inside the input {source}; put the study elsewhere")


def create(
    folder: Path, slices: Iterable[Slice], design: Design, policy: Policy, seed: int
) -> None:
    """The folder appears whole or not at all. A slice beyond the design's is for the warm-up."""
    # It tells this study's slices and patients from another's, when both train one model.
    mark = secrets.token_hex(3)
    draft = real(folder).with_name(f".{real(folder).name}-{mark}.part")
    try:
        make_folder(draft)
        drawn, sets = [], []
        for number, each in enumerate(slices, 1):
            drawn.append(each)
            names = f"s{mark}-{number}", f"p{mark}-{each.patient + 1}"
            sets.append(list(_write_images(draft, each, names, design, policy)))
        rated = [image for images in sets[: design.slices] for image in images]
        if all(image.codec == ORIGINAL for image in rated):
            raise UsageError("these images have too wide a range for that codec; use jpeg2000")
        with transaction(draft) as db:
            db.execute("INSERT INTO study VALUES (?, ?, ?, ?)", _about(design, drawn))
            for images in sets:
                db.executemany("INSERT INTO images VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", images)
            rng = random.Random(seed)
            for number in range(1, design.readers + 1):
                _add_reader(db, f"r{number}", _warm_up(sets[-1]), _order(rated, design, rng))
        publish(draft, real(folder))
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _write_images(
    folder: Path, source: Slice, names: tuple[str, str], design: Design, policy: Policy
) -> Iterator[_Image]:
    for window in design.windows:
        reference = None
        for each in stimuli(source.frame, window, design, policy):
            file = f"images/i{secrets.token_hex(8)}.png"
            reference = reference or file
            write_atomically(folder / file, png(each.pixels))
            yield _Image(
                file,
                reference,
                *names,
                window.name,
                each.codec,
                each.level,
                each.ratio,
                source.inverted,
            )


def _about(design: Design, slices: Sequence[Slice]) -> tuple[str | None, ...]:
    def shared(values: Iterable[str | None]) -> str | None:
        return found.pop() if len(found := set(values)) == 1 else None

    facts = [each.facts for each in slices]
    if not (modality := shared(each.modality for each in facts)):
        raise UsageError("the images are of several modalities; name one in the --config file")
    part = design.body_part if design.modality else shared(each.body_part for each in facts)
    plane = "axial" if all(each.axial for each in slices) else None
    return design.model_dump_json(), modality, part, plane


def _warm_up(images: Sequence[_Image]) -> list[_Image]:
    """Both ends of the range, in each window."""
    shown = []
    for window in dict.fromkeys(image.window for image in images):
        ranked = sorted((i for i in images if i.window == window), key=lambda i: i.level or 0)
        shown += [ranked[0], ranked[-1]]
    return shown


def _order(images: Sequence[_Image], design: Design, rng: random.Random) -> list[_Image]:
    """Random, except that one slice does not follow itself while any other is left."""
    left = [*images, *rng.sample(images, math.ceil(design.repeats * len(images)))]
    rng.shuffle(left)
    order = [left.pop()]
    while left:
        others = (n for n, image in enumerate(left) if image.slice != order[-1].slice)
        order.append(left.pop(next(others, 0)))
    return order


def _add_reader(
    db: sqlite3.Connection, name: str, warm_up: Sequence[_Image], order: Sequence[_Image]
) -> None:
    db.execute("INSERT INTO readers (name, token) VALUES (?, ?)", (name, secrets.token_urlsafe(24)))
    seen: Counter[str] = Counter()
    steps: list[tuple[str, str | None, int | None]] = [("instructions", None, None)]
    steps += [*(("warm_up", image.file, None) for image in warm_up), ("notice", None, None)]
    for image in order:
        seen[image.file] += 1
        steps.append(("rated", image.file, seen[image.file]))
    rows = ((name, n, *step) for n, step in enumerate([*steps, ("end", None, None)]))
    db.executemany("INSERT INTO steps VALUES (?, ?, ?, ?, ?)", rows)
