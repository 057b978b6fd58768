"""Packs and unpacks in workers, a series to each."""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

from daic.batch import jobs
from daic.batch.executors import Engine
from daic.batch.plan import Plan
from daic.batch.roster import Listed, Roster
from daic.errors import UsageError
from daic.packs.dicomdir import is_dicomdir
from daic.packs.inventory import Inventory
from daic.packs.manifest import PackError
from daic.packs.places import Place
from daic.packs.reader import Pack
from daic.packs.s3 import StoreError
from daic.packs.writer import Order, Packed, write_order
from daic.pipeline.series import Member
from daic.runtime.files import checksum
from daic.runtime.isolation import WorkerLostError, Workers

_SURVEYED_AT_ONCE, _LOOSE_AT_ONCE = 64, 1000
_SECONDS_A_BYTE = 3e-5


@dataclass(frozen=True)
class Unpacking:
    pack: Place
    #: None only verifies.
    folder: Path | None
    #: The paths for which another pack has a later file.
    outdated: frozenset[str] = frozenset()
    #: Why it must not be unpacked beside the other packs.
    clash: str | None = None


@dataclass
class Unpacked:
    files: int = 0
    size: int = 0
    faults: list[str] = field(default_factory=list)
    #: The paths of the DICOMDIRs among the files.
    dicomdirs: list[str] = field(default_factory=list)


def pack(order: Order, workers: Workers) -> Packed:
    """If a codec fails or crashes on the series, its files are stored as they are."""
    timeout = _patience(path for path, _ in order.sources)
    with suppress(PackError, WorkerLostError, RuntimeError, ValueError):
        return workers.call(write_order, order, timeout=timeout)
    return workers.call(write_order, order, False, timeout=timeout)


def orders(plan: Plan, folder: Place, held: Inventory, engine: Engine) -> Iterator[Order]:
    """One for each series, and then some for the files that are in none."""
    when = max(time.time_ns(), held.latest + 1)

    def order(files: Iterable[Listed], name: str) -> Order:
        sources = [(each.source, each.target.as_posix()) for each in files]
        outdated = {e.pack.name for _, path in sources for e in held.at(path)[1:]}
        return Order(sources, folder, name, when=when, outdated=frozenset(outdated))

    with closing(Roster()) as roster:
        waiting = iter(plan)
        for chunk, found in engine.map(
            _survey, iter(lambda: list(islice(waiting, _SURVEYED_AT_ONCE)), [])
        ):
            roster.add(
                Listed(*each, member) for each, member in zip(chunk, found.result(), strict=True)
            )
        _check_paths(chain.from_iterable(roster), held)
        for group in roster:
            if group.key:
                yield order(group, group.key.split(" ")[-1])
        loose = (file for group in roster if not group.key for file in group)
        while files := list(islice(loose, _LOOSE_AT_ONCE)):
            yield order(files, "other")


def _check_paths(files: Iterable[Listed], held: Inventory) -> None:
    """A path may be packed again only for a correction: the same instance, with other bytes.

    A file with no UID counts as corrected unless all the images that come with it are new.
    """
    doubtful, has_new, has_known = None, False, False
    for file in files:
        earlier, own = held.at(file.target.as_posix()), file.member.uid
        if not earlier:
            has_new |= bool(own)
            continue
        first = earlier[0]
        said = (
            f"{first.pack} already has another file as {first.path}, and unpacking would mix the "
            f"two. Nothing was packed; pack {file.source} into a folder of its own"
        )
        if own and own != first.instance:
            raise UsageError(said)
        has_known |= bool(own)
        with suppress(OSError):
            if not own and file.source.is_file() and checksum(file.source) != first.sha256:
                if first.instance:
                    raise UsageError(said)
                doubtful = doubtful or said
    if doubtful and has_new and not has_known:
        raise UsageError(doubtful)


def unpacking(path: Place, folder: Path | None, held: Inventory) -> Unpacking:
    """Of two files for one path, the later counts, if they are the same instance."""
    outdated = set()
    for entry in held.shared(path):
        others = held.at(entry.path)
        if rival := next((each for each in others if each.instance != entry.instance), None):
            why = f"{rival.pack} has another instance as {entry.path}, so neither was unpacked"
            return Unpacking(path, folder, clash=f"{why}; unpack each into a folder of its own")
        if others[0].pack != path:
            outdated.add(entry.path)
    return Unpacking(path, folder, frozenset(outdated))


def unpack(task: Unpacking, workers: Workers) -> Unpacked:
    try:
        if task.clash:
            raise PackError(task.clash)
        return workers.call(_unpack, task, timeout=10 * _patience([task.pack]))
    except (PackError, StoreError, WorkerLostError) as error:
        return Unpacked(faults=[str(error)])


def _unpack(task: Unpacking) -> Unpacked:
    with Pack(task.pack) as opened:
        files = opened.manifest.files
        if task.folder is None:
            return Unpacked(len(files), sum(each.size for each in files), list(opened.check()))
        done = Unpacked()
        for number, file in enumerate(files):
            try:
                if file.path not in task.outdated:
                    opened.extract(number, task.folder)
                    done.files, done.size = done.files + 1, done.size + file.size
                    done.dicomdirs += [file.path] * is_dicomdir(file.path)
            except (PackError, FileExistsError, NotADirectoryError) as error:
                done.faults.append(f"{file.path}: {error}")
        return done


def _survey(files: list[tuple[Path, Path]], workers: Workers) -> list[Member]:
    return jobs.survey([source for source, _ in files], workers, sources=False)


def _patience(paths: Iterable[Place]) -> float:
    size = 0
    for each in paths:
        with suppress(OSError):
            size += each.stat().st_size
    return jobs.DEFAULT_TIMEOUT + _SECONDS_A_BYTE * size
