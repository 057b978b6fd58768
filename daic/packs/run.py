"""Packs and unpacks in workers, a series to each."""

import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from daic.batch import jobs
from daic.batch.executors import Engine
from daic.batch.plan import Plan
from daic.batch.roster import Listed, Roster
from daic.packs.manifest import PackError
from daic.packs.reader import Pack
from daic.packs.writer import PARTIAL, Packed, write_pack
from daic.pipeline.series import Member
from daic.runtime.isolation import WorkerLostError, Workers

_SURVEYED_AT_ONCE, _LOOSE_AT_ONCE = 64, 1000
_SECONDS_A_BYTE = 3e-5


@dataclass(frozen=True)
class Order:
    sources: Sequence[tuple[Path, str]]
    folder: Path
    #: A UID, or any word. What is not safe in a file's name is left out.
    name: str


@dataclass
class Unpacked:
    files: int = 0
    size: int = 0
    faults: list[str] = field(default_factory=list)


def pack(order: Order, workers: Workers) -> Packed:
    """If a codec fails or crashes on the series, its files are stored as they are."""
    arguments = (
        order.sources,
        order.folder,
        re.sub(r"[^\w.]|^\.+", "", order.name, flags=re.ASCII)[:64],
    )
    timeout = _patience([path for path, _ in order.sources])
    with suppress(PackError, WorkerLostError, RuntimeError, ValueError):
        return workers.call(write_pack, *arguments, timeout=timeout)
    return workers.call(write_pack, *arguments, False, timeout=timeout)


def orders(plan: Plan, folder: Path, engine: Engine, unreadable: list[Path]) -> Iterator[Order]:
    """One for each series, and then some for the files that are in none."""
    for left in folder.glob(f"{PARTIAL}*"):
        shutil.rmtree(left, ignore_errors=True)
    with closing(Roster()) as roster:
        waiting = iter(plan)
        for chunk, found in engine.map(
            _survey, iter(lambda: list(islice(waiting, _SURVEYED_AT_ONCE)), [])
        ):
            readable = [
                Listed(*files, member) for files, member in zip(chunk, found.result(), strict=True)
            ]
            unreadable += [each.source for each in readable if not each.source.is_file()]
            roster.add(each for each in readable if each.source.is_file())
        for group in roster:
            if group.key:
                yield Order(_sources(group), folder, group.key.split(" ")[-1])
        loose = (file for group in roster if not group.key for file in group)
        while sources := _sources(islice(loose, _LOOSE_AT_ONCE)):
            yield Order(sources, folder, "other")


def unpack(task: tuple[Path, Path | None], workers: Workers) -> Unpacked:
    """With no folder, it only verifies."""
    try:
        return workers.call(_unpack, *task, timeout=10 * _patience([task[0]]))
    except (PackError, WorkerLostError) as error:
        return Unpacked(faults=[str(error)])


def _unpack(path: Path, folder: Path | None) -> Unpacked:
    with Pack(path) as opened:
        files = opened.manifest.files
        if folder is None:
            return Unpacked(len(files), sum(each.size for each in files), list(opened.check()))
        done = Unpacked()
        for number, file in enumerate(files):
            try:
                opened.extract(number, folder)
                done.files, done.size = done.files + 1, done.size + file.size
            except (PackError, FileExistsError, NotADirectoryError) as error:
                done.faults.append(f"{file.path}: {error}")
        return done


def _survey(files: list[tuple[Path, Path]], workers: Workers) -> list[Member]:
    return jobs.survey([source for source, _ in files], workers, sources=False)


def _sources(files: Iterable[Listed]) -> list[tuple[Path, str]]:
    return [(each.source, each.target.as_posix()) for each in files]


def _patience(paths: Sequence[Path]) -> float:
    return jobs.DEFAULT_TIMEOUT + _SECONDS_A_BYTE * sum(each.stat().st_size for each in paths)
