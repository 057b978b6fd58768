"""Compresses the series of studies that have settled."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from daic.batch import jobs
from daic.batch.executors import Engine
from daic.batch.jobs import Job
from daic.batch.series import Work, run_series
from daic.pipeline.series import SeriesPlan
from daic.policy.schema import Policy
from daic.runtime.isolation import WorkerLostError, Workers
from daic_service.node.archive import Archive
from daic_service.node.config import Config
from daic_service.node.inspection import same_content
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Stored
from daic_service.node.originals import GoneError, Originals
from daic_service.node.shelving import CONFLICT, Batch, Shelver, plan_for

_log = logging.getLogger("daic.node")
_RETRY_SECONDS = 5
_SERIES_AT_ONCE = 16


class Processor:
    def __init__(
        self,
        config: Config,
        policy: Policy,
        archive: Archive,
        ledger: Ledger,
        engine: Engine,
        complete_until: Callable[[], float],
    ) -> None:
        self._config, self._archive, self._ledger, self._engine = config, archive, ledger, engine
        self._complete_until = complete_until
        self._job = Job(Path(), jobs.pack(policy), archive.scratch, keep_original=True)
        self._shelver = Shelver(archive, ledger, shadow=config.shadow)
        self._originals = Originals(archive, ledger)
        self._started = time.time()

    def step(self) -> bool:
        # Time for which the node was down is not quiet: senders may be about to carry on.
        quiet_since = self._complete_until() - self._config.settle
        if quiet_since < self._started:
            return False
        firsts = self._ledger.objects.settled(quiet_since, _SERIES_AT_ONCE)
        batches = [batch for first in firsts for batch in self._batches(first)]
        for work in run_series(map(self._work, batches), self._engine):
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
        for (row, earlier), same in list(self._engine.map(self._is_resend, repeats)):
            if same.result():
                with self._ledger.lock:
                    objects.forget(row)
                    (self._archive.spool / row.source_sha256).unlink()
            else:
                yield Batch([row], conflict=True, aside=any(t.action == "lossy" for t in earlier))

    def _is_resend(self, repeat: tuple[Stored, list[Stored]], workers: Workers) -> bool:
        """The same values in another transfer syntax, or a result that has come back."""
        row, twins = repeat
        if row.path:
            return False
        copies = [self._archive.original(twin.source_sha256) for twin in twins]
        names = (name for twin in twins for name in (twin.path, twin.restored_path))
        copies += [self._archive.root / name for name in names if name]
        source = self._archive.spool / row.source_sha256
        arguments = (source, [each for each in copies if each.is_file()], self._archive.scratch)
        with suppress(WorkerLostError):
            return workers.call(same_content, *arguments, timeout=5 * jobs.DEFAULT_TIMEOUT)
        return False

    def _work(self, batch: Batch) -> Work[Batch, Stored]:
        plan = plan_for(batch.rows, self._ledger, shadow=self._config.shadow)
        plan = SeriesPlan("lossless", CONFLICT) if batch.conflict else plan
        return Work(batch, plan, ((row, self._job_for(row)) for row in batch.rows))

    def _job_for(self, row: Stored) -> Job:
        source = self._archive.spool / row.source_sha256
        referenced = self._ledger.objects.is_referenced(row.source_uid)
        return replace(self._job, source=source, sender=row.sender, referenced=referenced)

    def _complete(self, work: Work[Batch, Stored]) -> None:
        for _, error in work.failed:
            raise error
        if work.plan.kind == "lossy" and work.tally.held_by:
            # A late image must keep its UID. The rest come back, and it is planned again.
            with suppress(GoneError):
                self._originals.restore(work.about.rows[0])
                return
        self._shelver.shelve(work)

    def _postpone(self, batch: Batch, error: OSError) -> None:
        flag = f"it is safe in the spool, but cannot be archived yet: {error.strerror}"
        if flag != batch.rows[0].flag:
            _log.error("Series %s: %s", batch.rows[0].series_uid, flag)
        with self._ledger.transaction():
            for row in batch.rows:
                self._ledger.objects.postpone(row, flag, _RETRY_SECONDS)
