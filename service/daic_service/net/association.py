"""How daic sets pynetdicom up, for both receiving and sending."""

import logging
import socket
import time
from collections.abc import Sequence
from typing import Any

from pynetdicom import AE, _config, evt
from pynetdicom.association import Association
from pynetdicom.events import Event
from pynetdicom.presentation import PresentationContext

from daic.dicom.writing import IMPLEMENTATION_NAME, IMPLEMENTATION_UID
from daic_service.net.addresses import Caller, Peer
from daic_service.net.errors import UnreachableError

LARGEST_PDU = 1 << 20
MOST_CONTEXTS = 128  # PS3.8 9.3.2.2
_CONNECT_SECONDS = 10
_MOST_QUEUED_BYTES = 4 << 20
#: The two AE titles in what follows an A-ASSOCIATE-RQ's type and length (PS3.8 9.3.2).
_TITLES = slice(4, 36)


def application_entity(title: str) -> AE:
    """pynetdicom has these settings only for a whole process, which the commands own."""
    _config.UNRESTRICTED_STORAGE_SERVICE = True  # Any class, in the first syntax proposed.
    _config.STORE_SEND_CHUNKED_DATASET = True  # A file goes out as it is, never decoded.
    _config.LOG_HANDLER_LEVEL = "none"
    logging.getLogger("pynetdicom").propagate = False
    entity = AE(title)
    entity.implementation_class_uid = IMPLEMENTATION_UID
    entity.implementation_version_name = IMPLEMENTATION_NAME
    entity.maximum_pdu_size = LARGEST_PDU
    return entity


def tune(association: Association, idle_seconds: float) -> None:
    """Takes Nagle's delays out of a connection, and bounds what a peer can make it wait or hold."""
    assert association.dul.socket and association.dul.socket.socket
    line = association.dul.socket.socket
    line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    line.settimeout(idle_seconds)

    is_request = False

    def receive(nr_bytes: int) -> bytearray:
        nonlocal is_request
        message = association.dimse.message
        if max(nr_bytes, message.encoded_command_set.tell() if message else 0) > 2 * LARGEST_PDU:
            raise ConnectionAbortedError
        data = bytearray()
        while len(data) < nr_bytes:
            # A peer under Nagle's algorithm would wait 40 ms an object for the acknowledgement.
            if hasattr(socket, "TCP_QUICKACK"):
                line.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            if not (more := line.recv(nr_bytes - len(data))):
                break
            data += more
        if is_request:  # Some scanners pad a title with NUL. DCMTK lets them, and so must daic.
            data[_TITLES] = data[_TITLES].replace(b"\0", b" ")
        is_request = not association.is_established and nr_bytes == 6 and data[:1] == b"\1"
        return data

    association.dul.socket.recv = receive  # type: ignore[method-assign]


def keep_responses(association: Association) -> None:
    """For a sender. pynetdicom's reactor thread now and then takes a quick response off the queue
    before `send_c_store` can, which then waits until it times out."""
    take = association.dimse.get_msg
    association.dimse.get_msg = (  # type: ignore[method-assign]
        lambda block=False: take(block=True) if block else (None, None)
    )


def associate(
    peer: Peer, caller: Caller, contexts: Sequence[PresentationContext], **options: Any
) -> Association:
    """It is not established if the peer accepted none of the contexts."""

    def on_connect(event: Event) -> None:
        tune(event.assoc, caller.patience)
        keep_responses(event.assoc)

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
        raise UnreachableError(f"cannot find {peer.host} ({error.strerror})") from None
    if association.is_rejected:
        raise UnreachableError(f"{peer} rejects the association; check both AE titles")
    if association.is_established:
        _stream(association)
    elif not association.rejected_contexts:
        hint = "that it is up, and both certificates" if tls else "that it is up"
        raise UnreachableError(f"{peer} does not answer; check {hint}")
    return association


def _stream(association: Association) -> None:
    """pynetdicom would read a whole file into its queue, or into one PDU, before it is sent."""
    answer: Any = association.acceptor.primitive
    size = answer.maximum_length_received = min(
        answer.maximum_length_received or LARGEST_PDU, LARGEST_PDU
    )
    dul, put = association.dul, association.dul.send_pdu

    def send_pdu(primitive: Any) -> None:
        while dul.to_provider_queue.qsize() * size > _MOST_QUEUED_BYTES:
            if not dul.is_alive():
                return
            time.sleep(0.001)
        put(primitive)

    dul.send_pdu = send_pdu  # type: ignore[method-assign]
