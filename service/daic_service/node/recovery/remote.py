"""Compares the ledger's deliveries with what the destinations hold. It sends nothing."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from daic_service.files.envelope import Decoder
from daic_service.files.findings import Fault, Finding
from daic_service.net.addresses import Service, parse_address
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Delivery, Stored
from daic_service.node.settings import Config, Destination
from daic_service.pacs.backends import pacs_at
from daic_service.pacs.holdings import Holdings


class Destinations:
    def __init__(self, config: Config, ledger: Ledger, decoder: Decoder) -> None:
        """Without a file of settings, the ledger knows their addresses, and no login."""
        self._ledger, self._held = ledger, dict[str, Holdings]()
        recorded = (
            Destination.model_construct(name=each.name, address=parse_address(each.address))
            for each in ledger.routes()
        )
        for to in config.targets or recorded:
            address = to.withdraw if isinstance(to.withdraw, Service) else to.address
            self._held[to.name] = Holdings(to.name, pacs_at(address, config.caller(to), decoder))

    def close(self) -> None:
        for each in self._held.values():
            each.close()

    def faults(self) -> list[Finding]:
        """What is absent is asked for twice, since the node may have been delivering it."""
        found = dict.fromkeys(e for row in self._ledger.inventory.objects() for e in self._of(row))
        for each in self._held.values():
            each.forget()
        objects, confirmed = self._ledger.objects, [e for e in found if not e.object]
        for key in dict.fromkeys(each.object for each in found if each.object):
            confirmed += self._of(objects.with_id(key))
        return list(dict.fromkeys(confirmed))

    def copies(self, row: Stored, folder: Path) -> Iterator[Path]:
        for trip in self._delivered(row):
            yield from self._held[trip.target].copies(row.study_uid, trip.uid, folder)

    def _of(self, row: Stored) -> Iterator[Finding]:
        for trip in self._delivered(row):
            found = self._held[trip.target].fault(row.study_uid, trip.uid, row.source_uid)
            if found and trip in self._delivered(row):
                yield replace(found, object=row.id) if found.code is Fault.REMOTE_ABSENT else found

    def _delivered(self, row: Stored) -> list[Delivery]:
        """The last form that each destination got, unless another is on its way there."""
        trips = (e for e in self._ledger.deliveries.of(row) if e.kind != "withdrawal")
        last = {e.target: e for e in trips if e.delivered_at or e.stopped != "cancelled"}
        found = () if row.rejected else last.values()  # A PACS rightly hides a rejected image.
        return [e for e in found if e.there and e.delivered_at and e.target in self._held]
