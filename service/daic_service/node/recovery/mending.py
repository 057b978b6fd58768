"""Replaces missing and damaged files from other copies. The node may be running.

A new file is made outside the ledger's lock, and takes its place inside it, if the object has not
changed meanwhile. Nothing is queued that was not queued before.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from daic.batch import jobs
from daic.errors import ImageError
from daic.pipeline.series import SeriesPlan
from daic.reasons import ReasonCode
from daic.runtime.files import checksum, copy_into, publish
from daic.runtime.isolation import Workers
from daic_service.files.envelope import Envelope
from daic_service.files.findings import Fault, Finding
from daic_service.files.integrity import has_checksum, has_data_set, same_bytes_from
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Content, Stored
from daic_service.node.recovery.adoption import Adopter
from daic_service.node.recovery.remote import Destinations
from daic_service.originals.store import GoneError

_SEND_AGAIN = "it cannot be recovered here; send the instance to the node again"
_BRING_BACK = "bring the pack back, or say where it has moved with --packs"
_LATER = "nothing was changed; check again when it can be read"
_REPACK = "no original is lost; put a backup of the pack in its place"
_WAITING = (Fault.WAITING_MISSING, Fault.WAITING_DAMAGED)
_RESULT = (Fault.RESULT_MISSING, Fault.RESULT_DAMAGED)
_OUTBOX = (Fault.OUTBOX_MISSING, Fault.OUTBOX_DAMAGED)
_PACK = (Fault.PACK_MISSING, Fault.PACK_DAMAGED)


class _MovedOnError(Exception):
    """The running node has changed the object."""


def flag_for(fault: Fault) -> ReasonCode:
    return ReasonCode.RESULT_DAMAGED if fault in _RESULT else ReasonCode.ORIGINAL_DAMAGED


class Mender:
    def __init__(
        self,
        archive: Archive,
        ledger: Ledger,
        workers: Workers,
        adopter: Adopter,
        policies: Callable[[str | None], Iterable[bytes]],
        remote: Destinations | None,
        *,
        is_live: bool,
    ) -> None:
        """`policies` gives the packed policies that may be the one with that ID."""
        self._archive, self._ledger, self._objects = archive, ledger, ledger.objects
        self._workers, self._adopter, self._policies = workers, adopter, policies
        self._remote, self._is_live, self._originals = remote, is_live, archive.originals()

    def run(self, findings: Iterable[Finding]) -> Iterator[Finding]:
        struck, series = set(), None
        with closing(self._originals):
            for each in findings:
                if not each.object or each.object in struck:
                    continue
                row = self._objects.with_id(each.object)
                if series != (series := row.series_uid):
                    self._originals.close()
                try:
                    yield self._mend(each, row)
                except _MovedOnError:
                    yield replace(each, outcome="the node has just changed it; check again")
                if not self._objects.with_checksum(row.source_sha256):
                    struck.add(row.id)

    def _mend(self, finding: Finding, row: Stored) -> Finding:
        code, advice = finding.code, _SEND_AGAIN
        if code is Fault.PACK_INDEX_DAMAGED:
            return replace(finding, outcome=_REPACK)
        if code.is_out_of_reach:
            moved = code is Fault.PACK_UNKNOWN and self._find_packed(row)
            return replace(finding, repaired=bool(moved), outcome=moved or _LATER)
        if code in _WAITING:
            return self._spool_again(finding, row)
        if code in _OUTBOX:
            done = self._post_again(finding, row)
        elif code in _RESULT:
            done = self._make_again(row)
            if not done and row.is_lossy and self._kept(row):
                advice = (
                    "its original is kept, and this policy makes another result from it; give "
                    f"--config with the policy {row.policy}, add --remote, or use `daic restore`"
                )
        else:
            done, advice = self._keep_again(code, row), _BRING_BACK if code in _PACK else advice
        if not done:
            self._objects.flag(row, flag_for(code))
            return replace(finding, outcome=advice)
        self._ledger.inventory.unflag(self._objects.fresh(row), flag_for(code))
        return replace(finding, repaired=True, outcome=done)

    def _make_again(self, row: Stored) -> str | None:
        path, sha256, _ = row.current
        target, scratch = self._archive.file(path), self._archive.scratch
        for copy in self._remote.copies(row, scratch) if self._remote else ():
            if file := same_bytes_from(copy, target, sha256, scratch):
                self._put_result(row, file)
                return "it is fetched from a destination"
        for source in self._exact_copies(row):
            if file := self._result_from(source, row):
                self._put_result(row, file)
                return "it is made again from an exact copy"
            file = copy_into(scratch, source)
            with self._ledger.transaction():
                # Another result may take its place only if no destination can have this one.
                if row.is_lossy and not any(
                    each.kind == "result" and (each.there or each.delivered_at)
                    for each in self._ledger.deliveries.of(row)
                ):
                    self._put(row, file, self._archive.spool / row.source_sha256)
                    self._objects.wait_again(row)
                    return "the node compresses it again from an exact copy"
            file.unlink()
        return None

    def _result_from(self, source: Path, row: Stored) -> Path | None:
        """Only the same image: a new UID is a digest of the source's UID and the new pixels."""
        plans = [SeriesPlan(), SeriesPlan("lossy")]
        plans = plans if row.is_lossy else [SeriesPlan("lossless", ReasonCode.REFERENCED)]
        for policy in self._policies(row.policy):
            for plan in plans:
                job = jobs.Job(source, policy, self._archive.scratch, False, row.sender, plan)
                made = jobs.run(job, self._workers)
                decision, is_renamed = made.decision, row.result_uid != row.source_uid
                if not row.is_lossy:
                    return made.file or copy_into(self._archive.scratch, source)
                names = (decision.result_uid, decision.result_series_uid)
                is_same = is_renamed and names == (
                    row.result_uid,
                    row.record.get("result_series_uid"),
                )
                if made.file and (is_same or has_checksum(made.file, row.result_sha256)):
                    return made.file
                made.discard()
        return None

    def _put_result(self, row: Stored, file: Path) -> None:
        (path, old, _), new = row.current, checksum(file)
        with self._ledger.transaction():
            self._put(row, file, self._archive.file(path))
            self._ledger.inventory.renew_result(row, new)
            self._follow(row, str(path), old, Path(str(path)), new)

    def _find_packed(self, row: Stored) -> str | None:
        with self._ledger.transaction():
            if self._objects.fresh(row) == row and self._adopter.find_packed(row):
                return f"it is in {self._objects.fresh(row).pack}"
        return None

    def _keep_again(self, code: Fault, row: Stored) -> str | None:
        is_gone = code in (Fault.ORIGINAL_MISSING, Fault.PACK_MISSING)
        if is_gone and (found := self._find_packed(row)):
            return found
        for source in self._exact_copies(row):
            file = copy_into(self._archive.scratch, source)
            content = Content(checksum(file), file.stat().st_size)
            name = self._archive.name_of(kept := self._archive.original(row.source_sha256))
            with self._ledger.transaction():
                self._put(row, file, kept)
                self._objects.regain_original(row, content)
                self._follow(row, name, row.original_sha256, Path(name), content.sha256)
            return "it is replaced by another exact copy"
        return None

    def _post_again(self, finding: Finding, row: Stored) -> str | None:
        old = self._archive.file(finding.path)
        for source in self._exact_copies(row):
            file = copy_into(self._archive.scratch, source)
            target = self._archive.outbox / checksum(file)
            with self._ledger.transaction():
                self._put(row, file, target)
                name = Path(self._archive.name_of(target))
                for sha256 in {e.sha256 for e in self._ledger.deliveries.of(row)}:
                    self._follow(row, finding.path, sha256, name, target.name)
                if old != target:
                    old.unlink(missing_ok=True)
            return "another exact copy is queued in its place"
        return None

    def _spool_again(self, finding: Finding, row: Stored) -> Finding:
        spooled, outcome = self._archive.spool / row.source_sha256, _SEND_AGAIN
        for source in self._exact_copies(row):
            file = copy_into(self._archive.scratch, source)
            with self._ledger.transaction():
                self._put(row, file, spooled)
            return replace(finding, repaired=True, outcome="it is replaced by another exact copy")
        with self._ledger.transaction():
            self._require_unchanged(row)
            if spooled.exists():  # Once archived, it would have a checksum and pass for sound.
                outcome += f". The damaged file is moved to {self._archive.set_aside(spooled)}"
            if not self._is_live:  # A running node may be at work on its series.
                self._ledger.inventory.strike(row)
        if not self._is_live and self._objects.earlier_twins(row) and outcome == _SEND_AGAIN:
            outcome = "it was sent twice, and the node has the earlier copy"
            return replace(finding, repaired=True, outcome=outcome)
        return replace(finding, outcome=outcome)

    def _exact_copies(self, row: Stored) -> Iterator[Path]:
        """Each has just been verified."""
        archive = self._archive
        if has_data_set(spooled := archive.spool / row.source_sha256, row.source_sha256):
            yield spooled
        if kept := self._kept(row):
            yield kept
        for each in self._ledger.deliveries.of(row):
            if each.kind == "original" and has_checksum(archive.file(each.path), each.sha256):
                yield archive.file(each.path)
        path, sha256, _ = row.current
        is_exact = row.action != "lossy" or row.state == "restored"
        if path and is_exact and has_checksum(archive.file(path), sha256):
            yield archive.file(path)
        if row.state == "waiting" and not row.original:  # Left by a try that did not finish.
            with suppress(OSError, ImageError):
                left = archive.original(row.source_sha256)
                if Envelope.of(left).sop_instance == row.source_uid and not spooled.exists():
                    yield left
        for copy in self._remote.copies(row, archive.scratch) if self._remote else ():
            if has_data_set(copy, row.source_sha256):
                yield copy

    def _kept(self, row: Stored) -> Path | None:
        with suppress(GoneError):
            return self._originals.fetch(row.kept) if row.kept else None
        return None

    def _follow(self, row: Stored, path: str, old: str | None, new: Path, sha256: str) -> None:
        """The deliveries of the old file are those of the new one."""
        for each in self._ledger.deliveries.of(row):
            is_spent = each.kind == "original" and not each.is_open
            if (each.path, each.sha256) == (path, old) and not is_spent:
                self._ledger.inventory.repost(each, new, sha256)
                if each.delivered_at is None and each.failures and not each.replaces:
                    self._ledger.inventory.release(each)

    def _put(self, row: Stored, file: Path, target: Path) -> None:
        """Call it inside a transaction."""
        try:
            self._require_unchanged(row)
            publish(file, target)
        finally:
            file.unlink(missing_ok=True)
        root = self._archive.root
        self._archive.give_to_owner(target, *(e for e in target.parents if root in e.parents))

    def _require_unchanged(self, row: Stored) -> None:
        now = self._objects.with_checksum(row.source_sha256)
        if not now or (now.state, now.current, now.kept) != (row.state, row.current, row.kept):
            raise _MovedOnError
