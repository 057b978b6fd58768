"""Delivers the archive's objects to the destination, from a queue in the ledger."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from pydicom import uid
from pynetdicom import build_context, evt
from pynetdicom.association import Association
from pynetdicom.events import Event
from pynetdicom.status import code_to_category

from daic.batch import jobs
from daic.errors import DaicError, ImageError
from daic.runtime.isolation import Workers
from daic_service.filing import is_intact
from daic_service.node.archive import Archive
from daic_service.node.config import Config, Destination
from daic_service.node.inspection import Envelope, expanded
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Delivery
from daic_service.node.transport import application_entity, keep_responses, tune

_log = logging.getLogger("daic.node")
_PLAIN = (uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian)
_MOST_CONTEXTS = 128  # PS3.8 9.3.2.2
_AT_ONCE = 200
_CONNECT_SECONDS = 10
_SLOWEST_BYTES_A_SECOND = 100_000


class _UndeliveredError(DaicError):
    pass


@dataclass(frozen=True)
class _Parcel:
    row: Delivery
    file: Path
    envelope: Envelope

    @property
    def offers(self) -> list[tuple[str, str]]:
        """Its own syntax, then those that it can be decoded to."""
        return [(self.envelope.sop_class, syntax) for syntax in (self.envelope.syntax, *_PLAIN)]

    @property
    def private_syntax(self) -> str | None:
        return None if uid.UID(self.envelope.syntax).is_transfer_syntax else self.envelope.syntax


class Forwarder:
    def __init__(
        self, config: Config, to: Destination, archive: Archive, ledger: Ledger, workers: Workers
    ) -> None:
        self._config, self._to, self._archive, self._ledger = config, to, archive, ledger
        self._workers = workers
        self._tls = (tls.context("forward_tls"), to.host) if (tls := config.forward_tls) else None
        self._entity = application_entity(config.ae_title)
        self._entity.connection_timeout = _CONNECT_SECONDS
        self._entity.network_timeout = None  # Decoding a large object leaves the line quiet.
        self._outages, self._resume_at = 0, 0.0
        ledger.deliveries.retry_all()

    def step(self) -> bool:
        if time.monotonic() < self._resume_at:
            return False
        rows = self._ledger.deliveries.due(_AT_ONCE)
        if parcels := self._one_association(rows):
            try:
                self._deliver(parcels)
                self._outages = 0
            except _UndeliveredError as error:
                self._resume_at = time.monotonic() + self._backoff(self._outages)
                self._outages += 1
                self._failed([parcel.row for parcel in parcels], str(error))
        return bool(rows)

    def _one_association(self, rows: list[Delivery]) -> list[_Parcel]:
        parcels: list[_Parcel] = []
        offers: set[tuple[str, str]] = set()
        for row in rows:
            file = self._archive.root / row.path
            try:
                parcel = _Parcel(row, file, Envelope.of(file))
                build_context(*parcel.offers[0])
            except (OSError, ValueError):
                self._failed([row], "its file in the archive is missing, damaged or has no class")
                continue
            # pynetdicom cannot choose among contexts when one has a syntax that it does not know.
            alike = not parcels or parcel.private_syntax == parcels[0].private_syntax
            if alike and len(offers.union(parcel.offers)) <= _MOST_CONTEXTS:
                parcels.append(parcel)
                offers.update(parcel.offers)
        return parcels

    def _deliver(self, parcels: list[_Parcel]) -> None:
        association = self._associate(parcels)
        accepted = {
            (c.abstract_syntax, c.transfer_syntax[0]) for c in association.accepted_contexts
        }
        try:
            for parcel in parcels:
                if accepted and not association.is_established:
                    return
                try:
                    syntax = next((o[1] for o in parcel.offers if o in accepted), None)
                    self._send(association, parcel, syntax)
                except DaicError as error:
                    self._failed([parcel.row], str(error))
                else:
                    self._ledger.deliveries.succeed(parcel.row, str(self._to))
        finally:
            association.release()

    def _associate(self, parcels: list[_Parcel]) -> Association:
        offers = dict.fromkeys(offer for parcel in parcels for offer in parcel.offers)
        try:
            association = self._entity.associate(
                self._to.host,
                self._to.port,
                [build_context(*offer) for offer in offers],
                self._to.title,
                tls_args=self._tls,
                evt_handlers=[(evt.EVT_CONN_OPEN, self._on_connect)],
            )
        except OSError as error:
            raise _UndeliveredError(f"cannot find {self._to.host} ({error.strerror})") from None
        if association.is_rejected:
            raise _UndeliveredError(f"{self._to} rejects the association; check both AE titles")
        if not association.is_established and not association.rejected_contexts:
            hint = "that it is up, and both certificates" if self._tls else "that it is up"
            raise _UndeliveredError(f"{self._to} does not answer; check {hint}")
        return association

    def _on_connect(self, event: Event) -> None:
        tune(event.assoc, self._config.limits.idle_seconds)
        keep_responses(event.assoc)

    def _send(self, association: Association, parcel: _Parcel, syntax: str | None) -> None:
        if syntax is None:
            raise _UndeliveredError(f"{self._to} takes its SOP class in no syntax on offer")
        if not is_intact(parcel.file, parcel.row.sha256):
            raise _UndeliveredError("its file in the archive has changed; send the object again")
        with self._as(parcel, syntax) as file:
            travel = file.stat().st_size / _SLOWEST_BYTES_A_SECOND
            association.dimse_timeout = self._config.limits.idle_seconds + travel
            try:
                status = association.send_c_store(file).get("Status")
            except RuntimeError:
                status = None
            except (AttributeError, ValueError):
                raise _UndeliveredError("its UIDs are not fit to be sent") from None
        if status is None:
            raise _UndeliveredError(f"{self._to} broke off without an answer")
        if code_to_category(status) not in ("Success", "Warning"):
            raise _UndeliveredError(f"{self._to} answered with status {status:04X}")

    @contextmanager
    def _as(self, parcel: _Parcel, syntax: str) -> Iterator[Path]:
        if syntax == parcel.envelope.syntax:
            yield parcel.file
            return
        try:
            arguments = (parcel.file, syntax, self._archive.scratch)
            file = self._workers.call(expanded, *arguments, timeout=10 * jobs.DEFAULT_TIMEOUT)
        except InterruptedError:
            raise
        except (ImageError, OSError) as error:
            why = f"{self._to} refuses its syntax, and it cannot be decoded: {error}"
            raise _UndeliveredError(why) from None
        try:
            yield file
        finally:
            file.unlink()

    def _backoff(self, attempts: int) -> float:
        return min(2.0 ** min(attempts, 20), self._config.longest_retry_seconds)

    def _failed(self, rows: list[Delivery], why: str) -> None:
        if any(row.error != why for row in rows):
            _log.warning("Cannot forward %d for now: %s", len(rows), why)
        with self._ledger.transaction():
            for row in rows:
                self._ledger.deliveries.fail(row, why, self._backoff(row.attempts))
