"""Answers C-FIND, C-MOVE and C-GET, as pynetdicom's handlers."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import pydicom
from pydicom import Dataset, config, uid
from pydicom.datadict import dictionary_VR
from pydicom.dataelem import DataElement
from pynetdicom import build_context, evt
from pynetdicom.association import Association
from pynetdicom.events import Event
from pynetdicom.presentation import PresentationContext

from daic.dicom.derivation import new_item
from daic.dicom.reading import parsing
from daic.errors import DaicError
from daic.runtime.isolation import Workers
from daic.runtime.wording import counted
from daic_service.files.envelope import PLAIN, Decoder, Envelope
from daic_service.net import patches
from daic_service.net.association import MOST_CONTEXTS
from daic_service.node.context import Parts
from daic_service.node.log import log
from daic_service.node.query.catalog import Attributes
from daic_service.node.query.indexer import BehindError, Indexer
from daic_service.node.query.matching import IdentifierError
from daic_service.node.query.offer import Offered, file_of, place_of
from daic_service.node.query.search import Identifier, Search
from daic_service.originals.store import GoneError, Originals

_PATIENT_ROOT, _STUDY_ROOT = (f"1.2.840.10008.5.1.4.1.2.{n}" for n in (1, 2))
MODELS = frozenset(f"{root}.{n}" for root in (_PATIENT_ROOT, _STUDY_ROOT) for n in (1, 2, 3))
_VERIFICATION = "1.2.840.10008.1.1"
_PENDING, _SOME_KEYS_UNSUPPORTED, _CANCELLED = 0xFF00, 0xFF01, 0xFE00
_BAD_IDENTIFIER, _FIND_BUSY, _RETRIEVE_BUSY = 0xA900, 0xA700, 0xA701
_OF_THE_MESSAGE = {"SpecificCharacterSet", "RetrieveAETitle", "InstanceAvailability"}

Response = tuple[int | Dataset, Dataset | None]


@dataclass(frozen=True)
class _Retrieval:
    members: Sequence[Offered] = ()
    #: The UIDs that were asked for and are not offered. Above the instance's level they are empty.
    lacking: Sequence[str] = ()
    refusal: Dataset | None = None


class Provider:
    def __init__(self, parts: Parts, indexer: Indexer) -> None:
        self._parts, self._indexer = parts, indexer
        # Workers of its own, which yield the processor to receiving and forwarding.
        self._workers = Workers(niceness=5)
        self._decoder = Decoder(self._workers, parts.archive.scratch)

    def close(self) -> None:
        self._workers.close()

    def serves(self, title: str) -> bool:
        query = self._parts.setup.config.query
        return bool(query and title.strip() in query.titles)

    def on_find(self, event: Event) -> Iterator[Response]:
        count, outcome = 0, ""
        try:
            wanted = _identifier(event)
            for found, members in self._search().matches(wanted):
                if event.is_cancelled:
                    outcome = ", and was cancelled"
                    yield _CANCELLED, None
                    return
                count += 1
                yield self._answer(wanted, found, members)
        except (IdentifierError, BehindError) as error:
            outcome = f", and was refused: {error}"
            yield _refusal(error, _FIND_BUSY), None
        finally:
            log.info("A C-FIND from %s had %d matches%s", _caller(event), count, outcome)

    def on_get(self, event: Event) -> Iterator[Any]:
        retrieval = self._retrieval(event)
        yield _count(retrieval)
        yield from self._send(retrieval, event, event.assoc, "C-GET")

    def on_move(self, event: Event) -> Iterator[Any]:
        title = str(event.move_destination or "").strip()
        if not (known := self._parts.setup.move_destination(title)):
            log.warning("Refused a C-MOVE from %s: %r is no known address", _caller(event), title)
            yield None, None
            return
        (peer, caller), retrieval, lines = known, self._retrieval(event), list[Association]()

        def on_connect(opened: Event) -> None:
            patches.tune(opened.assoc, caller.patience)
            patches.keep_responses(opened.assoc)
            opened.assoc.network_timeout, opened.assoc.dimse_timeout = None, 10 * caller.patience
            lines.append(opened.assoc)

        options = {
            "contexts": self._contexts(retrieval.members),
            "evt_handlers": [(evt.EVT_CONN_OPEN, on_connect)],
            "tls_args": (caller.tls, peer.host) if caller.tls else None,
        }
        log.info("A C-MOVE from %s goes to %s", _caller(event), peer)
        yield peer.host, peer.port, options
        yield _count(retrieval)
        yield from self._send(retrieval, event, lines[0], "C-MOVE")

    def _search(self) -> Search:
        return Search(self._parts.archive, self._parts.ledger, self._indexer.current())

    def _answer(self, wanted: Identifier, found: Attributes, members: list[Offered]) -> Response:
        packed = any(
            each.is_as_received and each.row.is_lossy and each.row.pack for each in members
        )
        found = found | {
            "QueryRetrieveLevel": wanted.level,
            "RetrieveAETitle": self._parts.setup.config.ae_title,
            "InstanceAvailability": "NEARLINE" if packed else "ONLINE",
        }
        keys = {*wanted.keys, wanted.unique_key, "QueryRetrieveLevel", "RetrieveAETitle"}
        values, answer = {key: found[key] for key in keys & found.keys()}, Dataset()
        if not (text := "".join(values.values())).isascii():
            latin = wanted.keys.get("SpecificCharacterSet") == ["ISO_IR 100"] and max(text) <= "ÿ"
            answer.SpecificCharacterSet = "ISO_IR 100" if latin else "ISO_IR 192"
        for key, value in values.items():
            answer.add(_element(key, value))
        unsupported = keys - found.keys() - _OF_THE_MESSAGE - {""}
        return _SOME_KEYS_UNSUPPORTED if unsupported else _PENDING, answer

    def _retrieval(self, event: Event) -> _Retrieval:
        try:
            wanted = _identifier(event)
            if not (asked := wanted.literal.get(key := wanted.unique_key)):
                raise IdentifierError(f"{key} must be given, with no wildcard")
            matches = list(self._search().matches(wanted))
            if key == "PatientID" and len(matches) > len(asked):
                raise IdentifierError("that ID has several issuers; give IssuerOfPatientID")
        except (IdentifierError, BehindError) as error:
            return _Retrieval(refusal=_refusal(error, _RETRIEVE_BUSY))
        missing = sorted(set(asked) - {found[key] for found, _ in matches})
        lacking = missing if wanted.level == "IMAGE" else [""] * len(missing)
        return _Retrieval([each for _, members in matches for each in members], lacking)

    def _contexts(self, members: Sequence[Offered]) -> list[PresentationContext]:
        """One for each class as it is stored, and one to decode into."""
        offers: dict[tuple[str, ...], None] = {}
        for each in members:
            offers[each.row.sop_class, *PLAIN] = None
            with suppress(DaicError, OSError):
                envelope = Envelope.of(place_of(each, self._parts.archive))
                offers[envelope.sop_class, *PLAIN] = None
                offers[envelope.sop_class, envelope.syntax] = None
        contexts = [build_context(_VERIFICATION)]
        for sop_class, *syntaxes in sorted(offers, key=len, reverse=True):
            with suppress(ValueError):
                contexts.append(build_context(sop_class, syntaxes))
        return contexts[:MOST_CONTEXTS]

    def _send(
        self, retrieval: _Retrieval, event: Event, line: Association, service: str
    ) -> Iterator[Response]:
        who = _caller(event)
        if retrieval.refusal:
            log.warning("Refused a %s from %s: %s", service, who, retrieval.refusal.ErrorComment)
            yield retrieval.refusal, None
            return
        studies = sorted({each.row.study_uid for each in retrieval.members})
        log.info(
            "A %s from %s gets %s of %s, and %d that it asks for are not here",
            *(service, who, counted(len(retrieval.members), "instance")),
            *(", ".join(studies) or "no study", len(retrieval.lacking)),
        )
        # pynetdicom counts a data set that it cannot send as a failed sub-operation.
        yield from ((_PENDING, _unsendable(each)) for each in retrieval.lacking)
        taken = {(e.abstract_syntax, e.transfer_syntax[0]) for e in line.accepted_contexts}
        began, idle, series = time.monotonic(), event.assoc.network_timeout or 0, None
        with closing(self._parts.archive.originals()) as originals:
            for each in retrieval.members:
                if series != (series := each.series):
                    originals.close()
                if event.is_cancelled:
                    yield _CANCELLED, None
                    return
                try:
                    dataset = self._dataset(each, originals, taken)
                except (DaicError, OSError) as error:
                    log.error("%s cannot be sent to %s: %s", each.uid, who, error)
                    dataset = _unsendable(each.uid)
                # The caller of a C-MOVE is rightly silent while it waits.
                event.assoc.network_timeout = idle + time.monotonic() - began
                yield _PENDING, dataset

    def _dataset(self, each: Offered, originals: Originals, taken: set[Any]) -> Dataset:
        envelope = Envelope.of(file_of(each, self._parts.archive, self._parts.ledger, originals))
        syntaxes = [envelope.syntax, *PLAIN]
        if each.row.restore_codec and envelope.syntax == uid.JPEGLSLossless:
            syntaxes.append(syntaxes.pop(0))  # It was the node's choice, and not all can read it.
        if not (syntax := next((e for e in syntaxes if (envelope.sop_class, e) in taken), None)):
            raise GoneError("the receiver takes its SOP class in no syntax on offer")
        with self._decoder.as_syntax(envelope, syntax) as file, parsing():
            return pydicom.dcmread(file)


def _identifier(event: Event) -> Identifier:
    is_patient_root = event.context.abstract_syntax.startswith(f"{_PATIENT_ROOT}.")
    try:
        with parsing():
            dataset = event.identifier
    except DaicError:
        raise IdentifierError("the identifier cannot be read") from None
    return Identifier(dataset, patient_root=is_patient_root)


def _element(keyword: str, text: str) -> DataElement:
    """A value that the sender got wrong is given back as it was, or else as empty."""
    vr = dictionary_VR(keyword)
    try:
        value = int(text) if vr == "US" and text else text or None
        return DataElement(keyword, vr, value, validation_mode=config.IGNORE)
    except (ValueError, OverflowError):
        return DataElement(keyword, vr, None)


def _count(retrieval: _Retrieval) -> int:
    return len(retrieval.members) + len(retrieval.lacking) or 1


def _refusal(error: Exception, busy: int) -> Dataset:
    status = busy if isinstance(error, BehindError) else _BAD_IDENTIFIER
    return new_item(Status=status, ErrorComment=str(error)[:64])


def _unsendable(instance: str) -> Dataset:
    return new_item(SOPInstanceUID=instance) if instance else new_item(Modality="")


def _caller(event: Event) -> str:
    return f"{event.assoc.requestor.ae_title} at {event.assoc.requestor.address}"
