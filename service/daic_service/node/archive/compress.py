"""Compresses the series of studies that have settled."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

from daic.batch.series import Work, run_series
from daic.dicom.derivation import derived_uid
from daic.errors import ImageError
from daic.pipeline.series import SeriesPlan
from daic.reasons import ReasonCode
from daic.runtime.files import share, sync
from daic_service.files.header import pixel_digest
from daic_service.files.tree import is_intact
from daic_service.node.archive.commit import Batch, Shelver, plan_for
from daic_service.node.archive.restore import Restorer
from daic_service.node.context import Parts
from daic_service.node.ledger.records import Stored
from daic_service.node.log import log
from daic_service.node.recovery.record_files import write_records
from daic_service.originals.store import GoneError

_RETRY_SECONDS = 5
_SERIES_AT_ONCE = 16


class Processor:
    def __init__(self, parts: Parts) -> None:
        self._parts, self._archive, self._ledger = parts, parts.archive, parts.ledger
        self._setup = parts.setup
        self._restorer = Restorer(parts.archive, parts.ledger)
        self._started = time.time()

    def step(self) -> bool:
        self._setup = self._parts.setup  # A series is decided under one policy.
        # Time for which the node was down is not quiet: senders may be about to carry on.
        quiet_since = self._parts.complete_until - self._setup.config.settle
        if quiet_since < self._started:
            return False
        firsts = self._ledger.objects.settled(quiet_since, _SERIES_AT_ONCE)
        if firsts:  # From here on, a ledger that lacks these objects is known to be an older one.
            write_records(self._archive, self._ledger, 0)
        batches = [batch for first in firsts for batch in self._batches(first)]
        for work in run_series(map(self._work, batches), self._parts.engine):
            try:
                self._complete(work)
            except InterruptedError:
                raise
            except OSError as error:
                self._postpone(work.about, error)
            finally:
                work.discard()
        return bool(batches)

    def _batches(self, first: Stored) -> Iterator[Batch]:
        """What waits of a series. An object whose UID came before is dealt with on its own."""
        objects = self._ledger.objects
        waiting = [row for row in objects.series_of(first) if row.state == "waiting"]
        twins = {row: objects.earlier_twins(row) for row in waiting}
        if fresh := [row for row in waiting if not twins[row]]:
            yield Batch(fresh)
        repeats = [
            (row, earlier)
            for row, earlier in twins.items()
            if earlier and all(twin.state != "waiting" for twin in earlier)
        ]
        copies = []
        for row, earlier in repeats:
            if self._is_resend(row, earlier):
                copies.append((row, earlier[0]))
            else:
                yield Batch([row], conflict=True, aside=any(t.action == "lossy" for t in earlier))
        if copies:
            self._merge(copies)

    def _is_resend(self, row: Stored, twins: list[Stored]) -> bool:
        """The same values in another transfer syntax, or a result that has come back."""
        if not row.path and any(twin.corrected == row.source_sha256 for twin in twins):
            return True
        copies = [self._archive.original(twin.source_sha256) for twin in twins]
        names = (name for twin in twins for name in (twin.path, twin.restored_path))
        copies += [self._archive.root / name for name in names if name]
        source, found = self._archive.spool / row.source_sha256, [e for e in copies if e.is_file()]
        if not row.path and all(twin.pruned_at for twin in twins):
            # A result's UID is a digest of its pixels, so no file is needed to know it again.
            with suppress(ImageError):
                own = {derived_uid(twin.source_uid, pixel_digest(source)) for twin in twins}
                if row.source_uid in own:
                    return True
        return not row.path and self._parts.decoder.same_content(source, found)

    def _merge(self, copies: list[tuple[Stored, Stored]]) -> None:
        """Each copy is forgotten, and the object that came first is delivered again."""
        objects = self._ledger.objects
        again: dict[str, dict[int, Stored]] = defaultdict(dict)
        with self._ledger.lock:
            with self._ledger.transaction():
                for copy, first in copies:
                    self._ledger.deliveries.hand_over(copy, first)
                    objects.forget(copy)
                    if first.corrected == copy.source_sha256 and self._make_again(first, copy):
                        continue
                    if copy.source_uid == first.source_uid:
                        again[copy.sender][first.id] = objects.fresh(first)
                for sender, rows in again.items():
                    self._parts.dispatcher.results_again(list(rows.values()), sender)
            for copy, _ in copies:
                (self._archive.spool / copy.source_sha256).unlink()

    def _make_again(self, first: Stored, copy: Stored) -> bool:
        """From its accepted correction, if its file is gone. Intake does this for any other."""
        archive = self._archive
        if first.state != "archived" or is_intact(
            archive.root / (first.path or ""), first.result_sha256
        ):
            return False
        share(
            archive.spool / copy.source_sha256, archive.spool / first.source_sha256, archive.scratch
        )
        sync(archive.spool)
        self._ledger.objects.wait_again(first)
        return True

    def _work(self, batch: Batch) -> Work[Batch, Stored]:
        plan = plan_for(batch.rows, self._ledger, shadow=self._setup.config.shadow)
        plan = SeriesPlan("lossless", ReasonCode.UID_CONFLICT) if batch.conflict else plan
        spool, job = self._archive.spool, self._parts.job
        todo = (
            (row, job(row, spool / row.source_sha256, self._setup, keep_original=True))
            for row in batch.rows
        )
        return Work(batch, plan, todo)

    def _complete(self, work: Work[Batch, Stored]) -> None:
        for _, error in work.failed:
            raise error
        if work.plan.kind == "lossy" and work.tally.held_by:
            # A late image must keep its UID. The rest come back, and it is planned again.
            with suppress(GoneError):
                self._restorer.restore(work.about.rows[0])
                return
        Shelver(self._parts, shadow=self._setup.config.shadow).shelve(work)

    def _postpone(self, batch: Batch, error: OSError) -> None:
        code, objects = ReasonCode.NOT_ARCHIVED, self._ledger.objects
        if batch.rows[0].flag_code != code:
            log.error("Series %s: %s: %s", batch.rows[0].series_uid, code.sentence, error.strerror)
        with self._ledger.transaction():
            for row in batch.rows:
                objects.flag(row, code, error.strerror or "")
                objects.try_later(row, _RETRY_SECONDS)
