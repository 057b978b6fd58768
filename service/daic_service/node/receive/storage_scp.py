"""The storage SCP: lets senders in, and answers each object once it is on disk."""

import socket
import socketserver
import threading
import time
from contextlib import suppress
from functools import partial
from typing import Any

from pydicom import Dataset
from pynetdicom import evt
from pynetdicom.events import Event
from pynetdicom.transport import RequestHandler, ThreadedAssociationServer

from daic_service.net.association import application_entity
from daic_service.net.commitment import INSTANCE, NO_SUCH_INSTANCE
from daic_service.net.http_server import cannot_listen
from daic_service.net.patches import serve_instead, stop_waiting, tune
from daic_service.net.reception import Reception
from daic_service.node.commitment.scp import Answerer
from daic_service.node.commitment.scu import take_report
from daic_service.node.context import Parts
from daic_service.node.erasure.arrivals import refusal_of
from daic_service.node.log import log
from daic_service.node.query.scp import MODELS, RETRIEVALS, Provider
from daic_service.node.receive import negotiation
from daic_service.node.settings import MB, Config

#: Connections that have not yet asked for an association.
_MOST_PENDING = 256
_GREETING_SECONDS = 30
_OUT_OF_RESOURCES = 0xA700
# PS3.8 9.3.4: result, source and reason.
_UNKNOWN_TITLE, _TOO_MANY = (1, 1, 3), (2, 3, 2)


class Listener(ThreadedAssociationServer):
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, parts: Parts, answerer: Answerer, provider: Provider) -> None:
        self.provider = provider
        self.parts, self.answerer, config = parts, answerer, parts.setup.config
        self.tls = config.tls and config.tls.context("tls", listens=True)
        self.slots = threading.Semaphore(config.limits.associations)
        self.sessions: set[_Session] = set()
        self._connections = threading.Semaphore(config.limits.associations + _MOST_PENDING)
        entity = application_entity(config.ae_title)
        entity.maximum_associations = config.limits.associations + _MOST_PENDING  # See `slots`.
        entity.network_timeout = config.limits.idle_seconds
        entity.acse_timeout = min(config.limits.idle_seconds, _GREETING_SECONDS)
        try:
            address = (config.host, config.port)
            super().__init__(entity, address, config.ae_title, [], request_handler=_Session)
        except (OSError, ValueError) as error:
            raise cannot_listen(config.host, config.port, error) from None

    @property
    def config(self) -> Config:
        return self.parts.setup.config

    def verify_request(self, request: Any, client_address: Any) -> bool:
        if not self.config.access.admits(client_address[0]):
            self.refused(client_address[0], "it is not in access.addresses")
            return False
        if not (has_room := self._connections.acquire(blocking=False)):
            self.parts.condition.refused("association", client_address[0], "too many connections")
        return has_room

    def refused(self, who: str, why: str) -> None:
        log.warning("Refused %s: %s", who, why)
        self.parts.condition.refused("association", who, why)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self.shutdown_request(request)
            self._connections.release()

    def drain(self, deadline: float) -> None:
        """Stops listening, and lets open associations finish until the deadline."""
        socketserver.BaseServer.shutdown(self)  # pynetdicom's own expects to have made the server.
        self.server_close()
        while self.sessions and time.monotonic() < deadline:
            time.sleep(0.05)
        for session in list(self.sessions):
            session.hang_up()


class _Session(RequestHandler):
    """One connection, from its first byte to the clearing up after it."""

    server: Listener

    def handle(self) -> None:
        most = self.server.config.limits.object_mb * MB
        self._reception = Reception(self.server.parts.archive, most)
        self._admitted = self._rejected = False
        if not self._greet():
            return
        self._association = association = self._create_association()
        tune(association, self.server.config.limits.idle_seconds)
        association.daemon = association.dul.daemon = True
        association.bind(evt.EVT_REQUESTED, self._on_request)
        association.bind(evt.EVT_PDU_RECV, self._reception.on_pdu)
        association.bind(evt.EVT_C_STORE, self._on_store)
        association.bind(evt.EVT_N_ACTION, self._on_action)
        association.bind(evt.EVT_N_EVENT_REPORT, self._on_report)
        association.bind(evt.EVT_C_FIND, self.server.provider.on_find)
        association.bind(evt.EVT_CONN_CLOSE, self._on_close)
        try:
            association.start()
            association.join()
            if not (association.is_released or self._rejected):
                self._log_abort()
        finally:
            self._reception.close()
            if self._admitted:
                self.server.slots.release()
            self.server.sessions.discard(self)
            self.request.close()

    def hang_up(self) -> None:
        with suppress(OSError):
            self.request.shutdown(socket.SHUT_RDWR)

    def _log_abort(self) -> None:
        if self._admitted:
            who = f"{self._association.requestor.ae_title} at {self.client_address[0]}"
            cut = (
                ", and an object that was half sent is not stored"
                if self._reception.is_busy
                else ""
            )
            log.warning("The association from %s was aborted%s", who, cut)
        else:
            log.warning("Aborted %s: it made no valid DICOM request", self.client_address[0])

    def _greet(self) -> bool:
        """A health check's bare connection ends here, before it costs pynetdicom's threads."""
        try:
            self.request.settimeout(self.ae.acse_timeout)
            if not self.request.recv(1, socket.MSG_PEEK):
                return False
        except OSError:
            return False
        try:
            if self.server.tls:
                self.request = self.server.tls.wrap_socket(self.request, server_side=True)
        except OSError as error:
            cause = getattr(error, "reason", None) or error
            self.server.refused(self.client_address[0], f"the TLS handshake failed ({cause})")
            return False
        return True

    def _on_request(self, event: Event) -> None:
        request: Any = event.assoc.requestor.primitive
        contexts = request.presentation_context_definition_list
        titles = self.server.config.access.titles
        if titles and negotiation.is_only_commitment(contexts):  # A destination's report.
            titles += tuple(route.title or "" for route in self.server.parts.setup.routes)
        if titles and request.calling_ae_title.strip() not in titles:
            return self._reject(_UNKNOWN_TITLE, "its AE title is not in access.titles")
        if not self.server.slots.acquire(blocking=False):
            return self._reject(_TOO_MANY, "limits.associations has been reached")
        self._admitted = True
        self.server.sessions.add(self)
        may_query = self.server.provider.serves(request.calling_ae_title)
        if not may_query and all(each.abstract_syntax in MODELS for each in contexts):
            who = f"{request.calling_ae_title} at {self.client_address[0]}"
            self.server.refused(who, "it may not query: its AE title is not in query.titles")
        if may_query:
            serve_instead(event.assoc, RETRIEVALS, self.server.provider.on_retrieve)
        also = MODELS if may_query else ()
        event.assoc.acceptor.supported_contexts = negotiation.steer(contexts, also)

    def _reject(self, code: tuple[int, int, int], why: str) -> None:
        request: Any = self._association.requestor.primitive
        self.server.refused(f"{request.calling_ae_title} at {self.client_address[0]}", why)
        self._rejected = True
        self._association.acse.send_reject(*code)
        self._association.kill()

    def _on_close(self, event: Event) -> None:
        if not self._admitted:
            stop_waiting(event.assoc)

    def _on_action(self, event: Event) -> tuple[int, None]:
        request: Any = event.request
        if request.RequestedSOPInstanceUID != INSTANCE:  # PS3.4 J.3.2.1.2
            return NO_SUCH_INSTANCE, None
        take = self.server.answerer.take
        return take(event.action_type, event.action_information, event.assoc), None

    def _on_report(self, event: Event) -> tuple[int, None]:
        take_report(self.server.parts, event.event_information)
        return 0, None

    def _on_store(self, event: Event) -> Dataset:
        status = self._reception.on_store(event, partial(refusal_of, self.server.parts))
        condition = self.server.parts.condition
        if status.Status:
            request: Any = event.request
            log.error("Refused %s: %s", request.AffectedSOPInstanceUID, status.ErrorComment)
            who = f"{self._association.requestor.ae_title} at {self.client_address[0]}"
            size = request.DataSet.size
            for_room = status.Status == _OUT_OF_RESOURCES
            allowed = for_room and size <= self.server.config.limits.object_mb * MB
            condition.refused("object", who, status.ErrorComment, size if allowed else 0)
        else:
            condition.stored()
        return status
