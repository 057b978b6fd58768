"""A PACS through DIMSE: C-STORE, and Study Root C-FIND with C-GET or C-MOVE (PS3.4 C.4)."""

import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydicom import Dataset, uid
from pynetdicom import AllStoragePresentationContexts, build_context, build_role, evt
from pynetdicom.association import Association
from pynetdicom.events import Event

from daic.dicom.derivation import new_item
from daic.dicom.syntaxes import XL_SYNTAXES
from daic.dicom.values import number, text, texts
from daic_service.files.envelope import Decoder, Envelope
from daic_service.net.addresses import Caller, Peer
from daic_service.net.association import MOST_CONTEXTS, application_entity, associate
from daic_service.net.errors import RefusedError, UnreachableError, UnsupportedError
from daic_service.net.http_server import cannot_listen
from daic_service.net.patches import tune
from daic_service.net.reception import Reception
from daic_service.pacs.interface import Instance, Pace, Pacs
from daic_service.pacs.query import CutShortError, Found, Query, day_of
from daic_service.pacs.storage_scu import StorageScu

_FIND, _MOVE, _GET = (f"1.2.840.10008.5.1.4.1.2.2.{n}" for n in (1, 2, 3))
_PENDING, _UNKNOWN_DESTINATION = (0xFF00, 0xFF01), 0xA801
#: Orthanc cancels at its limit. Others are out of resources, or unable to process.
_CUT_SHORT = (0xFE, 0xA7)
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
        self._storage = StorageScu(peer, caller, decoder)
        #: The classes that each modality's series have turned out to need.
        self._learnt: dict[str, Sequence[str]] = defaultdict(tuple)

    def find(self, query: Query) -> Iterator[Found]:
        wanted = (
            "StudyInstanceUID",
            "StudyDate",
            "ModalitiesInStudy",
            "NumberOfStudyRelatedInstances",
        )
        for match in self._matches("STUDY", dict.fromkeys(wanted, "") | query.keys):
            day, count = day_of(text(match, wanted[1])), int(number(match, wanted[3]) or 0)
            modalities = tuple(filter(None, texts(match, wanted[2])))
            yield Found(text(match, wanted[0]), day, count or None, modalities or None)

    def look(self, study: str) -> Found | None:
        if not (parts := list(self.find(Query(uid=study)))):
            return None
        count = sum(each.count or 0 for each in parts)
        modalities = {name for each in parts for name in each.modalities or ()}
        if not (count and modalities):
            series = self._series(study)
            modalities = set(series.values())
            count = count or sum(len(self._instances(study, each)) for each in series)
        return replace(parts[0], count=count, modalities=tuple(sorted(modalities)))

    def instances(self, study: str) -> list[Instance]:
        return [each for series in self._series(study) for each in self.locate(study, series, "")]

    def locate(self, study: str, series: str, uid: str) -> list[Instance]:
        keys = {"StudyInstanceUID": study, "SeriesInstanceUID": series, "SOPInstanceUID": uid}
        try:
            found = list(self._matches("IMAGE", keys | {"SOPClassUID": ""}))
        except CutShortError:
            raise RefusedError(f"{self._peer} lists only some instances; raise its limit") from None
        return [
            Instance(study, series, text(e, "SOPInstanceUID"), sop_class=text(e, "SOPClassUID"))
            for e in found
            if uid in ("", text(e, "SOPInstanceUID"))
        ]

    def fetch(self, study: str, folder: Path, pace: Pace) -> dict[Path, Instance]:
        dock = _Folder(folder, folder)
        if self._listen:
            with _moving, self._listening(self._listen, dock, pace):
                self._move(study)
            return {}
        for series, modality in self._series(study).items():
            listed = self._instances(study, series)
            keys = {"StudyInstanceUID": study, "SeriesInstanceUID": series}
            self._get_all(
                new_item(QueryRetrieveLevel="SERIES", **keys), listed, modality, dock, pace
            )
        return {}

    def download(self, instance: Instance, folder: Path) -> Path | None:
        if not (found := self.locate(instance.study, instance.series, instance.uid)):
            return None
        identifier = new_item(
            QueryRetrieveLevel="IMAGE",
            StudyInstanceUID=instance.study,
            SeriesInstanceUID=instance.series,
            SOPInstanceUID=instance.uid,
        )
        with tempfile.TemporaryDirectory(dir=folder) as name:
            dock = _Folder(Path(name), Path(name))
            self._get_all(identifier, [found[0].sop_class], "", dock, lambda _: None)
            file = max(dock.incoming.iterdir())
            return file.replace(folder / file.name)

    def store(
        self, envelope: Envelope, upcoming: Sequence[Envelope] = (), *, plain: bool = False
    ) -> None:
        try:
            self._storage.send(envelope, upcoming, plain=plain)
        finally:
            self.offers_commitment = self._storage.offers_commitment

    def close(self) -> None:
        self._storage.close()

    def _matches(self, level: str, keys: dict[str, str]) -> Iterator[Dataset]:
        identifier, count = new_item(QueryRetrieveLevel=level, **keys), 0
        with self._association(_FIND, "C-FIND") as line:
            for status, match in line.send_c_find(identifier, _FIND):
                if (code := self._code(status)) in _PENDING and match is not None:
                    count += 1
                    yield match
                elif code >> 8 in _CUT_SHORT or (code and count):
                    raise CutShortError
                elif code:
                    raise RefusedError(f"{self._peer} refused the query with status {code:04X}")

    def _series(self, study: str) -> dict[str, str]:
        keys = {"StudyInstanceUID": study, "SeriesInstanceUID": "", "Modality": ""}
        try:
            found = list(self._matches("SERIES", keys))
        except CutShortError:
            fix = "raise its limit on results, or use --move-to"
            raise RefusedError(f"{self._peer} lists only some of its series; {fix}") from None
        return {text(each, "SeriesInstanceUID"): text(each, "Modality") for each in found}

    def _instances(self, study: str, series: str) -> list[str]:
        """Each one's class, where the server says. A retrieval has a count of its own to check."""
        keys = {"StudyInstanceUID": study, "SeriesInstanceUID": series}
        classes: list[str] = []
        with suppress(CutShortError):
            for each in self._matches("IMAGE", keys | {"SOPInstanceUID": "", "SOPClassUID": ""}):
                classes.append(text(each, "SOPClassUID"))
        return classes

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
        total = 0
        with (
            _receiving(dock, pace, got) as handlers,
            self._association(
                _GET, "C-GET; try --move-to", contexts, ext_neg=roles, evt_handlers=handlers
            ) as line,
        ):
            for status, _ in line.send_c_get(identifier, _GET):
                self._code(status)
                kinds = ("Remaining", "Completed", "Failed", "Warning")
                total = max(total, sum(status.get(f"NumberOf{k}Suboperations") or 0 for k in kinds))
        return total

    def _move(self, study: str) -> None:
        identifier, title = (
            new_item(QueryRetrieveLevel="STUDY", StudyInstanceUID=study),
            self._caller.title,
        )
        with self._association(_MOVE, "C-MOVE") as line:
            line.dimse_timeout = 30 * self._caller.patience  # It need not report until it is done.
            code = [self._code(status) for status, _ in line.send_c_move(identifier, title, _MOVE)][
                -1
            ]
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
            try:
                server = entity.start_server(address, False, evt_handlers=handlers)
            except OSError as error:
                raise cannot_listen(*address, error) from None
            assert server
            try:
                yield
            finally:
                server.shutdown()

    @contextmanager
    def _association(
        self, service: str, name: str, more: Sequence[Any] = (), **options: Any
    ) -> Iterator[Association]:
        contexts = [
            build_context(service, [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian]),
            *more,
        ]
        line = associate(self._peer, self._caller, contexts, **options)
        try:
            if all(each.abstract_syntax != service for each in line.accepted_contexts):
                raise UnsupportedError(f"{self._peer} does not offer Study Root {name}")
            yield line
        except BaseException:
            line.abort()
            raise
        line.release()

    def _aborts_every_query(self) -> bool:
        """Orthanc does that to a title that may not query. A passing fault would spare this one."""
        began, query = (
            time.monotonic(),
            new_item(QueryRetrieveLevel="STUDY", StudyInstanceUID="1.2"),
        )
        with self._association(_FIND, "C-FIND") as line:
            answered = [status for status, _ in line.send_c_find(query, _FIND) if status]
        return not answered and time.monotonic() - began < self._caller.patience / 2

    def _code(self, status: Dataset) -> int:
        if "Status" not in status:
            allowed = f"check that it lets {self._caller.title} query and retrieve"
            kind = UnsupportedError if self._aborts_every_query() else UnreachableError
            raise kind(f"{self._peer} broke off without an answer; {allowed}")
        return int(status.Status)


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
