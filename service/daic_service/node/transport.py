"""How the node sets pynetdicom up, for both receiving and sending."""

import logging
import socket

from pynetdicom import AE, _config
from pynetdicom.association import Association

from daic.dicom.writing import IMPLEMENTATION_NAME, IMPLEMENTATION_UID

LARGEST_PDU = 1 << 20


def application_entity(title: str) -> AE:
    """pynetdicom has these settings only for a whole process, and the node owns its process."""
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

    def receive(nr_bytes: int) -> bytearray:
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
        return data

    association.dul.socket.recv = receive  # type: ignore[method-assign]


def keep_responses(association: Association) -> None:
    """For a sender. pynetdicom's reactor thread now and then takes a quick response off the queue
    before `send_c_store` can, which then waits until it times out."""
    take = association.dimse.get_msg
    association.dimse.get_msg = (  # type: ignore[method-assign]
        lambda block=False: take(block=True) if block else (None, None)
    )
