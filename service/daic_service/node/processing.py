"""Compresses the objects of studies that have settled, and puts the results in the archive."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from daic.batch import jobs
from daic.batch.executors import Engine
from daic.batch.jobs import Job
from daic.pipeline.decision import Decision
from daic.policy.schema import Policy
from daic.runtime.files import checksum, copy_into, publish
from daic.runtime.isolation import WorkerLostError, Workers
from daic_service.filing import place
from daic_service.node.archive import Archive
from daic_service.node.config import Config
from daic_service.node.inspection import same_content
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Content, Stored

CONFLICT = "an object with the same UID and other content came earlier; both are kept"
SHADOW = "shadow mode: it would have been lossy"

_log = logging.getLogger("daic.node")
_RETRY_SECONDS = 5
_AT_ONCE = 200


@dataclass(frozen=True)
class _Result:
    decision: Decision
    file: Path
    sha256: str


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
        self._job = Job(Path(), jobs.pack(policy), archive.scratch)
        self._started = time.time()
        self._naming = threading.Lock()

    def step(self) -> bool:
        # Time for which the node was down is not quiet: senders may be about to carry on.
        quiet_since = self._complete_until() - self._config.settle
        if quiet_since < self._started:
            return False
        rows = self._ledger.objects.settled(quiet_since, _AT_ONCE)
        for row, future in list(self._engine.map(self._process, rows)):
            try:
                future.result()
            except InterruptedError:
                raise
            except OSError as error:
                flag = f"it is safe in the spool, but cannot be archived yet: {error.strerror}"
                if flag != row.flag:
                    _log.error("%s: %s", row.source_uid, flag)
                self._ledger.objects.postpone(row, flag, _RETRY_SECONDS)
        return bool(rows)

    def _process(self, row: Stored, workers: Workers) -> None:
        source = self._archive.spool / row.source_sha256
        referenced = self._ledger.objects.is_referenced(row.source_uid)
        job = replace(self._job, source=source, sender=row.sender, referenced=referenced)
        if twins := self._ledger.objects.earlier_twins(row):
            if not row.path and self._is_resend(source, twins, workers):
                with self._ledger.lock:
                    self._ledger.objects.forget(row)
                    source.unlink()
                return
            job = replace(job, at_most=("lossless", CONFLICT))
        with ExitStack() as files:
            result, exact = self._run(job, workers, files), None
            if result.decision.action == "lossy":
                exact = self._run(replace(job, referenced=True), workers, files)
            with self._naming:
                self._store(row, result, exact, conflict=bool(twins))
        with self._ledger.lock:  # Unless a resend has just made it wait again.
            if self._ledger.objects.fresh(row).state != "waiting":
                source.unlink()

    def _is_resend(self, source: Path, twins: list[Stored], workers: Workers) -> bool:
        """The same values in another transfer syntax, or a result that has come back."""
        copies = [self._archive.original(twin.source_sha256) for twin in twins]
        names = (name for twin in twins for name in (twin.path, twin.restored_path))
        copies += [self._archive.root / name for name in names if name]
        arguments = (source, [each for each in copies if each.is_file()], self._archive.scratch)
        with suppress(WorkerLostError):
            return workers.call(same_content, *arguments, timeout=5 * jobs.DEFAULT_TIMEOUT)
        return False

    def _run(self, job: Job, workers: Workers, files: ExitStack) -> _Result:
        outcome = jobs.run(job, workers)
        decision, file = outcome.decision, outcome.file
        if file is None:  # It was acknowledged, so it is archived whatever it is.
            file = copy_into(self._archive.scratch, job.source)
            size = file.stat().st_size
            decision = replace(decision, action="unchanged", bytes_in=size, bytes_out=size)
        files.callback(file.unlink, missing_ok=True)
        return _Result(decision, file, checksum(file))

    def _store(
        self, row: Stored, result: _Result, exact: _Result | None, *, conflict: bool
    ) -> None:
        shadow_bytes = None
        if exact and self._ledger.objects.is_referenced(row.source_uid):
            result, exact = exact, None
        elif exact and self._config.shadow:
            lossy, shadow_bytes = result.decision, result.decision.bytes_out
            detail = f"{lossy.codec} at {lossy.ratio:.1f}:1, {lossy.verdict}"
            noted = replace(exact.decision, reason=SHADOW, detail=detail, model=lossy.model)
            result, exact = replace(exact, decision=noted), None

        decision, root = result.decision, self._archive.root
        uid = decision.result_uid or row.source_uid
        if row.path:  # Left by a try that did not finish.
            (root / row.path).unlink(missing_ok=True)
        path = place(root, row.study_uid, row.series_uid, uid, result.sha256)
        if not (root / path).exists():
            self._ledger.objects.claim(row, path)
        retained = self._archive.original(row.source_sha256)
        if exact:
            publish(exact.file, retained)
        else:
            retained.unlink(missing_ok=True)
        publish(result.file, root / path)

        flag = CONFLICT if conflict else decision.explanation if decision.needs_attention else None
        with self._ledger.transaction():
            self._ledger.objects.archive(
                row,
                decision,
                path,
                result.sha256,
                original=Content(exact.sha256, exact.decision.bytes_out) if exact else None,
                shadow_bytes=shadow_bytes,
                flag=flag,
            )
            self._ledger.deliveries.queue(row, path, result.sha256)
        level = logging.WARNING if flag else logging.INFO
        _log.log(level, "%s: %s: %s", row.source_uid, decision.action, decision.explanation)
