"""The messages of the Storage Commitment Push Model (PS3.4 J.3), for both of its sides."""

from collections.abc import Iterable, Mapping

from pydicom import Dataset
from pynetdicom.association import Association

from daic.dicom.derivation import new_item
from daic.dicom.values import items, text

#: The class and the instance.
Reference = tuple[str, str]

COMMITMENT = "1.2.840.10008.1.20.1"
INSTANCE = "1.2.840.10008.1.20.1.1"
REQUEST = 1
_ALL_COMMITTED, _SOME_FAILED = 1, 2
# Failure reasons, of PS3.3 C.14.1.1.
PROCESSING_FAILURE, NO_SUCH_INSTANCE, CLASS_CONFLICT = 0x0110, 0x0112, 0x0119


def references(message: Dataset, keyword: str = "ReferencedSOPSequence") -> list[Reference]:
    return [
        (text(each, "ReferencedSOPClassUID"), text(each, "ReferencedSOPInstanceUID"))
        for each in items(message, keyword)
    ]


def ask(association: Association, transaction: str, wanted: Iterable[Reference]) -> bool:
    """Whether the request was taken. The answer comes later, as a report."""
    message = new_item(TransactionUID=transaction, ReferencedSOPSequence=list(map(_item, wanted)))
    try:
        status, _ = association.send_n_action(message, REQUEST, COMMITMENT, INSTANCE)
    except (RuntimeError, ValueError):
        return False
    return bool(status.get("Status") == 0)


def report(association: Association, transaction: str, reasons: Mapping[Reference, int]) -> bool:
    """A reason of 0 commits. Returns whether the report was answered."""
    message = new_item(TransactionUID=transaction)
    if committed := [_item(each) for each, why in reasons.items() if not why]:
        message.ReferencedSOPSequence = committed
    if failed := [_item(each, FailureReason=why) for each, why in reasons.items() if why]:
        message.FailedSOPSequence = failed
    event = _SOME_FAILED if failed else _ALL_COMMITTED
    try:
        status, _ = association.send_n_event_report(message, event, COMMITMENT, INSTANCE)
    except (RuntimeError, ValueError):
        return False
    return "Status" in status


def _item(reference: Reference, **more: object) -> Dataset:
    return new_item(
        ReferencedSOPClassUID=reference[0], ReferencedSOPInstanceUID=reference[1], **more
    )
