"""Builds a study's folder. It holds pixels and numbers, and nothing from any header."""

import math
import random
import secrets
import shutil
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from daic.errors import UsageError
from daic.evidence.pictures import png
from daic.evidence.sampling import Slice
from daic.evidence.training.ratings import ORIGINAL
from daic.evidence.training.train import MIN_PER_VERDICT, MIN_SLICES
from daic.model.network import VERDICTS
from daic.policy.schema import Policy
from daic.runtime.files import make_folder, publish, real, write_atomically
from daic.runtime.wording import counted
from daic_service.reader_study.design import Design
from daic_service.reader_study.sheet import write_sheet
from daic_service.reader_study.stimuli import stimuli
from daic_service.reader_study.store import transaction


class Shown(NamedTuple):
    file: str
    reference: str
    slice: str
    patient: str
    window: str
    codec: str
    level: float | None
    ratio: float | None
    inverted: bool
    verdict: str | None = None


def check_new(folder: Path, inputs: Iterable[Path]) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UsageError(f"{folder} exists already, and may hold answers; name a new folder")
    for source in inputs:
        if real(folder).is_relative_to(real(source)):
            raise UsageError(f"{folder} is inside the input {source}; put the study elsewhere")


@contextmanager
def drafted(folder: Path) -> Iterator[Path]:
    """The folder appears whole or not at all."""
    draft = real(folder).with_name(f".{real(folder).name}-{secrets.token_hex(3)}.part")
    try:
        make_folder(draft)
        yield draft
        publish(draft, real(folder))
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def create(
    folder: Path, slices: Iterable[Slice], design: Design, policy: Policy, seed: int
) -> list[str]:
    """A slice beyond the design's is for the warm-up. Gives what would hinder training."""
    # It tells this study's slices and patients from another's, when both train one model.
    mark = secrets.token_hex(3)
    with drafted(folder) as draft:
        drawn, sets = [], []
        for number, each in enumerate(slices, 1):
            drawn.append(each)
            names = f"s{mark}-{number}", f"p{mark}-{each.patient + 1}"
            sets.append(list(write_images(draft, each, names, design, policy)))
        rated, notes = _trainable(
            [image for images in sets[: design.slices] for image in images], design
        )
        with transaction(draft) as db:
            db.execute("INSERT INTO study VALUES (?, ?, ?, ?)", _about(design, drawn))
            add_images(db, [image for images in sets for image in images])
            rng = random.Random(seed)
            for number in range(1, design.readers + 1):
                _add_reader(db, f"r{number}", _warm_up(sets[-1]), shuffled(rated, design, rng))
        write_sheet(draft)
    return notes


def add_images(db: sqlite3.Connection, images: Iterable[Shown]) -> None:
    db.executemany("INSERT INTO images VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", (e[:9] for e in images))


def _trainable(images: list[Shown], design: Design) -> tuple[list[Shown], list[str]]:
    """Without a codec that fits too few slices to train, so that nobody rates it in vain."""
    fitting = {name: len({e.slice for e in images if e.codec == name}) for name in design.codecs}
    if not any(fitting.values()):
        raise UsageError("these images have too wide a range for that codec; use jpeg2000")
    least = min(MIN_SLICES, max(fitting.values()))
    notes = [
        f"{name} is left out: the range of values lets it code only {counted(count, 'slice')}"
        for name, count in fitting.items()
        if count < least
    ]
    images = [each for each in images if fitting.get(each.codec, least) >= least]
    if least < MIN_SLICES:
        notes.append(f"`daic train` needs {MIN_SLICES} slices; add some with `daic study slices`")
    for codec, window in sorted({(e.codec, e.window) for e in images if e.codec != ORIGINAL}):
        verdicts = Counter(e.verdict for e in images if (e.codec, e.window) == (codec, window))
        for verdict, end in ((VERDICTS[0], "stronger"), (VERDICTS[-1], "gentler")):
            if verdicts[verdict] < MIN_PER_VERDICT:
                notes.append(
                    f"{codec}, {window} window: the present model expects too few images to be "
                    f"rated {verdict}; add {end} levels in a --config file"
                )
    return images, notes


def write_images(
    folder: Path, source: Slice, names: tuple[str, str], design: Design, policy: Policy
) -> Iterator[Shown]:
    for window in design.windows:
        reference = None
        for each in stimuli(source.frame, window, design, policy):
            file = f"images/i{secrets.token_hex(8)}.png"
            reference = reference or file
            write_atomically(folder / file, png(each.pixels))
            yield Shown(
                file,
                reference,
                *names,
                window.name,
                each.codec,
                each.level,
                each.ratio,
                source.inverted,
                each.verdict,
            )


def _about(design: Design, slices: Sequence[Slice]) -> tuple[str | None, ...]:
    def shared(values: Iterable[str | None]) -> str | None:
        return found.pop() if len(found := set(values)) == 1 else None

    facts = [each.facts for each in slices]
    if not (modality := shared(each.modality for each in facts)):
        raise UsageError("the images are of several modalities; name one in the --config file")
    part = design.body_part if design.modality else shared(each.body_part for each in facts)
    plane = "axial" if all(each.axial for each in slices) else None
    if modality == "mr" and not design.sequence:
        design = design.model_copy(update={"sequence": shared(each.weighting for each in facts)})
    return design.model_dump_json(), modality, part, plane


def _warm_up(images: Sequence[Shown]) -> list[Shown]:
    """Both ends of the range, in each window."""
    shown = []
    for window in dict.fromkeys(image.window for image in images):
        ranked = sorted((i for i in images if i.window == window), key=lambda i: i.level or 0)
        shown += [ranked[0], ranked[-1]]
    return shown


def shuffled(images: Sequence[Shown], design: Design, rng: random.Random) -> list[Shown]:
    """Random, except that one slice does not follow itself while any other is left."""
    left = [*images, *rng.sample(images, math.ceil(design.repeats * len(images)))]
    rng.shuffle(left)
    order = [left.pop()]
    while left:
        others = (n for n, image in enumerate(left) if image.slice != order[-1].slice)
        order.append(left.pop(next(others, 0)))
    return order


def _add_reader(
    db: sqlite3.Connection, name: str, warm_up: Sequence[Shown], order: Sequence[Shown]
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
