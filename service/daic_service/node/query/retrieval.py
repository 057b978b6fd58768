"""Answers C-MOVE and C-GET (PS3.4 C.4.2 and C.4.3).

pynetdicom's own service takes only parsed data sets, which it would encode again, and its
responses depart from the standard in several ways.
"""

import io
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

from pydicom import Dataset, uid
from pynetdicom import build_context
from pynetdicom.association import Association
from pynetdicom.dsutils import encode
from pynetdicom.events import Event
from pynetdicom.presentation import PresentationContext
from pynetdicom.status import STATUS_SUCCESS, STATUS_WARNING, code_to_category

from daic.dicom.derivation import element
from daic.errors import DaicError
from daic.runtime.files import share
from daic.runtime.wording import counted
from daic_service.files.envelope import PLAIN, Decoder, Envelope
from daic_service.net.association import MOST_CONTEXTS, VERIFICATION, associate
from daic_service.net.errors import UnreachableError
from daic_service.node.context import Parts
from daic_service.node.log import log
from daic_service.node.query.indexer import BehindError
from daic_service.node.query.matching import IdentifierError
from daic_service.node.query.offer import Offered, file_of, place_of
from daic_service.node.query.search import Identifier, Search
from daic_service.originals.store import GoneError, Originals

# PS3.4 tables C.4-2 and C.4-3.
_PENDING, _CANCELLED, _WARNING, _UNABLE = 0xFF00, 0xFE00, 0xB000, 0xC000
_BUSY, _ALL_FAILED, _UNKNOWN_DESTINATION, _BAD_IDENTIFIER = 0xA701, 0xA702, 0xA801, 0xA900
#: A response's counts and a message's ID have 16 bits.
_MOST = 0xFFFF
#: Instances that are made ready while one is sent, and how many of them are decoded at once.
_AHEAD, _DECODERS = 4, 2
#: Between Pending responses, which are optional.
_PROGRESS_SECONDS = 0.1


class Retrieval:
    """One request."""

    def __init__(self, event: Event, parts: Parts, decoder: Decoder) -> None:
        self._event, self._parts, self._decoder = event, parts, decoder
        self._request: Any = event.request
        self._is_move = self._request.msg_type == "C-MOVE"
        self._who = f"{event.assoc.requestor.ae_title} at {event.assoc.requestor.address}"
        self._total = self._completed = self._warned = 0
        #: One for each failed sub-operation. It is empty for a patient, a study or a series.
        self._failed: list[str] = []

    def run(self, search: Callable[[], Search]) -> None:
        try:
            self._run(search)
        except IdentifierError as error:
            self._refuse(_BAD_IDENTIFIER, error)
        except BehindError as error:
            self._refuse(_BUSY, error)
        except Exception as error:  # noqa: BLE001 - the caller is waiting for a final response
            self._failed += [""] * self._remaining
            status = _WARNING if self._completed or self._warned else _UNABLE  # C.4.2.3.1
            self._refuse(status, f"the node failed ({type(error).__name__})")

    def _run(self, search: Callable[[], Search]) -> None:
        title = str(self._request.MoveDestination).strip() if self._is_move else ""
        way = self._parts.setup.move_destination(title) if title else None
        if self._is_move and not way:
            return self._refuse(_UNKNOWN_DESTINATION, f"{title!r} is no known address")
        members, lacking = search().members(Identifier.of(self._event, unique_only=True))
        if len(members) + len(lacking) > _MOST:
            return self._refuse(_ALL_FAILED, f"ask for at most {_MOST} instances at a time")
        self._total, self._failed = len(members) + len(lacking), lacking
        log.info(
            "A %s from %s gets %s of %s%s, and %d that it asks for are not here",
            *(self._request.msg_type, self._who, counted(len(members), "instance")),
            ", ".join(sorted({each.row.study_uid for each in members})) or "no study",
            *(f" at {way[0]}" if way else "", len(lacking)),
        )
        with ExitStack() as stack:
            line = self._event.assoc
            if way and members:
                try:
                    line = associate(*way, self._contexts(members))
                except UnreachableError as error:
                    self._failed += [each.uid for each in members]
                    return self._refuse(_ALL_FAILED, error)
                stack.callback(line.release)
                line.dimse_timeout = 10 * way[1].patience
            self._send(members, line)
        if self._remaining:
            log.info("%s stopped its retrieval with %d left", self._who, self._remaining)
            return self._respond(_CANCELLED)
        if self._completed == self._total:
            return self._respond(0)
        return self._respond(_WARNING if self._completed or self._warned else _ALL_FAILED)

    @property
    def _remaining(self) -> int:
        return self._total - self._completed - self._warned - len(self._failed)

    @property
    def _is_caller_gone(self) -> bool:
        return not self._event.assoc.is_established or self._event.assoc.acse.is_aborted()

    def _contexts(self, members: Sequence[Offered]) -> list[PresentationContext]:
        """One for each class as it is stored, and one to decode into."""
        offers: dict[tuple[str, ...], None] = {}
        for each in members:
            offers[each.row.sop_class, *PLAIN] = None
            with suppress(DaicError, OSError):
                envelope = Envelope.of(place_of(each, self._parts.archive))
                offers[envelope.sop_class, *PLAIN] = None
                offers[envelope.sop_class, envelope.syntax] = None
        contexts = [build_context(VERIFICATION)]
        for sop_class, *syntaxes in sorted(offers, key=len, reverse=True):
            with suppress(ValueError):
                contexts.append(build_context(sop_class, syntaxes))
        return contexts[:MOST_CONTEXTS]

    def _send(self, members: Sequence[Offered], line: Association) -> None:
        """It leaves some remaining only if the caller has cancelled, or is gone."""
        told = 0.0
        with closing(self._ready(members, line)) as files:
            for each, file in files:
                if self._event.is_cancelled or self._is_caller_gone:
                    return
                self._store(each, file, line)
                if not line.is_established:
                    self._failed += [e.uid for e in members[len(members) - self._remaining :]]
                    return
                if self._remaining and time.monotonic() - told > _PROGRESS_SECONDS:
                    self._respond(_PENDING)
                    told = time.monotonic()

    def _ready(
        self, members: Sequence[Offered], line: Association
    ) -> Generator[tuple[Offered, Future[Path]], None, None]:
        """Each one's file lasts until the next is asked for."""
        archive, series = self._parts.archive, None
        contexts = (each for each in line.accepted_contexts if each.as_scu)
        taken = {(each.abstract_syntax, each.transfer_syntax[0]) for each in contexts}
        queue: deque[tuple[Offered, Future[Path], ExitStack]] = deque()

        def next_one() -> Iterator[tuple[Offered, Future[Path]]]:
            yield queue[0][:2]
            queue.popleft()[2].close()

        try:
            with closing(archive.originals()) as originals, ThreadPoolExecutor(_DECODERS) as pool:
                for each in members:
                    if series != (series := each.series):
                        originals.close()
                    files = ExitStack()
                    try:
                        envelope = self._held(each, originals, files)
                        file = pool.submit(self._in_syntax, each, envelope, taken, files)
                    except (DaicError, OSError) as error:
                        (file := Future()).set_exception(error)
                    queue.append((each, file, files))
                    if len(queue) > _AHEAD:
                        yield from next_one()
                while queue:
                    yield from next_one()
        finally:
            for *_, files in queue:
                files.close()

    def _held(self, each: Offered, originals: Originals, files: ExitStack) -> Envelope:
        """Under a second name, since the node may move or purge the file before it is sent."""
        archive = self._parts.archive
        own = archive.scratch / f"{uuid4().hex}.part"
        share(file_of(each, archive, self._parts.ledger, originals), own, archive.scratch)
        files.callback(own.unlink, missing_ok=True)
        return Envelope.of(own)

    def _in_syntax(
        self, each: Offered, envelope: Envelope, taken: set[Any], files: ExitStack
    ) -> Path:
        syntaxes = [envelope.syntax, *PLAIN]
        if each.row.restore_codec and envelope.syntax == uid.JPEGLSLossless:
            syntaxes.append(syntaxes.pop(0))  # It was the node's choice, and not all can read it.
        if not (syntax := next((e for e in syntaxes if (envelope.sop_class, e) in taken), None)):
            raise GoneError("the receiver takes its SOP class in no syntax on offer")
        return files.enter_context(self._decoder.as_syntax(envelope, syntax))

    def _store(self, each: Offered, file: Future[Path], line: Association) -> None:
        request, category = self._request, None
        originator = (self._event.assoc.requestor.ae_title, request.MessageID)
        number = (request.MessageID + self._total - self._remaining) % _MOST + 1
        try:
            status = line.send_c_store(
                file.result(), number, request.Priority, *(originator if self._is_move else ())
            ).get("Status")
        except (DaicError, OSError, RuntimeError, ValueError, AttributeError) as error:
            why = str(error)
        else:
            if status is None:
                why = "there was no response"
                line.abort()  # pynetdicom may not know yet, and the next C-STORE would hang.
            else:
                category, why = code_to_category(status), f"the status was {status:04X}"
        if category == STATUS_SUCCESS:
            self._completed += 1
        elif category == STATUS_WARNING:
            self._warned += 1
        else:
            log.error("%s cannot be sent for %s: %s", each.uid, self._who, why)
            self._failed.append(each.uid)

    def _refuse(self, status: int, why: object) -> None:
        log.warning("Refused a %s from %s: %s", self._request.msg_type, self._who, why)
        self._respond(status, str(why).encode("ascii", "replace").decode().replace("\\", "/")[:64])

    def _respond(self, status: int, comment: str | None = None) -> None:
        response, context = type(self._request)(), self._event.context
        response.MessageIDBeingRespondedTo = self._request.MessageID
        response.AffectedSOPClassUID = self._request.AffectedSOPClassUID
        response.Status, response.ErrorComment = status, comment
        response.NumberOfCompletedSuboperations = self._completed
        response.NumberOfWarningSuboperations = self._warned
        response.NumberOfFailedSuboperations = len(self._failed)
        if status in (_PENDING, _CANCELLED):  # C.4.2.1.6
            response.NumberOfRemainingSuboperations = self._remaining
        if self._failed and status != _PENDING:  # C.4.2.1.4.2
            identifier, syntax = Dataset(), context.transfer_syntax
            identifier.add(element("FailedSOPInstanceUIDList", list(filter(None, self._failed))))
            form = syntax.is_implicit_VR, syntax.is_little_endian, syntax.is_deflated
            response.Identifier = io.BytesIO(data) if (data := encode(identifier, *form)) else None
        if not self._is_caller_gone:
            self._event.assoc.dimse.send_msg(response, context.context_id)
