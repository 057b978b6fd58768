"""Accepts a series that was sent again, under the same UIDs, with a corrected header.

The node has kept each of those objects as a conflict. Its header replaces that of the first
object's file, the object itself becomes the kept original, and the destinations follow.
"""

import json
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from daic.batch import jobs
from daic.dicom.frames import Image
from daic.dicom.reading import open_source, parsing
from daic.dicom.values import text
from daic.errors import DaicError, ImageError
from daic.pipeline.scope.coverage import spaced_frames
from daic.reasons import ReasonCode
from daic.runtime.files import checksum, copy_into, publish, sync
from daic.runtime.isolation import WorkerLostError, Workers
from daic_service.files.envelope import Decoder
from daic_service.files.header import headers_differ, with_header_of
from daic_service.files.integrity import has_checksum
from daic_service.files.tree import place
from daic_service.node.archive.pruning import is_promised
from daic_service.node.context import Parts
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Content, Stored, original_path
from daic_service.node.log import log
from daic_service.node.query.catalog import Catalog
from daic_service.node.query.indexer import attributes_of
from daic_service.node.routing import Dispatcher, series_of
from daic_service.originals.store import GoneError

_TIMEOUT = 10 * jobs.DEFAULT_TIMEOUT
_RETRY_SECONDS = 600


class NotAcceptedError(DaicError):
    """Nothing has changed. The message names the cause and the way forward."""


@dataclass(frozen=True)
class _Correction:
    first: Stored
    #: The later objects under its UID. The last one counts.
    later: Sequence[Stored]
    #: The first one's file with the new header.
    draft: Path
    content: Content


def is_conflict(row: Stored) -> bool:
    return bool(row.path) and row.flag_code == ReasonCode.UID_CONFLICT


class Corrector:
    def __init__(self, archive: Archive, ledger: Ledger, workers: Workers) -> None:
        self._archive, self._ledger, self._workers = archive, ledger, workers
        self._decoder, self._originals = Decoder(workers, archive.scratch), archive.originals()

    def accept(self, member: Stored) -> int:
        """All of its series or none. Gives the number of instances. After a kill, run it again."""
        rows = self._ledger.objects.series_of(member)
        with ExitStack() as drafts, closing(self._originals):
            corrections = []
            for first, later in self._pairs(rows):
                try:
                    draft = self._draft(first, later[-1])
                except (ImageError, WorkerLostError):
                    why = f"{first.source_uid} cannot be compared or rewritten"
                    raise NotAcceptedError(f"{why}; correct it in each PACS") from None
                drafts.callback(draft.unlink, missing_ok=True)
                content = self._read_back(draft, first, later[-1])
                corrections.append(_Correction(first, later, draft, content))
            self._commit(rows, corrections)
        self._update_catalog(self._ledger.objects.fresh(corrections[0].first))
        return len(corrections)

    def _pairs(self, rows: Sequence[Stored]) -> list[tuple[Stored, list[Stored]]]:
        trips = self._ledger.deliveries.of_series(rows[0])
        if any(row.state == "waiting" or row.wanted == 1 for row in rows) or any(
            each.replaces and each.is_open and each.stopped != "cancelled" for each in trips
        ):
            raise NotAcceptedError("the node is still working on it; see `daic queue`, or wait")
        firsts = [row for row in rows if not self._ledger.objects.earlier_twins(row)]
        later = {row.source_uid: list[Stored]() for row in firsts}
        for row in filter(is_conflict, rows):
            later.get(row.source_uid, []).append(row)
        if lacking := sum(not each for each in later.values()) or not firsts:
            raise NotAcceptedError(
                f"{lacking:,} of its instances were not sent again with a correction, or came "
                "under another series; send the whole series again, or clear the flag"
            )
        return [(row, later[row.source_uid]) for row in firsts]

    def _draft(self, first: Stored, last: Stored) -> Path:
        archive, (path, sha256, _) = self._archive, first.current
        if not path:
            raise NotAcceptedError(
                "it has been pruned; correct it in each PACS, and clear the flag"
            )
        ours, theirs = archive.file(path), archive.file(last.path)
        if not (has_checksum(ours, sha256) and has_checksum(theirs, last.result_sha256)):
            raise NotAcceptedError("a file of it is damaged; run `daic check --read-data --repair`")
        if first.is_lossy and is_promised(last, self._ledger):
            raise NotAcceptedError(
                "the node has confirmed its UIDs by Storage Commitment; run `daic restore` first"
            )
        if not self._has_same_pixels(first, ours, theirs):
            raise NotAcceptedError(
                f"{first.source_uid} came again with other pixels, so it is no correction; find "
                "out why its sender used the UID twice"
            )
        draft = self._workers.call(with_header_of, theirs, ours, archive.scratch, timeout=_TIMEOUT)
        return copy_into(archive.scratch, ours) if draft == ours else draft

    def _read_back(self, draft: Path, first: Stored, last: Stored) -> Content:
        """It is about to replace both objects' files."""
        sync(draft)
        content = Content(checksum(draft), draft.stat().st_size)
        ours, theirs = self._archive.file(first.current[0]), self._archive.file(last.path)
        with suppress(ImageError, WorkerLostError):
            is_right = self._workers.call(_has_header, draft, theirs, ours, timeout=_TIMEOUT)
            if is_right and self._decoder.same_pixels(draft, ours):
                return content
        raise NotAcceptedError(
            f"the corrected file of {first.source_uid} was wrong when it was read back; check the "
            "archive's disk, and try again"
        )

    def _has_same_pixels(self, first: Stored, ours: Path, theirs: Path) -> bool:
        if not first.is_lossy:
            return self._decoder.same_pixels(ours, theirs)
        with suppress(GoneError):
            if first.kept:
                return self._decoder.same_pixels(self._originals.fetch(first.kept), theirs)
        # Without the original, the result must be just as far from it as was recorded.
        error = self._workers.call(_largest_error, ours, theirs, timeout=_TIMEOUT)
        return bool(np.isclose(error, first.record.get("max_error") or 0, rtol=1e-4))

    def _commit(self, rows: Sequence[Stored], corrections: Sequence[_Correction]) -> None:
        archive, ledger = self._archive, self._ledger
        with ledger.lock:
            with ledger.transaction():
                now = ledger.objects.series_of(rows[0])
                if [(e.id, e.current, e.kept) for e in now] != [
                    (e.id, e.current, e.kept) for e in rows
                ]:
                    raise NotAcceptedError("the node has just changed it; try again")
                spent = [path for each in corrections for path in self._swap(each)]
                sync(archive.outbox)
                firsts = [ledger.objects.fresh(each.first) for each in corrections]
                Dispatcher(archive, ledger).corrected(firsts)
            for path in spent:
                archive.file(path).unlink(missing_ok=True)
                archive.tidy(path)

    def _swap(self, correction: _Correction) -> list[str]:
        """Gives the files that are no longer needed once this is in the ledger."""
        archive, objects = self._archive, self._ledger.objects
        first, last = correction.first, correction.later[-1]
        old, old_sha256, uid = first.current
        kept = archive.original(first.source_sha256)
        # By these a destination's copy is known to have the old header, and not a third one.
        for file, sha256 in ((archive.file(old), old_sha256), (kept, first.original_sha256)):
            if has_checksum(file, sha256):
                self._ledger.inventory.post(archive.post(file, str(sha256)))
        content = correction.content
        path = place(archive.root, first.study_uid, series_of(first, uid), uid, content.sha256)
        publish(correction.draft, archive.root / path)
        archive.give_to_owner(archive.root / path)
        objects.correct(first, last, path, content)
        if first.is_lossy:
            self._originals.keep([(archive.file(last.path), original_path(first.source_sha256))])
            archive.give_to_owner(archive.kept, kept.parent)
            objects.regain_original(first, Content(str(last.result_sha256), kept.stat().st_size))
        for asker in json.loads(last.promised_to):
            objects.commit(first, asker)
        for row in correction.later:
            for each in self._ledger.deliveries.of(row):
                if each.kind == "result" and each.delivered_at is None:
                    self._ledger.deliveries.drop(each)
                elif each.kind == "result" and each.is_open:
                    self._ledger.deliveries.settle(each, committed=False)
            objects.retire(row)
        spent = sorted({str(old), *(str(row.path) for row in correction.later)} - {str(path)})
        for name in spent:
            objects.suspect(first, name)
        return spent

    def _update_catalog(self, row: Stored) -> None:
        if self._archive.catalog.exists():
            files = [self._archive.file(row.current[0])]
            (found,) = self._workers.call(
                attributes_of, files, self._archive.scratch, timeout=_TIMEOUT
            )
            with closing(Catalog(self._archive.catalog)) as catalog:
                catalog.correct(row, found)


def accept_from_trusted(parts: Parts) -> bool:
    """One series whose conflicts all came from the senders in `accept_corrections_from`."""
    objects, trusted = parts.ledger.objects, parts.setup.config.accept_corrections_from
    if not (trusted and (member := objects.conflict_from(trusted, time.time()))):
        return False
    conflicts = list(filter(is_conflict, objects.series_of(member)))
    try:
        if any(row.sender not in trusted for row in conflicts):
            raise NotAcceptedError("another sender has sent it again too")
        Corrector(parts.archive, parts.ledger, parts.workers).accept(member)
        log.info("Study %s: accepted a correction of %s", member.study_uid, member.series_uid)
    except NotAcceptedError as error:
        if not member.next_try:
            log.warning("Series %s: the correction is not accepted: %s", member.series_uid, error)
        with parts.ledger.transaction():
            for row in (member, *conflicts):
                objects.try_later(row, min(1 + time.time() - row.received_at, _RETRY_SECONDS))
    return True


def _has_header(draft: Path, theirs: Path, ours: Path) -> bool:
    """Whether it has the values of `theirs`, under the UIDs of `ours`."""

    def uids(path: Path) -> list[str]:
        with path.open("rb") as file, open_source(file) as source, parsing():
            return [text(source.header, each) for each in ("SOPInstanceUID", "SeriesInstanceUID")]

    return uids(draft) == uids(ours) and not headers_differ(theirs, draft)


def _largest_error(one: Path, other: Path) -> float:
    """In modality values."""
    with ExitStack() as stack, parsing():
        sources = [open_source(stack.enter_context(each.open("rb"))) for each in (one, other)]
        frames = [spaced_frames(Image(stack.enter_context(each))) for each in sources]
        pairs = zip(*frames, strict=True)
        return max(float(np.abs(a.rescale() - b.rescale()).max()) for a, b in pairs)
