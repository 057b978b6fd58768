"""Turns the node's deliveries that replace something into changes for `replacement`."""

import shutil
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from daic.reasons import ReasonCode
from daic_service.files.tree import is_intact
from daic_service.net.errors import RefusedError, UnsupportedError
from daic_service.node.context import Parts, Setup
from daic_service.node.deliver.destination import change_at, references_at, site_at, view_of
from daic_service.node.ledger.records import Delivery, Stored
from daic_service.node.log import log
from daic_service.node.routing import old_forms, series_of
from daic_service.node.settings import Destination
from daic_service.originals.store import GoneError
from daic_service.pacs.interface import Pace, Pacs
from daic_service.replacement.change import Change, Form, ObstacleError, Outcome, Swap
from daic_service.replacement.exchange import Site
from daic_service.replacement.quota import Quota
from daic_service.replacement.series import Replacement
from daic_service.replacement.unseen import replace_unseen

_LONGEST_WAIT_SECONDS = 60


class Replacer:
    """For one destination."""

    def __init__(
        self, parts: Parts, setup: Setup, to: Destination, store: Pacs, pace: Pace
    ) -> None:
        self._parts, self._to, self._ledger = parts, to, parts.ledger
        self._pacs, self._store, self._pace = view_of(parts, setup, to, store), store, pace
        self._originals = parts.archive.originals()
        #: From a try that failed before it could tell whether a patient had disappeared.
        self._unchecked: Quota | None = None
        #: A rejection note goes only once the destination has committed to what replaces it.
        self._at_once = self._pacs.deletes and to.withdraw is not None

    def due(self, first: Delivery) -> list[Delivery]:
        """What can be done now of the replacement that it belongs to."""
        history = self._history(self._ledger.objects.with_id(first.object))
        rows = [e for e in history if e.replaces and e.delivered_at is None]
        due = [each for each in rows if not each.stopped]
        if self._at_once and len(due) == len(rows):
            return due
        if not self._at_once:
            due = [each for each in due if each.kind == first.kind]
            going = {each.object for each in rows if each.kind == "withdrawal"}
            awaited = (each for each in history if each.kind == "result" and each.is_open)
            if first.kind == "result" or all(e.stopped and e.object not in going for e in awaited):
                return due
        wait = min(1 + (time.time() - first.queued_at) / 10, _LONGEST_WAIT_SECONDS)
        with self._ledger.transaction():
            for each in due:
                self._ledger.deliveries.postpone(each, wait)
        return []

    def replace(self, rows: Sequence[Delivery]) -> list[Delivery]:
        """Gives those that are done. The others are held or cancelled, with the reason."""
        stored = {row.object: self._ledger.objects.with_id(row.object) for row in rows}
        first, asked = stored[rows[0].object], any(row.asked for row in rows)
        withdraw = self._at_once or rows[0].kind == "withdrawal"
        if withdraw and self._to.withdraw is None:
            raise RefusedError("the destination no longer has `withdraw` in its settings")
        with closing(self._originals):
            history = defaultdict(list)
            for each in self._history(first):
                history[each.object].append(each)
            swaps = [self._swap(each, history[key]) for key, each in stored.items()]
            change = change_at(self._parts, self._to, first, swaps, first.is_lossy and not asked)
            site = site_at(self._parts, self._to, self._pacs, self._store, self._pace)
            site = replace(site, quota=self._unchecked or site.quota)
            try:
                outcome = self._run(site, change, rows, withdraw=withdraw, asked=asked)
            finally:
                self._unchecked = site.quota if site.quota.unchecked else None
                if harm := site.quota.exceeded:  # Whatever then became of the series.
                    self._ledger.objects.flag(first, harm.code, f"at {self._to.name}")
        if outcome.whole:
            shutil.rmtree(change.folder, ignore_errors=True)
        error = outcome.error and (harm or outcome.error)
        if error and not (
            isinstance(error, ObstacleError) and error.code != ReasonCode.UPLOAD_VANISHED
        ):
            raise error
        with self._ledger.transaction():
            if error:
                self._hold(rows, first, replace(outcome, error=error))
                return []
            return self._record(rows, stored, change, outcome)

    def _run(
        self, site: Site, change: Change, rows: Sequence[Delivery], *, withdraw: bool, asked: bool
    ) -> Outcome:
        try:
            return Replacement(site, change, references_at(self._parts, change)).run(
                withdraw=withdraw
            )
        except UnsupportedError:
            if self._pacs.deletes:
                raise
        if self._to.withdraw and not asked:
            return Outcome(ObstacleError(ReasonCode.CANNOT_COMPARE))
        return replace_unseen(site, change, store=rows[0].kind == "result", withdraw=withdraw)

    def _hold(self, rows: Sequence[Delivery], first: Stored, outcome: Outcome) -> None:
        why, before = str(outcome.error), {row.id: row for row in rows}
        log.error("Series %s is held for %s: %s", first.series_uid, self._to.name, why)
        for each in self._history(first):
            if each.replaces and not each.stopped:
                self._ledger.deliveries.block(
                    before.get(each.id, each), why, arrived=not outcome.whole
                )

    def _record(
        self, rows: Sequence[Delivery], stored: dict[int, Stored], change: Change, outcome: Outcome
    ) -> list[Delivery]:
        lost = [row for row in rows if stored[row.object].source_uid in outcome.deleted]
        for row in lost:
            self._ledger.deliveries.lose(row, ReasonCode.DELETED_IN_PACS.sentence)
        twice = (
            form.series == each.new.series and form.uid != each.new.uid
            for each in change.swaps
            for form in each.old
            if each.uid not in outcome.deleted
        )
        if code := (
            ReasonCode.DOUBLED_IN_PACS
            if self._to.withdraw is None and any(twice)
            else lost and ReasonCode.DELETED_IN_PACS
        ):
            first = stored[(lost or rows)[0].object]
            self._ledger.objects.flag(first, code, f"at {self._to.name}")
            log.warning("Series %s: %s (at %s)", first.series_uid, code.sentence, self._to.name)
        return [row for row in rows if row not in lost]

    def _history(self, stored: Stored) -> list[Delivery]:
        found = self._ledger.deliveries.of_series(stored)
        return sorted((e for e in found if e.target == self._to.name), key=lambda each: each.id)

    def _swap(self, row: Stored, history: Sequence[Delivery]) -> Swap:
        archive = self._parts.archive
        *earlier, latest = (each for each in history if each.kind == "result")
        if not is_intact(file := archive.root / latest.path, latest.sha256):
            raise RefusedError(
                "its file is missing or has changed; send the object to the node again"
            )
        exact = None if row.is_lossy else file
        with suppress(GoneError):
            exact = self._originals.fetch(row.kept) if row.is_lossy and row.kept else exact
        old = []
        for each in old_forms(row, earlier, latest.uid, latest.sha256):
            posted = archive.outbox / each.sha256
            own: Path | None = posted if is_intact(posted, each.sha256) else None
            was_exact = row.is_lossy and each.uid == row.source_uid
            old.append(Form(series_of(row, each.uid), each.uid, exact if was_exact else own))
        confirmed = latest.asked != "resend" and any(e.there and e.delivered_at for e in history)
        new = Form(series_of(row, latest.uid), latest.uid, file)
        outdated = None
        if latest.asked == "correct":
            posted_files = ((archive.outbox / e.sha256, e.sha256) for e in earlier if e.there)
            outdated = tuple(each for each, sha256 in posted_files if is_intact(each, sha256))
        return Swap(row.source_uid, new, tuple(old), exact, confirmed, outdated)
