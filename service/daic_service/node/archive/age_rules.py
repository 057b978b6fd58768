"""Takes an archived series up again when a rule on age falls due."""

import time
from collections.abc import Sequence
from datetime import date, datetime
from pathlib import Path

from daic.batch.jobs import Outcome
from daic.batch.series import Work, run_series
from daic.pipeline.series import SeriesPlan, plan_series
from daic.reasons import ReasonCode
from daic.runtime.files import checksum, publish_all
from daic_service.files.tree import is_intact, place
from daic_service.net.errors import RefusedError, UnreachableError
from daic_service.node.archive.pruning import Housekeeper, is_promised
from daic_service.node.context import Parts
from daic_service.node.deliver.destination import look_before_loss
from daic_service.node.ledger.records import Content, Stored, original_path
from daic_service.node.log import log
from daic_service.replacement.change import ObstacleError

_BUSY_SECONDS, _DAMAGED_SECONDS = 15, 86400
#: A series with one of these flags is looked at again each day.
_PASSING = (ReasonCode.CANNOT_COMPARE, ReasonCode.NO_ROOM)


class Reviewer:
    def __init__(self, parts: Parts) -> None:
        self._parts, self._archive, self._ledger = parts, parts.archive, parts.ledger
        self._outages, self._rest_until = 0, 0.0

    def step(self) -> bool:
        setup, objects = self._parts.setup, self._ledger.objects
        hours = setup.config.review_hours
        if not hours or not hours.include(datetime.now()) or setup.config.shadow:
            return False
        if time.time() < self._rest_until or not (first := objects.to_review(str(date.today()))):
            return False
        rows = objects.series_of(first)
        if self._is_busy(rows):
            self._put_off(rows, _BUSY_SECONDS)
        elif self._must_stay(rows):
            self._leave([(row, None) for row in rows])
        elif lost := [
            r for r in rows if not is_intact(self._archive.file(r.path), r.result_sha256)
        ]:
            self._put_off(rows, _DAMAGED_SECONDS)
            objects.flag(lost[0], ReasonCode.RESULT_DAMAGED)
        else:
            job, file = self._parts.job, self._archive.file
            todo = ((row, job(row, file(row.path), setup, keep_original=False)) for row in rows)
            for work in run_series([Work(rows, self._plan(rows), todo)], self._parts.engine):
                try:
                    self._complete(work)
                finally:
                    work.discard()
        return True

    def _is_busy(self, rows: Sequence[Stored]) -> bool:
        """A destination that has part of the exact series must get the rest first."""
        deliveries = self._ledger.deliveries.of_series(rows[0])
        moving = any(e.is_open and e.stopped not in ("deferred", "cancelled") for e in deliveries)
        return moving or any(row.state == "waiting" for row in rows)

    def _must_stay(self, rows: Sequence[Stored]) -> bool:
        return any(
            row.action == "lossy"
            or row.pruned_at
            or (row.was_flagged and row.flag_code not in _PASSING)
            or is_promised(row, self._ledger)
            for row in rows
        )

    def _plan(self, rows: Sequence[Stored]) -> SeriesPlan:
        members, objects = (row.member for row in rows), self._ledger.objects
        return plan_series(members, objects.is_referenced, None, objects.acquisitions(rows[0]))

    def _put_off(self, rows: Sequence[Stored], seconds: float) -> None:
        with self._ledger.transaction():
            for row in rows:
                if row.state != "waiting" or row.review_on:
                    self._ledger.objects.try_later(row, seconds)

    def _leave(self, days: Sequence[tuple[Stored, str | None]]) -> None:
        with self._ledger.transaction():
            for row, day in days:
                self._ledger.objects.review_again(row, day)
                if day is None:
                    self._ledger.deliveries.undefer(row)

    def _complete(self, work: Work[list[Stored], Stored]) -> None:
        for _, error in work.failed:
            raise error
        done = list(work.done)
        changed = [(row, new) for row, new in done if _is_better(row, new)]
        if not self._may_replace(work.about, changed):
            return
        sha256s = [checksum(new.file) for _, new in changed if new.file]
        with self._ledger.lock:
            try:
                paths = self._claim(changed, sha256s)
                with self._ledger.transaction():
                    if not self._is_outdated(work):
                        self._leave([(row, new.decision.review_on) for row, new in done])
                        self._swap(changed, paths, sha256s)
            finally:
                Housekeeper(self._parts).sweep()

    def _may_replace(self, rows: Sequence[Stored], changed: list[tuple[Stored, Outcome]]) -> bool:
        """The series has been at its destinations for months, where people have worked on it."""
        lossy = [(row, new) for row, new in changed if new.decision.action == "lossy"]
        setup = self._parts.setup
        for to in setup.config.targets if lossy else ():
            try:
                look_before_loss(self._parts, setup, to, lossy)
            except ObstacleError as error:
                self._keep_exact(rows, error.code, f"at {to.name}")
                return False
            except (UnreachableError, RefusedError) as error:
                wait = setup.backoff(self._outages + 2)
                if not self._outages:
                    log.warning("Series %s stays exact for now: %s", rows[0].series_uid, error)
                self._outages, self._rest_until = self._outages + 1, time.time() + wait
                self._put_off(rows, 2 * wait)
                return False
        self._outages = 0
        return True

    def _keep_exact(self, rows: Sequence[Stored], code: ReasonCode, detail: str) -> None:
        log.warning("Series %s stays exact: %s (%s)", rows[0].series_uid, code.sentence, detail)
        deliveries = self._ledger.deliveries
        with self._ledger.transaction():
            self._ledger.objects.flag(rows[0], code, detail)
            if code in _PASSING:
                return self._put_off(rows, _DAMAGED_SECONDS)
            if code != ReasonCode.REFERENCED_IN_PACS:  # The node's own copy is out of date.
                for each in deliveries.of_series(rows[0]):
                    if each.stopped == "deferred":
                        deliveries.block(each, f"{code.sentence} ({detail})")
            self._leave([(row, None) for row in rows])

    def _is_outdated(self, work: Work[list[Stored], Stored]) -> bool:
        """A slice, a key image or a request for commitment may have come while it was coded."""
        rows = self._ledger.objects.series_of(work.about[0])
        before, now = ([(r.id, r.current) for r in each] for each in (work.about, rows))
        return (
            before != now
            or self._is_busy(rows)
            or self._must_stay(rows)
            or self._plan(rows) != work.plan
        )

    def _claim(self, changed: list[tuple[Stored, Outcome]], sha256s: list[str]) -> list[Path]:
        root, names = self._archive.root, dict[Path, None]()
        with self._ledger.transaction():
            for (row, new), sha256 in zip(changed, sha256s, strict=True):
                series = new.decision.result_series_uid or row.series_uid
                name = place(root, row.study_uid, series, new.decision.result_uid, sha256, names)
                names[name] = None
                retained = self._archive.original(row.source_sha256).relative_to(root)
                for path in (name, str(row.path), retained):
                    self._ledger.objects.suspect(row, path)
        return list(names)

    def _swap(
        self, changed: list[tuple[Stored, Outcome]], paths: list[Path], sha256s: list[str]
    ) -> None:
        """The old files go in the sweep, once the ledger no longer names them."""
        archive, objects, moves = self._archive, self._ledger.objects, []
        for (row, new), path, sha256 in zip(changed, paths, sha256s, strict=True):
            decision, original = new.decision, None
            if decision.action == "lossy":
                exact = archive.file(row.path)
                archive.originals().keep([(exact, original_path(row.source_sha256))])
                original = Content(str(row.result_sha256), exact.stat().st_size)
            assert new.file
            moves.append((new.file, archive.root / path))
            objects.archive(row, decision, path, sha256, original=original, shadow_bytes=None)
            self._parts.story.add(
                row.study_uid, "reviewed", action=decision.action, reason=decision.reason
            )
        publish_all(moves)
        self._parts.dispatcher.results([objects.fresh(row) for row, _ in changed], only_if_new=True)


def _is_better(row: Stored, new: Outcome) -> bool:
    action = new.decision.action
    smaller = action == "lossless" and new.decision.bytes_out < (row.bytes_out or 0)
    return new.file is not None and (action == "lossy" or smaller)
