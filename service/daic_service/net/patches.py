"""Every place where daic reaches past pynetdicom's public interface.

They are written for the minor version that pyproject.toml pins. Before that pin moves,
tests/service/net/test_patches.py must show that each still applies.
"""

import io
import logging
import socket
import time
from collections.abc import Callable, Mapping
from typing import Any, cast

from pynetdicom import _config, evt
from pynetdicom.association import Association
from pynetdicom.dimse_messages import DIMSEMessage
from pynetdicom.events import Event
from pynetdicom.pdu import P_DATA_TF

LARGEST_PDU = 1 << 20
_MOST_QUEUED_BYTES = 4 << 20
#: The two AE titles in what follows an A-ASSOCIATE-RQ's type and length (PS3.8 9.3.2).
_TITLES = slice(4, 36)
#: Some scanners pad a title with NUL, or have a Latin-1 letter in it. DCMTK lets them, and so must
#: daic. pynetdicom takes only what PS3.5 6.2 allows, as does the meta information of a file.
_AS_TITLE = b" " + bytes(e if 32 <= e < 127 and e != ord("\\") else ord("?") for e in range(1, 256))


def configure() -> None:
    """pynetdicom has these settings only for a whole process, which the commands own."""
    _config.UNRESTRICTED_STORAGE_SERVICE = True  # Any class, in the first syntax proposed.
    _config.STORE_SEND_CHUNKED_DATASET = True  # A file goes out as it is, never decoded.
    _config.LOG_HANDLER_LEVEL = "none"
    _config.LOG_REQUEST_IDENTIFIERS = _config.LOG_RESPONSE_IDENTIFIERS = (
        False  # They name patients.
    )
    logging.getLogger("pynetdicom").propagate = False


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
        if is_request:
            data[_TITLES] = data[_TITLES].translate(_AS_TITLE)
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


def stream(association: Association) -> None:
    """pynetdicom would read a whole file into its queue, or into one PDU, before it is sent."""
    peer = association.requestor if association.is_acceptor else association.acceptor
    answer: Any = peer.primitive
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


def serve_instead(
    association: Association, services: Mapping[str, str], handler: Callable[[Event], None]
) -> None:
    """For a SOP class and the service that `services` gives it, `handler` sends the responses."""
    serve, dimse = association._serve_request, association.dimse
    stream(association)

    def serve_request(msg: Any, context_id: int) -> None:
        context = association._accepted_cx.get(context_id)
        service = context and services.get(str(context.abstract_syntax))
        if not (context and service == msg.msg_type and msg.is_valid_request):
            return serve(msg, context_id)
        dimse.cancel_req = {}
        details = {"request": msg, "context": context.as_tuple}
        details["_is_cancelled"] = lambda number: number in dimse.cancel_req
        kind = evt.EVT_C_GET if service == "C-GET" else evt.EVT_C_MOVE
        association._is_paused = True  # This thread is the reactor that a C-STORE waits for.
        try:
            return handler(Event(association, kind, details))
        finally:
            association._is_paused = False
            association.dul._idle_timer.restart()  # The caller of a C-MOVE is rightly silent.

    association._serve_request = serve_request  # type: ignore[method-assign]


def receive_into(event: Event, buffer: Callable[[DIMSEMessage], io.BytesIO]) -> None:
    """For each PDU that arrives. A message that it starts has its data set written to `buffer`."""
    if isinstance(event.pdu, P_DATA_TF) and event.assoc.dimse.message is None:
        message = event.assoc.dimse.message = DIMSEMessage()
        message.data_set = buffer(message)


def stop_waiting(association: Association) -> None:
    """Once the peer has hung up, pynetdicom would wait for its request until that timed out."""
    association.dul.to_user_queue.put(cast(Any, None))
