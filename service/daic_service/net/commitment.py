"""The messages of the Storage Commitment Push Model (PS3.4 J.3), for both of its sides."""

import time
from collections.abc import Iterable, Mapping
from enum import Enum, auto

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
# PS3.7 C.5: no such SOP class, class not supported, no such action, not authorised, and
# unrecognised operation.
_NOT_OFFERED = (0x0118, 0x0122, 0x0123, 0x0124, 0x0211)


class Response(Enum):
    """What became of a request. The answer to one that was taken comes later, as a report."""

    TAKEN = auto()
    #: The peer behaved as one does that does not offer the service to this caller.
    DECLINED = auto()
    #: Any other status, or a time-out.
    FAILED = auto()


def references(message: Dataset, keyword: str = "ReferencedSOPSequence") -> list[Reference]:
    return [
        (text(each, "ReferencedSOPClassUID"), text(each, "ReferencedSOPInstanceUID"))
        for each in items(message, keyword)
    ]


def ask(association: Association, transaction: str, wanted: Iterable[Reference]) -> Response:
    if not association.accepted_contexts:
        return Response.DECLINED
    began = time.monotonic()
    message = new_item(TransactionUID=transaction, ReferencedSOPSequence=list(map(_item, wanted)))
    try:
        status, _ = association.send_n_action(message, REQUEST, COMMITMENT, INSTANCE)
    except (RuntimeError, ValueError):
        return Response.FAILED
    if "Status" not in status:
        # Orthanc ends the association at once when it does not know the caller.
        timed_out = time.monotonic() - began >= (association.dimse_timeout or float("inf"))
        return Response.FAILED if timed_out else Response.DECLINED
    if status.Status == 0:
        return Response.TAKEN
    return Response.DECLINED if status.Status in _NOT_OFFERED else Response.FAILED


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
