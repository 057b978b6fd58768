"""Takes replaced instances back from a destination, a whole series at a time."""

import time
from collections.abc import Sequence

from daic.errors import ImageError
from daic_service.files.envelope import Envelope
from daic_service.net.addresses import Caller, Service
from daic_service.net.errors import RefusedError
from daic_service.node.context import Parts
from daic_service.node.ledger.records import Delivery, Stored
from daic_service.node.settings import Destination
from daic_service.pacs.interface import Instance, Pacs
from daic_service.pacs.orthanc import Orthanc

_LONGEST_WAIT_SECONDS = 60


class Withdrawer:
    def __init__(self, parts: Parts, to: Destination, caller: Caller, store: Pacs) -> None:
        self._parts, self._to, self._store = parts, to, store
        self._orthanc = (
            Orthanc(to.withdraw, caller, parts.decoder)
            if isinstance(to.withdraw, Service)
            else None
        )

    def ready(self, first: Delivery) -> list[Delivery]:
        """The withdrawals of its series, once all that replaces them is surely there."""
        ledger = self._parts.ledger
        history = self._history(ledger.objects.with_id(first.object))
        due = [e for e in history if e.kind == "withdrawal" and e.is_open and not e.stopped]
        if not any(each.is_open for each in history if each.kind != "withdrawal"):
            return [each for each in due if each.path == first.path]
        wait = min(1 + (time.time() - first.queued_at) / 10, _LONGEST_WAIT_SECONDS)
        with ledger.transaction():
            for each in due:
                ledger.deliveries.postpone(each, wait)
        return []

    def withdraw(self, rows: Sequence[Delivery]) -> None:
        stored = [self._parts.ledger.objects.with_id(row.object) for row in rows]
        latest = {
            e.object: e for e in self._history(stored[0]) if e.kind == "result" and e.is_settled
        }
        try:
            replacements = [
                Envelope.of(self._parts.archive.root / latest[e.id].path) for e in stored
            ]
        except (KeyError, OSError, ImageError):
            raise RefusedError("what replaces it is missing here, so it is not withdrawn") from None
        if self._orthanc:
            self._delete(self._orthanc, stored[0].study_uid, rows, replacements)
        elif self._to.withdraw == "iocm":
            pairs = zip(rows, replacements, strict=True)
            gone = [Instance(stored[0].study_uid, e.path, e.uid, "", r.sop_class) for e, r in pairs]
            self._store.withdraw(gone, replacements[0], exact=rows[0].uid == stored[0].source_uid)
        else:
            raise RefusedError("the destination no longer has `withdraw` in its settings")

    def _history(self, stored: Stored) -> list[Delivery]:
        found = self._parts.ledger.deliveries.of_series(stored)
        return sorted((e for e in found if e.target == self._to.name), key=lambda each: each.id)

    def _delete(
        self, orthanc: Orthanc, study: str, rows: Sequence[Delivery], replacements: list[Envelope]
    ) -> None:
        for each in replacements:
            if not (found := orthanc.locate(study, "", each.sop_instance)) or not (
                copy := orthanc.download(found[0], self._parts.archive.scratch)
            ):
                raise RefusedError(
                    "Orthanc lacks what replaces it; is `withdraw` the right Orthanc?"
                )
            try:
                if not self._parts.decoder.is_copy(copy, each.file):
                    raise RefusedError("what replaces it came back changed, so it is not withdrawn")
            finally:
                copy.unlink()
        for row in rows:
            orthanc.withdraw(orthanc.locate(study, "", row.uid), replacements[0], exact=True)
