"""Copies a migration's state, also while it runs.

A study's record file says all that daic knows of it, and is written after the files that it names.
So a study is whole in the backup if its record file did not change while those were copied. The
database is only an index, and the backup gets one of its own.
"""

import json
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from daic.errors import UsageError
from daic.packs.places import place_of
from daic.runtime.wording import counted
from daic_service.files.mirror import Mirror, Tally, names_below
from daic_service.migration.record_files import read_record
from daic_service.migration.records import Record
from daic_service.migration.state import FILE, State, is_in_use
from daic_service.originals.erasures import Erasures

_TRIES = 20
_SETTINGS = "records/settings.json"


def back_up(root: Path, target: Path) -> Tally:
    root, target = root.absolute(), target.absolute()
    if not is_in_use(root):
        State(root).close()  # It writes any record file that is missing, as after an upgrade.
    if is_in_use(target):
        raise UsageError(f"a migration is using {target}; back up to another folder")
    mirror = Mirror(root, target, "partial")
    with mirror.opened():
        _follow_erasures(mirror)
        _refuse_to_lose(root, target)
        for suffix in ("", "-wal", "-shm"):
            (target / f"{FILE}{suffix}").unlink(missing_ok=True)
        mirror.copy(_SETTINGS)
        for record in sorted(root.glob("records/*/*.json")):
            name = str(record.relative_to(root))
            if not any(_copy_study(name, mirror) for _ in range(_TRIES)):
                raise UsageError("a study kept changing while it was copied; run it again later")
        mirror.copy(_SETTINGS)
        flagged = set(names_below(root, root / "flags"))
        for name in flagged:
            mirror.copy(name)
        for name in set(names_below(target, target / "flags")) - flagged:
            mirror.remove(name)
        mirror.tally.packs_elsewhere = sorted(set(mirror.tally.packs_elsewhere))
        mirror.flush()
        with closing(State(target)):
            mirror.adopt(target / FILE, target / "lock")
    return mirror.tally


def _follow_erasures(mirror: Mirror) -> None:
    root, target, erasures = mirror.source, mirror.target, Erasures(mirror.source)
    for record in sorted(target.glob("records/*/*.json")) if erasures.exist() else ():
        if tables := read_record(record):
            study, name = tables["studies"][0]["uid"], str(record.relative_to(target))
            if erasures.refuses(study) or _last_change(tables) < (erasures.allowed_at(study) or 0):
                for path in (*_files_of(name, tables, root, target), name):
                    mirror.remove(path)
    register = names_below(root, erasures.folder)
    for name in register:
        mirror.copy(name)
    for name in set(names_below(target, Erasures(target).folder)) - set(register):
        mirror.remove(name)


def _refuse_to_lose(root: Path, target: Path) -> None:
    """The state may be another one, or may have been put back to an earlier time."""
    lost = sum(
        _last_change(read_record(each)) > _last_change(read_record(root / each.relative_to(target)))
        for each in target.glob("records/*/*.json")
    )
    if lost:
        raise UsageError(
            f"{target} has {counted(lost, 'record file')} that {root} lacks, or has only in an "
            "older form; keep it, and back up to another folder"
        )


def _last_change(tables: dict[str, Any] | None) -> float:
    return max((each["at"] for each in tables["objects"]), default=0) if tables else -1


def _copy_study(name: str, mirror: Mirror) -> bool:
    """False if it changed meanwhile."""
    source, tally = mirror.source, mirror.tally
    if not (tables := read_record(source / name)):
        tally.unreadable += [name] * (source / name).exists()
        return True
    files = _files_of(name, tables, source, source)
    lacking = [path for path, sha256 in files.items() if not mirror.copy(path, sha256)]
    draft = f"partial/{Path(name).name}"
    is_new = not mirror.has(name)
    if is_new and not mirror.copy(draft, origin=source / name):
        return False
    if read_record(mirror.target / (draft if is_new else name)) != tables:
        return False
    if lacking and read_record(source / name) != tables:
        return False
    earlier = read_record(mirror.target / name) if is_new else None
    if is_new:
        mirror.put(mirror.target / draft, name)
    before = _files_of(name, earlier, source, mirror.target) if earlier else {}
    for path in before.keys() - files.keys():
        mirror.remove(path)
    tally.unreadable += lacking
    packs = {each["pack"] for each in tables["objects"] if each["pack"]}
    tally.packs_elsewhere += {
        str(place_of(each).parent) for each in packs if not Path(each).is_relative_to(source)
    }
    return True


def _files_of(name: str, tables: dict[str, Any], root: Path, holder: Path) -> dict[str, str | None]:
    """With their checksums, where the record has them. `holder` is the state or its backup."""
    rows = [*tables["objects"], *(json.loads(each["record"]) for each in tables["steps"])]
    files: dict[str, str | None] = {}
    for original in filter(None, (Record(**row).kept for row in rows)):
        if not original.pack:
            files[original.path] = original.sha256
        else:
            with suppress(ValueError):
                files[str(Path(original.pack).relative_to(root))] = None
    work = names_below(holder, holder / "work" / Path(name).stem) if tables["steps"] else []
    return files | dict.fromkeys(work)
