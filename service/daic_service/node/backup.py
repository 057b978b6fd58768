"""Copies a node's archive as it was at one moment, while the node runs.

1. The archived files are copied while the node works as usual. On a first run this takes longest.
2. For an instant the ledger is locked. The files that are on their way get second names, which the
   node does not remove, and a snapshot of the ledger begins.
3. Whatever the snapshot names and the backup lacks is copied. Purging and pruning wait for this.
4. The snapshot becomes the backup's ledger. Only then does the backup drop files it has no use for.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from daic.errors import UsageError
from daic.packs.places import place_of
from daic.runtime.files import share, sync
from daic.runtime.wording import counted
from daic_service.files.findings import Fault
from daic_service.files.mirror import Mirror, Tally, names_below
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Stored
from daic_service.node.ledger.snapshot import Snapshot, only_in
from daic_service.node.recovery.opening import for_command
from daic_service.node.recovery.stamp import stamp_lock, update_stamp
from daic_service.node.recovery.survey import Survey

#: A restore or an erasure can remove a file that a snapshot names. Another is then taken.
_SNAPSHOTS = 5


def back_up(archive: Archive, target: Path) -> Tally:
    copy = Archive(target)
    mirror = Mirror(archive.root, copy.root, copy.name_of(copy.scratch))
    if copy.is_served():
        raise UsageError(f"a node is serving {target}; back up to another folder")
    with for_command(archive) as ledger, mirror.opened():
        backup = _Backup(archive, ledger, copy, mirror)
        backup.refuse_to_lose(archive.ledger)
        backup.copy_ahead()
        with archive.files_held():
            if not any(backup.try_snapshot() for _ in range(_SNAPSHOTS)):
                raise UsageError("restores or erasures kept removing files; run it again later")
    return mirror.tally


class _Backup:
    def __init__(self, archive: Archive, ledger: Ledger, copy: Archive, mirror: Mirror) -> None:
        self._archive, self._ledger, self._copy, self._mirror = archive, ledger, copy, mirror

    def refuse_to_lose(self, ledger: Path) -> None:
        """The archive may be another one, or may have been put back to an earlier state."""
        if self._copy.has_ledger():
            Ledger(self._copy.ledger).close()  # An earlier daic may have made it.
            was_erased = self._archive.erasures.ever_had
            if lost := sum(not was_erased(each) for each in only_in(self._copy.ledger, ledger)):
                raise UsageError(
                    f"{self._copy.root} holds {counted(lost, 'instance')} that "
                    f"{self._archive.root} does not; keep it, and back up to another folder"
                )

    def copy_ahead(self) -> None:
        for row in self._ledger.inventory.objects():
            for name, sha256 in self._files_of(row):
                self._mirror.copy(name, sha256)

    def try_snapshot(self) -> bool:
        archive, mirror = self._archive, self._mirror
        draft = mirror.scratch / archive.ledger.name
        draft.unlink(missing_ok=True)
        with tempfile.TemporaryDirectory(dir=archive.scratch, ignore_cleanup_errors=True) as folder:
            with stamp_lock(archive):
                records = self._pin([archive.records, archive.erasures.folder], Path(folder))
                with self._ledger.transaction():
                    moving = self._pin(archive.in_transit, Path(folder))
                    snapshot = Snapshot(archive.ledger)
            with closing(snapshot):
                snapshot.save(draft)
            with closing(Ledger(draft)) as ledger:
                if not (self._copy_pinned(moving) and self._copy_named(ledger)):
                    return False
            earlier_packs = self._copied_packs()
            self._adopt(draft, snapshot.generation, records)
        self._drop_others({*moving, *records})
        for name in earlier_packs - self._copied_packs():
            mirror.remove(name)
        return True

    def _copied_packs(self) -> set[str]:
        """Those that the backup's ledger names inside the archive."""
        if not self._copy.has_ledger():
            return set()
        with closing(Ledger(self._copy.ledger)) as ledger:
            packs = map(Path, ledger.inventory.packs())
        return {self._archive.name_of(e) for e in packs if e.is_relative_to(self._archive.root)}

    def _pin(self, folders: list[Path], pins: Path) -> dict[str, Path | None]:
        """Each file's second name, or None if the backup has it already."""
        found: dict[str, Path | None] = {}
        for folder in folders:
            for name in names_below(self._archive.root, folder):
                try:
                    if pin := None if self._mirror.has(name) else pins / name.replace("/", "-"):
                        share(self._archive.file(name), pin, pins)
                    found[name] = pin
                except FileNotFoundError:
                    pass  # It has moved on to a later folder, or is no longer needed.
        return found

    def _copy_pinned(self, pinned: dict[str, Path | None]) -> bool:
        return all(self._mirror.copy(name, origin=pin) for name, pin in pinned.items() if pin)

    def _copy_named(self, ledger: Ledger) -> bool:
        """False if the node has removed a file since the snapshot."""
        tally, elsewhere = self._mirror.tally, set[str]()
        tally.unreadable.clear()
        for row in ledger.inventory.objects():
            for name, sha256 in self._files_of(row):
                if not self._mirror.copy(name, sha256):
                    now = self._ledger.objects.with_checksum(row.source_sha256)
                    if not now or (name, sha256) not in self._files_of(now):
                        return False
                    tally.unreadable.append(name)
            if row.pack and not Path(row.pack).is_relative_to(self._archive.root):
                elsewhere.add(str(place_of(row.pack).parent))
        tally.packs_elsewhere = sorted(elsewhere)
        return True

    def _files_of(self, row: Stored) -> Iterator[tuple[str, str | None]]:
        archive, (path, sha256, _) = self._archive, row.current
        if row.state != "waiting" and path:
            yield path, sha256
        if row.state != "waiting" and row.original == "kept":
            yield archive.name_of(archive.original(row.source_sha256)), row.original_sha256
        if row.pack and Path(row.pack).is_relative_to(archive.root):
            yield archive.name_of(Path(row.pack)), None

    def _adopt(self, draft: Path, generation: int, records: dict[str, Path | None]) -> None:
        """If this is interrupted, the backup has every file and asks for `check --repair`."""
        copy, mirror = self._copy, self._mirror
        mirror.flush()
        sync(draft)
        shutil.copymode(self._archive.ledger, draft)
        update_stamp(copy, repairing=True)
        for suffix in ("-wal", "-shm"):
            Path(f"{copy.ledger}{suffix}").unlink(missing_ok=True)
        mirror.put(draft, copy.name_of(copy.ledger))
        if not self._copy_pinned(records):
            raise UsageError("the node started again during the backup; run it again")
        mirror.flush()
        update_stamp(copy, generation=generation, repairing=False, served_at=None)

    def _drop_others(self, pinned: set[str]) -> None:
        copy, mirror = self._copy, self._mirror
        for folder in (copy.records, copy.erasures.folder, *copy.in_transit):
            for name in set(names_below(copy.root, folder)) - pinned:
                mirror.remove(name)
        with closing(Ledger(copy.ledger)) as ledger:
            for each in Survey(copy, ledger).unknown():
                if each.code in (Fault.UNKNOWN_RESULT, Fault.UNKNOWN_ORIGINAL):
                    mirror.remove(each.path)
        for folder in (copy.incoming, copy.spool, copy.outbox):
            mirror.make_folder(folder)
