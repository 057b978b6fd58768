"""Makes the ledger agree with the files. It deletes no file."""

import time
import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from math import inf
from pathlib import Path

from daic.packs.places import Place
from daic.reasons import ReasonCode
from daic.runtime.files import publish, sync
from daic.runtime.isolation import Workers
from daic_service.files.findings import Fault, Finding
from daic_service.node.erasure.eraser import Eraser
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Stored
from daic_service.node.recovery.adoption import Adopter
from daic_service.node.recovery.rebuild import rebuild
from daic_service.node.recovery.record_files import recorded_pages, write_records
from daic_service.node.recovery.stamp import read_stamp, stamp_lock, update_stamp
from daic_service.node.recovery.survey import Survey, ledger_fault
from daic_service.node.routing import Dispatcher
from daic_service.originals.erasing import folders_of

WRITTEN = "it is written again"
LEFT = "it is left as it is; move it out of the archive"
_TAKEN_IN = "the node takes it in again when it starts"


def repair(archive: Archive, packs: Place | None) -> list[Finding]:
    """Call it while the archive is owned. If it is interrupted, it can be run again."""
    with Workers() as workers:
        fault, stamp = ledger_fault(archive, thorough=True), read_stamp(archive)
        with stamp_lock(archive):
            update_stamp(archive, repairing=True)
        if fault in (Fault.LEDGER_MISSING, Fault.LEDGER_DAMAGED):
            for file in sorted(archive.ledger.parent.glob(f"{archive.ledger.name}*"), reverse=True):
                if file.name.removeprefix(archive.ledger.name) in ("", "-wal", "-shm"):
                    archive.set_aside(file)
        with closing(Ledger(archive.ledger)) as ledger:
            archive.give_to_owner(archive.ledger)
            found = [] if fault else list(Survey(archive, ledger).records())
            # An older ledger, an older record file or an older image may each have an erased study.
            forget_erased = Eraser(archive, ledger).forget_erased
            with ledger.transaction():
                had_erased = forget_erased()
                done = rebuild(archive, ledger)
                had_erased |= forget_erased()
                is_behind = bool(fault or done.restored or stamp.served_at)
                if is_behind:
                    ledger.inventory.spare_suspects()
                placer = _Placer(archive, ledger, workers, packs, is_behind and done.is_complete)
                mended = list(placer.run())
                had_erased |= forget_erased()
                generation = max(done.generation, stamp.generation)
                ledger.pages.set_generation(generation)
                for page in (*ledger.pages.numbers(), *recorded_pages(archive)):
                    if fault or found or done.restored:
                        ledger.pages.touch(page)
                for folder in (archive.spool, archive.outbox, archive.incoming):
                    sync(folder)
            with stamp_lock(archive):
                update_stamp(archive, generation=generation, repairing=False, served_at=None)
            write_records(archive, ledger, inf)
            if had_erased:
                ledger.erasing.compact()
    found += [Finding(fault, archive.name_of(archive.ledger))] if fault else []
    outcomes = {True: WRITTEN, False: "the ledger now agrees with the files"}
    found = [
        replace(each, repaired=True, outcome=outcomes[each.code is Fault.RECORD_DAMAGED])
        for each in found
    ]
    return [*found, *done.findings, *mended]


def adopter_for(archive: Archive, ledger: Ledger, workers: Workers, packs: Place | None) -> Adopter:
    folders = folders_of(ledger.inventory.packs())
    return Adopter(archive, ledger, workers, folders | ({packs.absolute()} if packs else set()))


class _Placer:
    """Finds a place for each file that the ledger does not know."""

    def __init__(
        self, archive: Archive, ledger: Ledger, workers: Workers, packs: Place | None, send: bool
    ) -> None:
        """With `send`, a file that no row names is recent, and is queued for delivery."""
        self._archive, self._ledger, self._objects = archive, ledger, ledger.objects
        self._packs, self._send = packs, send
        self._adopter = adopter_for(archive, ledger, workers, packs)
        self._dispatcher = Dispatcher(archive, ledger)

    def run(self) -> Iterator[Finding]:
        survey = Survey(self._archive, self._ledger, self._packs)
        unknown: dict[Fault, list[Finding]] = defaultdict(list)
        for each in survey.unknown():
            unknown[each.code].append(each)
        for each in unknown[Fault.UNKNOWN_ORIGINAL]:
            self._adopter.offer_original(self._archive.file(each.path))
        yield from self._adopt(unknown[Fault.UNKNOWN_RESULT], survey.arriving)
        yield from map(self._place_posted, unknown[Fault.UNKNOWN_OUTBOX])
        yield from map(self._place_original, unknown[Fault.UNKNOWN_ORIGINAL])
        for each in unknown[Fault.UNKNOWN_FILE]:
            yield replace(each, outcome=LEFT)

    def _adopt(self, findings: list[Finding], arriving: set[str]) -> Iterator[Finding]:
        adopter = self._adopter
        filed: dict[tuple[str, str | int], list[tuple[int, bool]]] = defaultdict(list)
        for each in findings:
            file = self._archive.file(each.path)
            identity, source_uid = adopter.read(file)
            known = adopter.row_for(identity, source_uid)
            if known and self._is_surplus(known, arriving, is_lossy=source_uid is not None):
                moved = self._archive.set_aside(file)
                self._archive.tidy(each.path)
                yield _mended(each, f"the node does not need it, so it is moved to {moved}", known)
                continue
            row = adopter.file_as(
                known or adopter.enter(identity, source_uid), identity, source_uid
            )
            filed[row.study_uid, row.series_uid or row.id].append((row.id, known is None))
            if self._send:
                yield _mended(each, "it is entered in the ledger, and queued for delivery", row)
            else:
                self._objects.flag(row, ReasonCode.DELIVERY_UNKNOWN)
                yield _mended(
                    each, "it is entered and flagged, and not sent; see `daic flags`", row
                )
        for series in filed.values() if self._send else ():
            rows = {self._objects.with_id(key): is_new for key, is_new in series}
            self._dispatcher.results(list(rows), only_if_new=True)
            for route in (each for each in self._ledger.routes() if each.send == "original"):
                self._dispatcher.resend([row for row, is_new in rows.items() if is_new], route)

    def _is_surplus(self, row: Stored, arriving: set[str], *, is_lossy: bool) -> bool:
        if row.state == "waiting":
            return row.source_sha256 in arriving
        was_replaced = is_lossy and row.state == "restored"
        return bool(row.pruned_at) or was_replaced or self._adopter.has_file(row)

    def _place_posted(self, finding: Finding) -> Finding:
        file = self._archive.file(finding.path)
        identity, source_uid = self._adopter.read(file)
        row = self._adopter.row_for(identity, source_uid) if source_uid else None
        if row and row.action == "lossy" and row.source_uid == source_uid:
            self._ledger.inventory.post(Path(finding.path))
            return _mended(finding, "it is entered as a lossy result that a restore replaced", row)
        self._take_in(file)
        return _mended(finding, _TAKEN_IN)

    def _place_original(self, finding: Finding) -> Finding:
        file = self._archive.file(finding.path)
        row = self._objects.with_checksum(file.name)
        if row and row.original == "kept":
            return _mended(finding, "it is entered as the original of its lossy result", row)
        if row and row.is_lossy and not row.pack:
            self._objects.regain_original(row, self._adopter.content_of(file))
            return _mended(finding, "it is entered as the original of its lossy result", row)
        if self._send and not row:
            self._take_in(file)
            return _mended(finding, _TAKEN_IN)
        moved = self._archive.set_aside(file)
        if row:
            return _mended(finding, f"the node has another copy, so it is moved to {moved}", row)
        outcome = f"it has no result here, and is moved to {moved}; to keep it, send it to the node"
        return replace(finding, outcome=outcome)

    def _take_in(self, file: Path) -> None:
        publish(file, self._archive.incoming / f"{time.time_ns():020}-{uuid.uuid4().hex}")


def _mended(finding: Finding, outcome: str, row: Stored | None = None) -> Finding:
    finding = Finding.of(finding.code, finding.path, row) if row else finding
    return replace(finding, repaired=True, outcome=outcome)
