"""The Query/Retrieve SCP: answers C-FIND itself, and starts each retrieval."""

from collections.abc import Iterator

from pydicom import Dataset, config
from pydicom.datadict import dictionary_VR
from pydicom.dataelem import DataElement
from pynetdicom.events import Event

from daic.dicom.derivation import new_item
from daic.runtime.isolation import Workers
from daic_service.files.envelope import Decoder
from daic_service.node.context import Parts
from daic_service.node.log import log
from daic_service.node.query.catalog import Attributes
from daic_service.node.query.indexer import BehindError, Indexer
from daic_service.node.query.matching import IdentifierError
from daic_service.node.query.offer import Offered
from daic_service.node.query.retrieval import Retrieval
from daic_service.node.query.search import PATIENT_ROOT, STUDY_ROOT, Identifier, Search

MODELS = frozenset(f"{root}.{n}" for root in (PATIENT_ROOT, STUDY_ROOT) for n in (1, 2, 3))
#: The service of each class that retrieves.
RETRIEVALS = {
    f"{root}.{n}": service
    for root in (PATIENT_ROOT, STUDY_ROOT)
    for n, service in ((2, "C-MOVE"), (3, "C-GET"))
}
_PENDING, _SOME_KEYS_UNSUPPORTED, _CANCELLED = 0xFF00, 0xFF01, 0xFE00
_BAD_IDENTIFIER, _BUSY = 0xA900, 0xA700
_OF_THE_MESSAGE = {"SpecificCharacterSet", "TimezoneOffsetFromUTC"}
_ALWAYS_RETURNED = {"QueryRetrieveLevel", "RetrieveAETitle", "InstanceAvailability"}

Response = tuple[int | Dataset, Dataset | None]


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
            wanted = Identifier.of(event)
            for found, members in self._search().matches(wanted):
                if event.is_cancelled:
                    outcome = ", and was cancelled"
                    yield _CANCELLED, None
                    return
                count += 1
                yield self._answer(wanted, found, members)
        except (IdentifierError, BehindError) as error:
            outcome = f", and was refused: {error}"
            status = _BUSY if isinstance(error, BehindError) else _BAD_IDENTIFIER
            yield new_item(Status=status, ErrorComment=str(error)[:64]), None
        finally:
            log.info("A C-FIND from %s had %d matches%s", _caller(event), count, outcome)

    def on_retrieve(self, event: Event) -> None:
        Retrieval(event, self._parts, self._decoder).run(self._search)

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
        keys = {*wanted.keys, *wanted.unique_keys, *_ALWAYS_RETURNED}
        values, answer = {key: found[key] for key in keys & found.keys()}, Dataset()
        if not (text := "".join(values.values())).isascii():
            latin = wanted.keys.get("SpecificCharacterSet") == ["ISO_IR 100"] and max(text) <= "ÿ"
            answer.SpecificCharacterSet = "ISO_IR 100" if latin else "ISO_IR 192"
        for key, value in values.items():
            answer.add(_element(key, value))
        unsupported = keys - found.keys() - _OF_THE_MESSAGE - {""}
        unsupported |= {e for e in values if "Related" in e and wanted.keys[e]}  # Never matched.
        return _SOME_KEYS_UNSUPPORTED if unsupported else _PENDING, answer


def _element(keyword: str, text: str) -> DataElement:
    """A value that the sender got wrong is given back as it was, or else as empty."""
    vr = dictionary_VR(keyword)
    try:
        value = int(text) if vr == "US" and text else text or None
        return DataElement(keyword, vr, value, validation_mode=config.IGNORE)
    except (ValueError, OverflowError):
        return DataElement(keyword, vr, None)


def _caller(event: Event) -> str:
    return f"{event.assoc.requestor.ae_title} at {event.assoc.requestor.address}"
