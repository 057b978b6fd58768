"""Delivers one destination's queue."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from daic.errors import ImageError
from daic_service.files.envelope import Envelope
from daic_service.files.tree import is_intact
from daic_service.net.errors import RefusedError, UnreachableError
from daic_service.node.context import Parts, Setup
from daic_service.node.deliver.priors import Priors
from daic_service.node.deliver.replacing import Replacer
from daic_service.node.ledger.records import Delivery
from daic_service.node.log import log
from daic_service.node.settings import Destination
from daic_service.pacs.backends import pacs_at

_AT_ONCE = 16
#: After this long it looks at the queue again, where something urgent may have come.
_TURN_SECONDS = 0.3
_LINGER_SECONDS = 1
#: When more objects than this are refused in a row, the fault is likelier the destination's.
_LONGEST_STREAK = 50


class Forwarder:
    def __init__(self, parts: Parts, setup: Setup, to: Destination) -> None:
        self._parts, self._setup, self._to = parts, setup, to
        self._deliveries = parts.ledger.deliveries
        self._store = pacs_at(to.address, setup.callers[to.name], parts.decoder)
        self._replacer = Replacer(parts, setup, to, self._store, self._deliver_urgent)
        self._priors = Priors(parts, self._store)
        self._outages, self._last_sent = 0, 0.0
        self._refused: set[int] = set()

    def step(self) -> bool:
        resting = time.time() < self._deliveries.target(self._to.name).next_try
        rows = [] if resting else self._deliveries.due(self._to.name, _AT_ONCE)
        if not rows:
            if time.monotonic() > self._last_sent + _LINGER_SECONDS:
                self.close()
        elif rows[0].replaces:
            self._replace(rows[0])
        elif rows[0].kind == "prior":
            self._pass_on([row for row in rows if row.kind == "prior"])
        else:
            self._deliver([row for row in rows if not row.replaces and row.kind != "prior"])
        return bool(rows)

    def close(self) -> None:
        self._store.close()
        self._priors.close()

    def _pass_on(self, rows: list[Delivery]) -> None:
        try:
            chosen = self._priors.choose(rows)
        except UnreachableError as error:
            self._rest(rows, str(error))
        except RefusedError as error:
            self._fail(rows, error)
        else:
            self._deliver(chosen)

    def _deliver(self, rows: list[Delivery]) -> None:
        rows, began = self._deliveries.begin(rows), time.monotonic()
        envelopes = {}
        for row in rows:
            with suppress(OSError, ImageError):
                envelopes[row.id] = Envelope.of(self._parts.archive.root / row.path)
        for index, row in enumerate(rows):
            try:
                self._send(row, envelopes.get(row.id), list(envelopes.values()))
            except UnreachableError as error:
                return self._rest(rows[index:], str(error))
            except RefusedError as error:
                self._fail([row], error)
            else:
                self._succeed([row])
            self._last_sent = time.monotonic()
            if self._last_sent > began + _TURN_SECONDS:
                return None
        return None

    def _send(self, row: Delivery, envelope: Envelope | None, upcoming: list[Envelope]) -> None:
        if envelope is None or not is_intact(envelope.file, row.sha256):
            raise RefusedError(
                "its file is missing or has changed; send the object to the node again"
            )
        if row.kind == "prior":
            with self._priors.as_chosen(row, envelope) as chosen:
                self._store.deliver(chosen, upcoming)
        else:
            self._store.deliver(envelope, upcoming)

    def _replace(self, first: Delivery) -> None:
        rows = self._deliveries.begin(self._replacer.due(first))
        try:
            if rows and (done := self._replacer.replace(rows)):
                self._succeed(done)
        except UnreachableError as error:
            self._rest([replace(row, there=row.kind == "result") for row in rows], str(error))
        except RefusedError as error:
            self._fail(rows, error)
        self._last_sent = time.monotonic()

    def _deliver_urgent(self, count: int) -> None:
        """Between two instances of a replacement, which may take minutes."""
        due = self._deliveries.due(self._to.name, _AT_ONCE)
        if rows := [row for row in due if row.urgent and not (row.replaces or row.kind == "prior")]:
            self._deliver(rows)

    def _succeed(self, rows: Sequence[Delivery]) -> None:
        to, ledger, target = self._to, self._parts.ledger, self._deliveries.target(self._to.name)
        offered = target.commits > 0 or (self._store.offers_commitment and not target.commits)
        asks = offered if to.commitment is None else to.commitment
        with ledger.transaction():
            for row in rows:
                row = self._deliveries.fresh(row) or row  # It may belong to another object by now.
                study, is_gone = ledger.objects.study_of(row.object), row.kind == "withdrawal"
                self._deliveries.succeed(row, str(to.address), awaited=asks and not is_gone)
                event = "withdrawn" if is_gone else "delivered"
                self._parts.story.add(study, event, destination=to.name, kind=row.kind)
        if target.error:
            log.info("%s answers again", to.name)
        self._outages = 0
        self._refused.clear()

    def _rest(self, rows: Sequence[Delivery], why: str) -> None:
        name = self._to.name
        if self._deliveries.target(name).error != why:
            log.warning("Cannot deliver to %s for now: %s", name, why)
        with self._parts.ledger.transaction():
            longest = self._setup.config.longest_retry_seconds
            until = time.time() + self._store.retry.rest(self._outages, longest)
            self._deliveries.update_target(name, error=why, next_try=until)
            for row in rows:
                self._deliveries.postpone(row, 0, why)
        self._outages += 1

    def _fail(self, rows: Sequence[Delivery], error: RefusedError) -> None:
        target, why = self._deliveries.target(self._to.name), str(error)
        with self._parts.ledger.transaction():
            self._deliveries.update_target(self._to.name, error=None)
            for row in rows:
                if len(self._refused) <= _LONGEST_STREAK:
                    self._refused.add(row.id)
                last_try = row.next_try - self._setup.backoff(row.attempts)
                others_pass = (target.delivered_at or 0) > last_try
                own_fault = others_pass or not (
                    error.passing or len(self._refused) > _LONGEST_STREAK
                )
                hold = own_fault and row.failures + 1 >= self._setup.config.hold_after
                self._deliveries.fail(row, why, self._setup.backoff(row.attempts), hold=hold)
                if hold:
                    log.error(
                        "%s is held for %s: %s; see `daic queue`", row.uid, self._to.name, why
                    )
                elif row.error != why and len(self._refused) == 1:
                    log.warning("Cannot deliver %s for now: %s", row.uid, why)
