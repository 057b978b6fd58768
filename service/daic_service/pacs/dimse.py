"""A PACS through DIMSE: C-STORE, and Study Root C-FIND with C-GET or C-MOVE (PS3.4 C.4)."""

import tempfile
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydicom import Dataset, uid
from pynetdicom import AllStoragePresentationContexts, build_context, build_role, evt
from pynetdicom.events import Event

from daic.dicom.derivation import new_item
from daic.dicom.syntaxes import XL_SYNTAXES
from daic.dicom.values import text
from daic_service.files.envelope import Decoder, Envelope
from daic_service.net.addresses import Caller, Peer
from daic_service.net.association import MOST_CONTEXTS, VERIFICATION, application_entity, associate
from daic_service.net.errors import RefusedError, UnreachableError
from daic_service.net.http_server import cannot_listen
from daic_service.net.negotiation import put_exact_first
from daic_service.net.patches import tune
from daic_service.net.reception import Reception
from daic_service.pacs.duplicates import holds_already
from daic_service.pacs.find_scu import LEVELS, UNIQUE_KEYS, FindScu
from daic_service.pacs.interface import Instance, Pace, Pacs
from daic_service.pacs.query import CutShortError, Found, Query
from daic_service.pacs.retrieval import Uids, retrieve_in_parts
from daic_service.pacs.statuses import StatusError
from daic_service.pacs.storage_scu import StorageScu

_MOVE, _GET = (f"1.2.840.10008.5.1.4.1.2.2.{n}" for n in (2, 3))
_OUT_OF_RESOURCES, _UNKNOWN_DESTINATION = 0xA701, 0xA801
#: Each has a context of its own, so that the server need convert nothing.
_SYNTAXES = (
    *(uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian, uid.ExplicitVRBigEndian),
    *(uid.DeflatedExplicitVRLittleEndian, uid.RLELossless, uid.JPEGLosslessSV1, uid.JPEGLossless),
    *(uid.JPEGLSLossless, uid.JPEG2000Lossless, uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL),
    *XL_SYNTAXES,
    *(uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless, uid.JPEG2000, uid.HTJ2K),
    *(uid.MPEG2MPML, uid.MPEG4HP41),
)
_CLASSES_AT_ONCE = (MOST_CONTEXTS - 1) // len(_SYNTAXES)
_COMMON = (
    *(uid.CTImageStorage, uid.MRImageStorage, uid.SecondaryCaptureImageStorage),
    *(uid.DigitalXRayImageStorageForPresentation, uid.ComputedRadiographyImageStorage),
    uid.KeyObjectSelectionDocumentStorage,
)
_ALL = tuple(str(each.abstract_syntax) for each in AllStoragePresentationContexts)
#: One port can serve one C-MOVE at a time.
_moving = threading.Lock()


@dataclass
class _Folder:
    scratch: Path
    incoming: Path

    def has_room(self) -> bool:
        return True


class Dimse(Pacs):
    reads_quickly = False

    def __init__(
        self, peer: Peer, caller: Caller, decoder: Decoder, listen: tuple[str, int] | None = None
    ) -> None:
        """With an address to listen on, it fetches studies by C-MOVE."""
        self._peer, self._caller, self._listen = peer, caller, listen
        self._storage, self.retry = StorageScu(peer, caller, decoder), caller.retry
        self._finder, self._decoder = FindScu(peer, caller), decoder
        #: The classes that each modality's series have turned out to need.
        self._learnt: dict[str, Sequence[str]] = defaultdict(tuple)

    def find(self, query: Query) -> Iterator[Found]:
        return self._finder.studies(query)

    def look(self, study: str) -> Found | None:
        parts = self.retry(lambda: [e for e in self.find(Query(uid=study)) if e.uid == study])
        if not parts:
            return None
        count = sum(each.count or 0 for each in parts)
        modalities = {name for each in parts for name in each.modalities or ()}
        if not (count and modalities):
            series = self._series(study)
            modalities = set(series.values())
            count = count or sum(len(self._finder.classes(study, each)) or 1 for each in series)
        return replace(parts[0], count=count, modalities=tuple(sorted(modalities)))

    def instances(self, study: str) -> list[Instance]:
        return [each for series in self._series(study) for each in self.locate(study, series, "")]

    def locate(self, study: str, series: str, uid: str) -> list[Instance]:
        return [
            Instance(study, series, text(e, "SOPInstanceUID"), sop_class=text(e, "SOPClassUID"))
            for e in self._finder.below((study, series, uid), "SOPClassUID")
        ]

    def fetch(self, study: str, folder: Path, pace: Pace) -> dict[Path, Instance]:
        modalities: dict[str, str] = {}

        def parts_of(uids: Uids) -> list[str]:
            if len(uids) > 1:
                return [each.uid for each in self.locate(study, uids[1], "")]
            modalities.update(modalities or self._series(study))
            return list(modalities)

        def get(uids: Uids, into: Path, attempts: int | None) -> bool:
            if not self._listen and len(uids) == 1:
                with suppress(CutShortError):
                    parts_of(uids)
                    return False  # A C-GET has room for few classes, and a series has few.
            modality = modalities[uids[1]] if uids[1:] else ""
            self.retry(lambda: self._retrieve(uids, modality, into, pace, self._listen), attempts)
            return True

        retrieve_in_parts((study,), folder, get, parts_of)
        return {}

    def download(self, instance: Instance, folder: Path) -> Path | None:
        uids = instance.study, instance.series, instance.uid
        if not self.locate(*uids):
            return None
        with tempfile.TemporaryDirectory(dir=folder) as name:
            self.retry(lambda: self._retrieve(uids, "", Path(name), lambda _: None, None))
            if file := max(Path(name).iterdir(), default=None):
                return file.replace(folder / file.name)
        if self.locate(*uids):
            raise RefusedError(f"{self._peer} lists {instance.uid}, and cannot send it")
        return None

    def store(
        self, envelope: Envelope, upcoming: Sequence[Envelope] = (), *, plain: bool = False
    ) -> None:
        is_first = True

        def attempt() -> None:
            nonlocal is_first
            try:
                self._storage.send(envelope, upcoming, plain=plain)
            except StatusError:
                looks, is_first = is_first, False
                if not (looks and holds_already(self, self._decoder, envelope)):
                    raise

        try:
            self.retry(attempt)
        finally:
            self.offers_commitment = self._storage.offers_commitment

    def ping(self) -> None:
        contexts = [build_context(VERIFICATION)]
        self.retry(lambda: associate(self._peer, self._caller, contexts).release())

    def close(self) -> None:
        self._storage.close()

    def _retrieve(
        self, uids: Uids, modality: str, folder: Path, pace: Pace, listen: tuple[str, int] | None
    ) -> None:
        for each in list(folder.iterdir()):  # An earlier attempt left it.
            each.unlink()
        dock, keys = _Folder(folder, folder), dict(zip(UNIQUE_KEYS, uids, strict=False))
        identifier = new_item(QueryRetrieveLevel=LEVELS[len(uids) - 1], **keys)
        if listen:
            with _moving, self._listening(listen, dock, pace):
                self._move(identifier)
        else:
            listed = self._finder.classes(*uids) if uids[1:] else []
            self._get_all(identifier, listed, modality, dock, pace)

    def _series(self, study: str) -> dict[str, str]:
        found = self._finder.below((study, ""), "Modality")
        return {text(each, "SeriesInstanceUID"): text(each, "Modality") for each in found}

    def _get_all(
        self, identifier: Dataset, listed: Sequence[str], modality: str, dock: _Folder, pace: Pace
    ) -> None:
        """C-GET must name the classes beforehand. Where they are unknown, it tries them in turn."""
        guesses = (*listed, *self._learnt[modality], *_COMMON, *_ALL)
        classes = list(dict.fromkeys(each for each in guesses if uid.UID(each).is_valid))
        got, total = list[str](), len(listed)
        for first in range(0, len(classes), _CLASSES_AT_ONCE):
            batch = classes[first : first + _CLASSES_AT_ONCE]
            total = max(total, self._get(identifier, batch, dock, pace, got))
            if len(got) >= total:
                self._learnt[modality] = tuple(dict.fromkeys((*got, *self._learnt[modality])))
                return
        raise RefusedError(
            f"{self._peer} sent {len(got)} of a series' {total} objects; try --move-to"
        )

    def _get(
        self, identifier: Dataset, classes: Sequence[str], dock: _Folder, pace: Pace, got: list[str]
    ) -> int:
        """How many the server says that there are."""
        contexts = [build_context(each, syntax) for each in classes for syntax in _SYNTAXES]
        roles = [build_role(each, scp_role=True) for each in classes]
        total = code = 0
        with (
            _receiving(dock, pace, got) as handlers,
            self._finder.association(
                _GET, "C-GET; try --move-to", contexts, ext_neg=roles, evt_handlers=handlers
            ) as line,
        ):
            for status, _ in line.send_c_get(identifier, _GET):
                code = self._finder.code(status)
                kinds = ("Remaining", "Completed", "Failed", "Warning")
                total = max(total, sum(status.get(f"NumberOf{k}Suboperations") or 0 for k in kinds))
        if code and not total:  # Where there is a total, the caller counts what came.
            said = f"{self._peer} refused the C-GET with status {code:04X}; try --move-to"
            raise RefusedError(said, passing=code == _OUT_OF_RESOURCES)
        return total

    def _move(self, identifier: Dataset) -> None:
        title = self._caller.title
        with self._finder.association(_MOVE, "C-MOVE") as line:
            line.dimse_timeout = 30 * self._caller.patience  # It need not report until it is done.
            *_, code = (self._finder.code(e) for e, _ in line.send_c_move(identifier, title, _MOVE))
        hint = f"it must know {title}, with the host and port of --move-to"
        if code == _UNKNOWN_DESTINATION:
            raise UnreachableError(f"{self._peer} does not know where to send; {hint}")
        if code:
            raise RefusedError(f"{self._peer} did not send all of it (status {code:04X}); {hint}")

    @contextmanager
    def _listening(self, address: tuple[str, int], dock: _Folder, pace: Pace) -> Iterator[None]:
        entity = application_entity(self._caller.title)
        entity.add_supported_context(uid.CTImageStorage)  # It takes any class, but must list one.
        entity.require_called_aet, patience = True, self._caller.patience
        with _receiving(dock, pace, []) as handlers:
            handlers.append((evt.EVT_CONN_OPEN, lambda event: tune(event.assoc, patience)))
            handlers.append((evt.EVT_REQUESTED, _choose_syntaxes))
            try:
                server = entity.start_server(address, False, evt_handlers=handlers)
            except OSError as error:
                raise cannot_listen(*address, error) from None
            assert server
            try:
                yield
            finally:
                server.shutdown()


def _choose_syntaxes(event: Event) -> None:
    request: Any = event.assoc.requestor.primitive
    put_exact_first(request.presentation_context_definition_list)


@contextmanager
def _receiving(dock: _Folder, pace: Pace, got: list[str]) -> Iterator[list[Any]]:
    """pynetdicom swallows what a handler raises, so that is kept and raised at the end."""
    errors: list[BaseException] = []

    def on_store(event: Event) -> Dataset:
        request: Any = event.request
        if (status := reception.on_store(event)).Status:
            errors.append(OSError(0, status.ErrorComment, str(dock.incoming)))
            return status
        got.append(str(request.AffectedSOPClassUID))
        try:
            pace(request.DataSet.size)
        except InterruptedError as error:
            errors.append(error)
            event.assoc.abort()
        return status

    with closing(Reception(dock)) as reception:
        try:
            yield [(evt.EVT_PDU_RECV, reception.on_pdu), (evt.EVT_C_STORE, on_store)]
        finally:
            if errors:
                raise errors[0]
