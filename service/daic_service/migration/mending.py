"""Repairs a migration's state. It changes nothing in a PACS."""

import fcntl
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path

from daic.dicom.expansion import expand
from daic.errors import ImageError, UsageError
from daic.packs.places import Place
from daic.runtime.files import checksum, new_file, publish
from daic_service.files.envelope import PLAIN
from daic_service.files.findings import Fault, Finding
from daic_service.files.integrity import same_bytes_from
from daic_service.files.ownership import own_like
from daic_service.migration.moved_packs import follow_packs
from daic_service.migration.record_files import read_record
from daic_service.migration.records import Record
from daic_service.migration.state import FILE, State
from daic_service.pacs.holdings import Holdings

_DATABASE = (Fault.LEDGER_MISSING, Fault.LEDGER_DAMAGED, Fault.LEDGER_OLDER)
_ORIGINAL = (Fault.ORIGINAL_MISSING, Fault.ORIGINAL_DAMAGED)
_FROM_BACKUP = "put a backup of the file in its place"
_LATER = "nothing was changed; check again when it can be read"
_LEFT = {
    Fault.RECORD_DAMAGED: f"the database does not have its rows; {_FROM_BACKUP}",
    Fault.UNKNOWN_ORIGINAL: "it is left as it is, since it may be the only exact copy",
    Fault.UNKNOWN_FILE: "it is left as it is; move it out of the state",
    Fault.PACK_MISSING: "bring the pack back, or say where it has moved with --packs",
    Fault.PACK_FROZEN: _LATER,
    Fault.PACK_UNKNOWN: _LATER,
    Fault.PACK_DAMAGED: _FROM_BACKUP,
    Fault.PACK_INDEX_DAMAGED: f"no original is lost; {_FROM_BACKUP}",
    **dict.fromkeys(_ORIGINAL, f"no other exact copy was found; {_FROM_BACKUP}, or try --remote"),
}


def mend_database(root: Path, found: list[Finding]) -> tuple[State, list[Finding]]:
    """Opening the state brings the database and the record files in line with each other."""
    with (root / "lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UsageError(
                f"a migration is using {root}; repair it when that run has ended"
            ) from None
        codes = {each.code for each in found}
        if codes & {Fault.LEDGER_MISSING, Fault.LEDGER_DAMAGED}:
            if not any(root.glob("records/*/*.json")) and Fault.LEDGER_DAMAGED in codes:
                raise UsageError(
                    f"{root / FILE} is damaged and has no record files; {_FROM_BACKUP}"
                )
            for ending in ("-wal", "-shm", ""):
                _set_aside(root, root / f"{FILE}{ending}")
        for each in found:
            if each.code is Fault.RECORD_DAMAGED and each.study_uid:
                _set_aside(root, root / each.path)  # It may look unchanged from outside.
    state, mended = State(root), []
    for each in found:
        if each.code in _DATABASE:
            outcome = "it is brought up to date from the record files"
            mended.append(replace(each, repaired=True, outcome=outcome))
        elif each.code is Fault.RECORD_DAMAGED and read_record(root / each.path):
            mended.append(replace(each, repaired=True, outcome="it is written again"))
            _give_to_owner(root, root / each.path)
        else:
            mended.append(each)
    for path in (root / FILE, root / "lock", root / "records" / "settings.json"):
        _give_to_owner(root, path)
    return state, mended


def mend_originals(
    state: State, found: list[Finding], pacs: Holdings | None, packs: Place | None = None
) -> list[Finding]:
    """Only a file with the recorded checksum takes an original's place."""
    unknown = (state.root / e.path for e in found if e.code is Fault.UNKNOWN_ORIGINAL)
    is_needed = any(each.code in _ORIGINAL for each in found)
    strays = {checksum(e): e for e in unknown if e.is_file()} if is_needed else {}

    moved = follow_packs(state, packs) if packs else {}

    def mend(finding: Finding) -> Finding:
        if finding.path in moved:
            return replace(finding, repaired=True, outcome=f"it is in {moved[finding.path]}")
        study, target = str(finding.study_uid), state.root / finding.path
        if finding.study_uid and not state.study(study):
            outcome = "only the older database still had this erased study"
            return replace(finding, repaired=True, outcome=outcome)
        known = (
            [*state.records(study), *(each.record for each in state.steps(study))]
            if finding.code in _ORIGINAL
            else []
        )
        for record in (each for each in known if each.original == finding.path):
            stray = strays.get(str(record.original_sha256))
            for copy in [stray] if stray else _copies(record, pacs, state.scratch):
                if file := same_bytes_from(copy, target, record.original_sha256, state.scratch):
                    publish(file, target)
                    _give_to_owner(state.root, target)
                    return replace(finding, repaired=True, outcome="it is made from an exact copy")
        return replace(finding, outcome=finding.outcome or _LEFT[finding.code])

    return list(map(mend, found))


def _copies(record: Record, pacs: Holdings | None, scratch: Path) -> Iterator[Path]:
    """What the PACS has under the original's UID, as it is and decoded."""
    for copy in pacs.copies(record.study, record.uid, scratch) if pacs else ():
        yield copy
        for syntax in PLAIN:
            try:
                with copy.open("rb") as source, new_file(scratch, synced=False) as plain:
                    expand(source, plain, syntax, scratch)
            except ImageError:
                break
            yield Path(plain.name)
            Path(plain.name).unlink()


def _set_aside(root: Path, file: Path) -> None:
    if file.exists():
        names = (root / "set-aside" / f"{number}-{file.name}" for number in count(1))
        publish(file, target := next(each for each in names if not each.exists()))
        _give_to_owner(root, target)


def _give_to_owner(root: Path, path: Path) -> None:
    own_like(root, *(each for each in (path, *path.parents) if root in each.parents))
