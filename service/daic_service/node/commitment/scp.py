"""Storage Commitment as its provider: confirms only a UID that will stay retrievable."""

import json
import time
from contextlib import suppress
from functools import partial
from weakref import WeakValueDictionary

from pydicom import Dataset, uid
from pynetdicom import build_context, build_role
from pynetdicom.association import Association

from daic.dicom.values import text
from daic_service.files.tree import is_intact
from daic_service.net import commitment
from daic_service.net.addresses import Caller, Peer
from daic_service.net.association import associate
from daic_service.net.commitment import COMMITMENT, Reference
from daic_service.net.errors import UnreachableError
from daic_service.node.commitment.custody import is_held_for
from daic_service.node.context import Parts
from daic_service.node.ledger.records import Request, Stored
from daic_service.node.log import log

#: How long an answer waits for its objects, and how long it is then offered.
_DEADLINE_SECONDS, _GIVE_UP_SECONDS = 3600, 86400
# PS3.7 C.5.10 and C.5.24.
_INVALID_ARGUMENT, _NO_SUCH_ACTION = 0x0115, 0x0123
_Reasons = dict[Reference, int]


class Answerer:
    def __init__(self, parts: Parts) -> None:
        self._parts, self._ledger = parts, parts.ledger
        self._lines: WeakValueDictionary[str, Association] = WeakValueDictionary()

    def take(self, action: int | None, message: Dataset, association: Association) -> int:
        """The status of the response. A request is on disk before it is acknowledged."""
        transaction, wanted = text(message, "TransactionUID"), commitment.references(message)
        if action != commitment.REQUEST:
            return _NO_SUCH_ACTION
        if not (transaction and wanted and all(map(all, wanted))):
            return _INVALID_ARGUMENT
        self._lines[transaction] = association
        self._ledger.requests.enter(transaction, association.requestor.ae_title.strip(), wanted)
        return 0

    def step(self) -> bool:
        for request in self._ledger.requests.due(self._parts.complete_until):
            age = time.time() - request.received_at
            reasons = self._judge(request, overdue=age > _DEADLINE_SECONDS)
            if reasons is None:
                self._ledger.requests.postpone(request, min(0.5 + age / 20, 10))
            elif (why := self._report(request, reasons)) is None:
                self._ledger.requests.close(request)
                self._log(request, reasons)
            elif age > _GIVE_UP_SECONDS:
                self._ledger.requests.close(request)
                log.error("Gave up answering %s: %s", request.sender, why)
            else:
                if why != request.error:
                    log.warning("%s", why)
                wait = min(1 + age / 2, self._parts.setup.config.longest_retry_seconds)
                self._ledger.requests.postpone(request, wait, why)
        return False

    def _judge(self, request: Request, *, overdue: bool) -> _Reasons | None:
        """None while something is undecided."""
        objects = self._ledger.objects
        found = {
            (sop_class, name): [
                r for r in objects.matching(None, None, name) if r.source_uid == name
            ]
            for sop_class, name in json.loads(request.wanted)
        }
        safe = partial(is_held_for, request.sender, ledger=self._ledger)
        undecided = (row for rows in found.values() for row in rows if self._is_undecided(row))
        if not overdue and any(not safe(row) for row in undecided):
            return None
        # Reading the files takes time, so it is done before the ledger is locked.
        here = {
            r.id: r.current
            for rows in found.values()
            for r in rows
            if not safe(r) and self._is_here(r)
        }
        reasons = {}
        with self._ledger.transaction():
            for reference, rows in found.items():
                reasons[reference] = commitment.NO_SUCH_INSTANCE
                for row in rows[-1:]:  # Of several under one UID, the sender means the last.
                    if row.sop_class not in ("", reference[0]):
                        reasons[reference] = commitment.CLASS_CONFLICT
                    elif safe(row):
                        reasons[reference] = 0
                    elif row.id in here and here[row.id] == objects.fresh(row).current:
                        objects.commit(row, request.sender)
                        reasons[reference] = 0
                    elif self._is_undecided(row):
                        reasons[reference] = commitment.PROCESSING_FAILURE
        return reasons

    def _is_undecided(self, row: Stored) -> bool:
        if row.state == "waiting" or row.wanted == 1:
            return True
        trips = self._ledger.deliveries.of(row) if row.is_lossy else []
        return any(each.kind == "original" and each.is_open and not each.stopped for each in trips)

    def _is_here(self, row: Stored) -> bool:
        path, sha256, name = row.current
        stays = row.state != "waiting" and name == row.source_uid
        return stays and is_intact(self._parts.archive.root / (path or ""), sha256)

    def _report(self, request: Request, reasons: _Reasons) -> str | None:
        """Why it could not be done. Most senders hang up at once, so a new association is first."""
        transaction, way_back = request.transaction_uid, self._way_back(request.sender)
        if way_back:
            with suppress(UnreachableError):
                context = build_context(COMMITMENT, uid.ImplicitVRLittleEndian)
                role = build_role(COMMITMENT, scp_role=True)
                association = associate(*way_back, [context], ext_neg=[role])
                answered = commitment.report(association, transaction, reasons)
                association.release()
                if answered:
                    return None
        line = self._lines.get(transaction)
        if line and line.is_established and commitment.report(line, transaction, reasons):
            return None
        fix = f"check {way_back[0]}" if way_back else "add its address to commit_to"
        return f"{request.sender} asked for Storage Commitment, and cannot be answered; {fix}"

    def _way_back(self, sender: str) -> tuple[Peer, Caller] | None:
        setup = self._parts.setup
        known = [(peer, setup.reporter) for peer in setup.config.commit_to]
        for each in setup.config.targets:
            if isinstance(each.address, Peer):
                known.append((each.address, setup.callers[each.name]))
        return next((each for each in known if each[0].title == sender), None)

    def _log(self, request: Request, reasons: _Reasons) -> None:
        refused = sum(map(bool, reasons.values()))
        log.info(
            "Committed to %d of %d for %s", len(reasons) - refused, len(reasons), request.sender
        )
        if refused:
            log.warning(
                "Refused Storage Commitment for %d instances to %s: they are unknown, or were "
                'made lossy under new UIDs and no other destination with send = "original" has '
                "them",
                refused,
                request.sender,
            )
