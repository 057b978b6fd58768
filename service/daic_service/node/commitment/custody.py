"""Who holds an original for a sender. A sender's own copy never counts."""

from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Delivery, Stored


def is_held_for(asker: str, row: Stored, ledger: Ledger) -> bool:
    """Whether a destination other than the asker has the original."""
    return any(
        each.kind == "original" and each.is_settled and _is_another(each, asker, row)
        for each in ledger.deliveries.of(row)
    )


def _is_another(delivery: Delivery, asker: str, row: Stored) -> bool:
    address = delivery.destination or ""
    if "://" in address:
        # A URL has no AE title to compare, so any asker but the object's sender may be that PACS.
        return asker == row.sender
    return address.rpartition("@")[0].casefold() != asker.casefold()
