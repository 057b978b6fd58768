"""Compares the ledger with the files, by their names. It changes nothing."""

import os
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import cached_property, lru_cache
from pathlib import Path

from daic.errors import ImageError
from daic.packs.manifest import File, PackError
from daic.packs.reader import Pack
from daic_service.files.envelope import Envelope
from daic_service.files.tree import ASIDE
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.pages import generation_of, is_sound
from daic_service.node.ledger.records import Stored
from daic_service.node.recovery.findings import Fault, Finding
from daic_service.node.recovery.record_files import path_of, read_record, recorded_pages
from daic_service.node.recovery.stamp import read_stamp, stamp_lock

#: Long enough for a running node to finish with a file that it is moving.
_SECOND_LOOK_SECONDS = 2


def check(archive: Archive, packs: Path | None) -> list[Finding]:
    """Beside a running node, only what two surveys both find counts."""
    if fault := ledger_fault(archive, thorough=True):
        return [Finding(fault, archive.name_of(archive.ledger))]
    with closing(Ledger(archive.ledger)) as ledger:
        found = list(Survey(archive, ledger, packs).everything())
        if found and archive.is_served():
            time.sleep(_SECOND_LOOK_SECONDS)
            again = set(Survey(archive, ledger, packs).everything())
            return [each for each in found if each in again]
    return found


def ledger_fault(archive: Archive, *, thorough: bool = False) -> Fault | None:
    """Unless it is thorough, this takes no longer for a large archive than for a small one."""
    if not archive.has_ledger():
        return Fault.LEDGER_MISSING if archive.was_used() else None
    with stamp_lock(archive):
        stamp, generation = read_stamp(archive), generation_of(archive.ledger)
    if generation is None or (thorough and not is_sound(archive.ledger)):
        return Fault.LEDGER_DAMAGED
    if stamp.repairing:
        return Fault.REPAIR_UNFINISHED
    if generation < stamp.generation:
        return Fault.LEDGER_OLDER
    return Fault.FILES_OLDER if generation > stamp.generation + 1 else None


def files_in(pack: Path) -> dict[str, File]:
    """By name. It is empty if the pack cannot be read."""
    with suppress(OSError, PackError), Pack(pack) as opened:
        return {each.path: each for each in opened.manifest.files}
    return {}


class Survey:
    def __init__(self, archive: Archive, ledger: Ledger, packs: Path | None = None) -> None:
        self._archive, self._ledger, self._packs = archive, ledger, packs
        self._packed = lru_cache(16)(lambda pack: {e.sha256 for e in files_in(pack).values()})

    def everything(self) -> Iterator[Finding]:
        yield from self.records()
        yield from self.missing()
        yield from self.unknown()

    def records(self) -> Iterator[Finding]:
        archive, pages = self._archive, self._ledger.pages
        for page in sorted({*pages.numbers(), *recorded_pages(archive)}):
            with stamp_lock(archive):
                record = read_record(archive, page)
                with self._ledger.transaction():
                    generation, rows = pages.generation(), pages.rows(page)
                    is_due = pages.is_changed(page)
            if record and record.generation > generation:
                yield Finding(Fault.LEDGER_OLDER, archive.name_of(archive.ledger))
                return
            if not is_due and (record.rows != rows if record else any(rows.values())):
                yield Finding(Fault.RECORD_DAMAGED, archive.name_of(path_of(archive, page)))

    def missing(self) -> Iterator[Finding]:
        """What the ledger names, and is not there."""
        for row in self._ledger.inventory.objects():
            if any(self._missing_of(row)):  # It may have moved on since its row was read.
                for now in filter(None, [self._ledger.objects.with_checksum(row.source_sha256)]):
                    yield from self._missing_of(now)

    def unknown(self) -> Iterator[Finding]:
        """What is there, and the ledger does not name. The node takes in a spooled file itself."""
        archive, inventory = self._archive, self._ledger.inventory
        inventory.list_names()
        for file in self._tree():
            if not (inventory.names(name := archive.name_of(file)) or inventory.names(str(file))):
                depth = len(Path(name).parts) - Path(name).is_relative_to(ASIDE)
                is_result = depth == 3 and file.suffix == ".dcm"
                yield Finding(Fault.UNKNOWN_RESULT if is_result else Fault.UNKNOWN_FILE, name)
        for file in _files(archive.kept):
            row, name = self._ledger.objects.with_checksum(file.name), archive.name_of(file)
            is_known = row and (row.original == "kept" or row.state == "waiting")
            if not (is_known or inventory.names(name)):
                yield Finding(Fault.UNKNOWN_ORIGINAL, name)
        for file in _files(archive.outbox):
            if not inventory.names(name := archive.name_of(file)):
                yield Finding(Fault.UNKNOWN_OUTBOX, name)

    @cached_property
    def arriving(self) -> set[str]:
        """The checksums of what the node takes in at its next step, or its next start."""
        found = {file.name for file in _files(self._archive.spool)}
        for file in self._archive.arrivals():
            with suppress(OSError, ImageError):
                found.add(Envelope.of(file).digest())
        return found

    def _missing_of(self, row: Stored) -> Iterator[Finding]:
        archive, needed = self._archive, dict[str, Fault]()
        if row.state == "waiting":
            needed[archive.name_of(archive.spool / row.source_sha256)] = Fault.WAITING_MISSING
        elif path := row.current[0]:
            needed[path] = Fault.RESULT_MISSING
        if row.state != "waiting" and row.original == "kept":
            needed[archive.name_of(archive.original(row.source_sha256))] = Fault.ORIGINAL_MISSING
        for path, fault in needed.items():
            if not (archive.file(path).is_file() or row.source_sha256 in self.arriving):
                yield Finding.of(fault, path, row)
        trips = (e for e in self._ledger.deliveries.of(row) if e.stopped != "cancelled")
        for path in {e.path for e in trips if e.kind == "original" and e.is_open}:
            if not (archive.file(path).is_file() or self._is_incoming(row)):
                yield Finding.of(Fault.OUTBOX_MISSING, path, row)
        packed = row.original == "purged" and row.pack
        if packed and row.original_sha256 not in self._packed(Path(packed)):
            yield Finding.of(Fault.PACK_MISSING, packed, row)

    def _is_incoming(self, row: Stored) -> bool:
        is_spooled = (self._archive.spool / row.source_sha256).exists()
        return not is_spooled and row.source_sha256 in self.arriving

    def _tree(self) -> Iterator[Path]:
        """Only the folders that the node makes, since a site may keep its settings beside them."""
        for top in sorted(self._archive.root.iterdir()):
            is_study = top.name[0].isdigit() or top.name.startswith(("bad-uid-", "no-uid"))
            is_packs = self._packs and top == self._packs.absolute()
            if (is_study or top.name == ASIDE.name) and not is_packs:
                yield from _files(top)


def _files(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders.sort()
        yield from (Path(parent, name) for name in sorted(names))
