"""Takes objects' bytes from the network to the disk."""

import io
import os
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, Protocol, cast

from pydicom import Dataset
from pynetdicom.association import Association
from pynetdicom.dimse_messages import DIMSEMessage
from pynetdicom.events import Event

from daic.dicom.derivation import element
from daic.dicom.writing import file_meta
from daic.runtime.files import publish
from daic_service.net.patches import receive_into

_CHECK_DISK_EVERY = 4 << 20
_LARGEST_MESSAGE = 16 << 20
_C_STORE = 0x0001
#: Given a whole object, it may refuse it with a status and a reason.
Screen = Callable[[Path], tuple[int, str] | None]


class Dock(Protocol):
    """An object is written in `scratch`, and moves to `incoming` once it is whole."""

    scratch: Path
    incoming: Path

    def has_room(self) -> bool: ...


class Reception:
    """The arrivals of one association."""

    def __init__(self, dock: Dock, most_bytes: float = float("inf")) -> None:
        self._dock, self._most_bytes = dock, most_bytes
        self._arrivals: dict[int, Arrival] = {}

    @property
    def is_busy(self) -> bool:
        return bool(self._arrivals)

    def on_pdu(self, event: Event) -> None:
        def arrival(message: DIMSEMessage) -> Arrival:
            return Arrival(
                self._dock,
                self._most_bytes,
                partial(self._meta, event.assoc, message),
                lambda: message.command_set.get("CommandField") == _C_STORE,
            )

        receive_into(event, arrival)

    def on_store(self, event: Event, screen: Screen = lambda _: None) -> Dataset:
        request: Any = event.request
        refusal = request.DataSet.commit(screen)
        self._arrivals.pop(id(request.DataSet), None)
        status = Dataset()
        status.Status = request.DataSet.failure if refusal else 0x0000
        if refusal:
            status.ErrorComment = refusal[:64]
        return status

    def close(self) -> None:
        for arrival in self._arrivals.values():
            arrival.discard()

    def _meta(self, association: Association, message: DIMSEMessage) -> bytes:
        """Called as an arrival opens its file."""
        self._arrivals[id(message.data_set)] = cast(Arrival, message.data_set)
        return _file_start(association, message)


class Arrival(io.BytesIO):
    """Stands in for the buffer that pynetdicom fills, and writes to a file instead.

    pynetdicom's own temporary files have no size limit, and a full disk under them ends the
    association with no status. Here the rest is read and dropped, so that A700 can be sent.
    """

    def __init__(
        self,
        archive: Dock,
        most_bytes: float,
        meta: Callable[[], bytes],
        is_object: Callable[[], bool],
    ) -> None:
        """The data sets of other messages stay in memory."""
        super().__init__()
        self._is_object = cache(is_object)
        self._archive, self._most_bytes, self._meta = archive, most_bytes, meta
        self._path = archive.scratch / f"{uuid.uuid4().hex}.part"
        self._file: IO[bytes] | None = None
        self.size = self._next_check = 0
        self._refusal: str | None = None
        #: The status that goes with a refusal.
        self.failure = 0xA700

    def write(self, data: Any) -> int:
        self.size += len(data)
        if self._refusal:
            return len(data)
        if not self._is_object():
            if self.size > _LARGEST_MESSAGE:
                self._refusal = "too large"
                self.truncate(0)
                return len(data)
            return super().write(data)
        try:
            if self.size > self._most_bytes:
                self._refuse("the object is larger than this node's limit")
            elif self.size > self._next_check and not self._has_room():
                self._refuse("the archive's disk is nearly full")
            else:
                self._open().write(data)
        except OSError as error:
            self._refuse(error.strerror or "the disk failed")
        return len(data)

    def commit(self, screen: Screen) -> str | None:
        """None once the object is safe on disk. Otherwise why it was refused."""
        if self._refusal:
            return self._refusal
        try:
            with self._open() as file:
                file.flush()
                os.fsync(file.fileno())
            if refused := screen(self._path):
                self.failure = refused[0]
                self._refuse(refused[1])
                return self._refusal
            publish(self._path, self._archive.incoming / f"{time.time_ns():020}-{self._path.stem}")
        except OSError as error:
            self._refuse(error.strerror or "the disk failed")
        return self._refusal

    def discard(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
            with suppress(OSError):
                self._path.unlink()

    def _has_room(self) -> bool:
        self._next_check = self.size + _CHECK_DISK_EVERY
        return self._archive.has_room()

    def _open(self) -> IO[bytes]:
        if self._file is None:
            meta = self._meta()
            self._file = self._path.open("xb")
            self._file.write(meta)
        return self._file

    def _refuse(self, why: str) -> None:
        self._refusal = why
        self.discard()


def _file_start(association: Association, message: DIMSEMessage) -> bytes:
    contexts = {each.context_id: each for each in association.accepted_contexts}
    sop_class = message.command_set.get("AffectedSOPClassUID")
    if message.context_id not in contexts or not sop_class:
        raise OSError(0, "the request is malformed")
    meta = Dataset()
    meta.add(element("SendingApplicationEntityTitle", association.remote["ae_title"]))
    instance = message.command_set.get("AffectedSOPInstanceUID", "")
    return file_meta(meta, sop_class, instance, contexts[message.context_id].transfer_syntax[0])
