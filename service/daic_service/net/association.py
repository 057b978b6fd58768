"""Application entities and associations, for both receiving and sending."""

from collections.abc import Sequence
from typing import Any

from pynetdicom import AE, evt
from pynetdicom.association import Association
from pynetdicom.events import Event
from pynetdicom.presentation import PresentationContext

from daic.dicom.writing import IMPLEMENTATION_NAME, IMPLEMENTATION_UID
from daic_service.net import patches
from daic_service.net.addresses import Caller, Peer
from daic_service.net.errors import BusyError, NoContactError, UnreachableError
from daic_service.net.patches import LARGEST_PDU

VERIFICATION = "1.2.840.10008.1.1"
MOST_CONTEXTS = 128  # PS3.8 9.3.2.2
_CONNECT_SECONDS = 10
_REJECTED_FOR_NOW = 2  # PS3.8 9.3.4


def application_entity(title: str) -> AE:
    patches.configure()
    entity = AE(title)
    entity.implementation_class_uid = IMPLEMENTATION_UID
    entity.implementation_version_name = IMPLEMENTATION_NAME
    entity.maximum_pdu_size = LARGEST_PDU
    return entity


def associate(
    peer: Peer, caller: Caller, contexts: Sequence[PresentationContext], **options: Any
) -> Association:
    """It is not established if the peer accepted none of the contexts."""

    connected = False

    def on_connect(event: Event) -> None:
        nonlocal connected
        connected = True
        patches.tune(event.assoc, caller.patience)
        patches.keep_responses(event.assoc)

    entity = application_entity(caller.title)
    entity.connection_timeout, entity.dimse_timeout = _CONNECT_SECONDS, caller.patience
    entity.network_timeout = None  # Decoding a large object leaves the line quiet.
    handlers = [(evt.EVT_CONN_OPEN, on_connect), *options.pop("evt_handlers", ())]
    tls = (caller.tls, peer.host) if caller.tls else None
    try:
        association = entity.associate(
            peer.host,
            peer.port,
            list(contexts),
            peer.title,
            max_pdu=LARGEST_PDU,
            tls_args=tls,
            evt_handlers=handlers,
            **options,
        )
    except OSError as error:
        raise NoContactError(f"cannot find {peer.host} ({error.strerror})") from None
    if association.is_rejected:
        answer: Any = association.acceptor.primitive
        if answer.result == _REJECTED_FOR_NOW:
            raise BusyError(f"{peer} rejects the association for now; it is busy")
        raise UnreachableError(f"{peer} rejects the association; check both AE titles")
    if association.is_established:
        patches.stream(association)
    elif not association.rejected_contexts:
        hint = "that it is up, and both certificates" if tls else "that it is up"
        said = f"{peer} does not answer; check {hint}"
        raise UnreachableError(said, passing=True) if connected else NoContactError(said)
    return association
