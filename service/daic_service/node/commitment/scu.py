"""Storage Commitment as its user: asks a destination to answer for what it has been given."""

import time

from pydicom import Dataset, uid
from pynetdicom import build_context, evt
from pynetdicom.association import Association
from pynetdicom.events import Event

from daic.dicom.values import text
from daic_service.files.envelope import Envelope
from daic_service.net import commitment
from daic_service.net.addresses import Peer
from daic_service.net.association import associate
from daic_service.net.commitment import COMMITMENT, Response
from daic_service.net.errors import UnreachableError
from daic_service.node.context import Parts, Setup
from daic_service.node.ledger.records import Delivery
from daic_service.node.log import log
from daic_service.node.settings import Destination

_AT_ONCE = 500
#: For deliveries to gather into one request, and for a report on the same association.
_GATHER_SECONDS, _REPORT_SECONDS = 1, 5
#: An archive may answer only once it has written to tape, and a new request would orphan that.
_LEAST_WAIT_SECONDS = 600
#: A destination that has never taken a request, and declines every one this often and for this
#: long, does not offer the service. One refusal may be a fault that passes.
_DECLINES, _DECLINING_SECONDS = 5, 30


class Asker:
    def __init__(self, parts: Parts, setup: Setup, to: Destination, peer: Peer) -> None:
        self._parts, self._setup, self._to, self._peer = parts, setup, to, peer
        self._deliveries = parts.ledger.deliveries
        self._refusals = self._declines = 0
        self._declining_since = 0.0

    def step(self) -> bool:
        rows = self._deliveries.uncommitted(self._to.name, time.time() - _GATHER_SECONDS, _AT_ONCE)
        if not rows:
            return False
        if self._to.commitment is False:
            self._give_up(rows)
            return True
        try:
            association = associate(
                self._peer,
                self._setup.callers[self._to.name],
                [build_context(COMMITMENT, uid.ImplicitVRLittleEndian)],
                evt_handlers=[(evt.EVT_N_EVENT_REPORT, self._on_report)],
            )
        except UnreachableError:
            self._declines = 0
            self._deliveries.asked(rows, None, self._setup.backoff(4))
            return False
        try:
            self._ask(association, rows)
        finally:
            association.release()
        return True

    def _ask(self, association: Association, rows: list[Delivery]) -> None:
        transaction, name = uid.generate_uid(None), self._to.name
        wanted = dict.fromkeys((self._class_of(row), row.uid) for row in rows)
        wait = max(_LEAST_WAIT_SECONDS, time.time() - min(row.delivered_at or 0 for row in rows))
        self._deliveries.asked(rows, transaction, min(wait, 86400))
        response = commitment.ask(association, transaction, wanted)
        self._count(response)
        if response is Response.TAKEN:
            self._deliveries.update_target(name, commits=1)
            until = time.monotonic() + _REPORT_SECONDS
            while time.monotonic() < until and self._deliveries.in_transaction(transaction):
                time.sleep(0.05)
            time.sleep(0.05)  # For the response to a report to go out before the release.
        elif self._is_not_offered():
            log.warning(
                "%s does not offer Storage Commitment to this node, so a successful C-STORE counts "
                "as delivery. To change that, add the node's AE title there and reload the node.",
                name,
            )
            self._deliveries.update_target(name, commits=-1)
            self._give_up(rows)
        else:
            if self._refusals == 1:
                log.warning("%s did not take a request for Storage Commitment; asking again", name)
            self._deliveries.asked(rows, None, self._setup.backoff(min(self._refusals - 1, 6)))

    def _count(self, response: Response) -> None:
        self._refusals = 0 if response is Response.TAKEN else self._refusals + 1
        self._declines = self._declines + 1 if response is Response.DECLINED else 0
        if self._declines == 1:
            self._declining_since = time.time()

    def _is_not_offered(self) -> bool:
        if self._to.commitment or self._deliveries.target(self._to.name).commits > 0:
            return False
        lasted = time.time() - self._declining_since
        return self._declines >= _DECLINES and lasted >= _DECLINING_SECONDS

    def _give_up(self, rows: list[Delivery]) -> None:
        with self._parts.ledger.transaction():
            for row in rows:
                self._deliveries.settle(row, committed=False)

    def _class_of(self, row: Delivery) -> str:
        """A ledger of format 1 does not have it."""
        known, file = (
            self._parts.ledger.objects.with_id(row.object),
            self._parts.archive.root / row.path,
        )
        return known.sop_class or (Envelope.of(file).sop_class if file.is_file() else "")

    def _on_report(self, event: Event) -> tuple[int, None]:
        take_report(self._parts, event.event_information)
        return 0, None


def take_report(parts: Parts, report: Dataset) -> None:
    """Whatever the destination does not commit to is sent again."""
    deliveries, setup = parts.ledger.deliveries, parts.setup
    committed = {each[1] for each in commitment.references(report)}
    failed = {each[1] for each in commitment.references(report, "FailedSOPSequence")}
    with parts.ledger.transaction():
        rows = deliveries.in_transaction(text(report, "TransactionUID"))
        for row in rows:
            if row.uid in failed:
                deliveries.undo(row)
                hold = row.failures + 1 >= setup.config.hold_after
                why = "the destination took it, and then would not commit to keeping it"
                deliveries.fail(row, why, setup.backoff(row.attempts), hold=hold)
            elif row.uid in committed:
                deliveries.settle(row, committed=True)
                study = parts.ledger.objects.study_of(row.object)
                parts.story.add(study, "committed", destination=row.target)
    if rows and failed:
        log.warning(
            "%s refuses Storage Commitment for %d instances, so they are sent again",
            rows[0].target,
            len(failed),
        )
