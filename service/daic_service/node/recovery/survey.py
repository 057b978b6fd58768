"""Compares the ledger with the files, by name and, if asked, by content. It changes nothing."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice
from pathlib import Path

from daic.errors import ImageError
from daic.packs.manifest import File, PackError
from daic.packs.places import Place
from daic.packs.reader import Pack
from daic_service.files.envelope import Envelope
from daic_service.files.findings import Fault, Finding
from daic_service.files.integrity import Reader, has_checksum, has_data_set
from daic_service.files.tree import ASIDE
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.pages import generation_of, is_sound
from daic_service.node.ledger.records import Stored, original_path
from daic_service.node.recovery.record_files import path_of, read_record, recorded_pages
from daic_service.node.recovery.stamp import read_stamp, stamp_lock

#: Long enough for a running node to finish with a file that it is moving.
_SECOND_LOOK_SECONDS = 2
_CHECKSUM = re.compile(r"[0-9a-f]{64}\Z")
#: What a file is if it is not there, and if it does not have its checksum.
_RESULT = (Fault.RESULT_MISSING, Fault.RESULT_DAMAGED)
_ORIGINAL = (Fault.ORIGINAL_MISSING, Fault.ORIGINAL_DAMAGED)
_OUTBOX = (Fault.OUTBOX_MISSING, Fault.OUTBOX_DAMAGED)


def second_look(
    found: list[Finding], archive: Archive, ledger: Ledger, packs: Place | None, reader: Reader
) -> list[Finding]:
    """Beside a running node, only what is found twice counts."""
    time.sleep(_SECOND_LOOK_SECONDS)
    survey, again = Survey(archive, ledger, packs, reader), set[Finding]()
    if any(not each.object for each in found):
        again = {*survey.records(), *survey.unknown()}
    for key in dict.fromkeys(each.object for each in found if each.object):
        # Reading a pack takes long, so it is first done outside the lock.
        for row in islice(ledger.inventory.objects(key - 1), 1):
            if list(survey.faults_of(row)):
                with ledger.transaction():  # The node is not half-way through a change now.
                    now = ledger.objects.with_checksum(row.source_sha256)
                    again.update(survey.faults_of(now) if now else ())
    return [each for each in found if each in again]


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


def files_in(pack: Place) -> dict[str, File]:
    """By name. It is empty if the pack cannot be read."""
    with suppress(OSError, PackError), Pack(pack) as opened:
        return {each.path: each for each in opened.manifest.files}
    return {}


class Survey:
    def __init__(
        self,
        archive: Archive,
        ledger: Ledger,
        packs: Place | None = None,
        reader: Reader | None = None,
    ) -> None:
        self._archive, self._ledger, self._packs = archive, ledger, packs
        self._reader, self._root = reader or Reader(), str(archive.root)
        self._kept, self._spool = archive.name_of(archive.kept), archive.name_of(archive.spool)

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
        """What the ledger names, and is not there or is damaged."""
        for row in self._ledger.inventory.objects():
            if any(self.faults_of(row)):  # It may have moved on since its row was read.
                for now in filter(None, [self._ledger.objects.with_checksum(row.source_sha256)]):
                    yield from self.faults_of(now)

    def unknown(self) -> Iterator[Finding]:
        """What is there, and the ledger does not name. The node takes in a spooled file itself."""
        archive, inventory = self._archive, self._ledger.inventory
        inventory.list_names()
        for name in self._tree():
            if not (inventory.names(name) or inventory.names(f"{self._root}/{name}")):
                depth = len(Path(name).parts) - Path(name).is_relative_to(ASIDE)
                is_result = depth == 3 and name.endswith(".dcm")
                yield Finding(Fault.UNKNOWN_RESULT if is_result else Fault.UNKNOWN_FILE, name)
        for name in self._names(archive.kept):
            digest = name.rpartition("/")[2]
            row = self._ledger.objects.with_checksum(digest) if _CHECKSUM.match(digest) else None
            is_known = row and (row.original == "kept" or row.state == "waiting")
            if not (is_known or inventory.names(name)):
                yield Finding(Fault.UNKNOWN_ORIGINAL, name)
        for name in self._names(archive.outbox):
            if not inventory.names(name):
                yield Finding(Fault.UNKNOWN_OUTBOX, name)
        for name in self._names(archive.spool):
            if not _CHECKSUM.match(name.rpartition("/")[2]):
                yield Finding(Fault.UNKNOWN_FILE, name)

    @cached_property
    def arriving(self) -> set[str]:
        """The checksums of what the node takes in at its next step, or its next start."""
        found = {Path(name).name for name in self._names(self._archive.spool)}
        for file in self._archive.arrivals():
            with suppress(OSError, ImageError):
                found.add(Envelope.of(file).digest())
        return found

    def faults_of(self, row: Stored) -> Iterator[Finding]:
        if row.state == "waiting":
            file = self._archive.file(name := f"{self._spool}/{row.source_sha256}")
            if not file.is_file():
                if row.source_sha256 not in self.arriving:
                    yield Finding.of(Fault.WAITING_MISSING, name, row)
            elif self._reader.takes(name) and not _is_spooled_copy(file, row):
                yield Finding.of(Fault.WAITING_DAMAGED, name, row)
        else:
            if path := row.current[0]:
                yield from self._file(row, path, row.current[1], _RESULT)
            if row.original == "kept":
                path = f"{self._kept}/{original_path(row.source_sha256)}"
                yield from self._file(row, path, row.original_sha256, _ORIGINAL)
        trips = (e for e in self._ledger.deliveries.of(row) if e.stopped != "cancelled")
        for posted in {(e.path, e.sha256) for e in trips if e.kind == "original" and e.is_open}:
            yield from self._file(row, *posted, _OUTBOX)
        pack = row.pack if row.original == "purged" else None
        if pack and (fault := self._reader.pack_fault(pack, row.original_sha256)):
            yield Finding.of(fault, pack, row)

    def _file(
        self, row: Stored, name: str, sha256: str | None, faults: tuple[Fault, Fault]
    ) -> Iterator[Finding]:
        """With plain strings, since making a `Path` takes as long as reading a small file."""
        file, is_read = f"{self._root}/{name}", self._reader.takes(name)
        if is_read and has_checksum(file, sha256):
            return
        if os.path.isfile(file):  # noqa: PTH113
            yield from [Finding.of(faults[1], name, row)] * is_read
        elif not (
            self._is_incoming(row) if faults is _OUTBOX else row.source_sha256 in self.arriving
        ):
            yield Finding.of(faults[0], name, row)

    def _is_incoming(self, row: Stored) -> bool:
        is_spooled = (self._archive.spool / row.source_sha256).exists()
        return not is_spooled and row.source_sha256 in self.arriving

    def _tree(self) -> Iterator[str]:
        """Only the folders that the node makes, since a site may keep its settings beside them."""
        for top in sorted(self._archive.root.iterdir()):
            is_study = top.name[0].isdigit() or top.name.startswith(("bad-uid-", "no-uid"))
            is_packs = self._packs and top == self._packs.absolute()
            if (is_study or top.name == ASIDE.name) and not is_packs:
                yield from self._names(top)
            if top.suffix == ".dcm" and top.is_file():
                yield top.name

    def _names(self, folder: Path) -> Iterator[str]:
        for parent, folders, names in os.walk(folder):
            folders.sort()
            below = parent[len(self._root) :].lstrip("/")
            yield from (f"{below}/{name}" for name in sorted(names))


def _is_spooled_copy(file: Path, row: Stored) -> bool:
    """After a repair, the spool may hold a copy of the kept original, or the correction."""
    forms = filter(None, (row.source_sha256, row.corrected))
    return any(has_data_set(file, each) for each in forms) or has_checksum(
        file, row.original_sha256
    )
