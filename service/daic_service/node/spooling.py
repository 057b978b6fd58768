"""Takes one object's bytes from the network to the disk."""

import io
import os
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import IO, Any

from daic.runtime.files import publish
from daic_service.node.archive import Archive

_CHECK_DISK_EVERY = 4 << 20
_LARGEST_MESSAGE = 16 << 20


class Arrival(io.BytesIO):
    """Stands in for the buffer that pynetdicom fills, and writes to a file instead.

    pynetdicom's own temporary files have no size limit, and a full disk under them ends the
    association with no status. Here the rest is read and dropped, so that A700 can be sent.
    """

    def __init__(
        self,
        archive: Archive,
        most_bytes: float,
        meta: Callable[[], bytes],
        is_object: Callable[[], bool],
    ) -> None:
        """The other messages, those of Storage Commitment, stay in memory."""
        super().__init__()
        self._is_object = cache(is_object)
        self._archive, self._most_bytes, self._meta = archive, most_bytes, meta
        self._path = archive.scratch / f"{uuid.uuid4().hex}.part"
        self._file: IO[bytes] | None = None
        self._size = self._next_check = 0
        self._refusal: str | None = None

    def write(self, data: Any) -> int:
        if self._refusal:
            return len(data)
        self._size += len(data)
        if not self._is_object():
            if self._size > _LARGEST_MESSAGE:
                self._refusal = "too large"
                self.truncate(0)
                return len(data)
            return super().write(data)
        try:
            if self._size > self._most_bytes:
                self._refuse("the object is larger than this node's limit")
            elif self._size > self._next_check and not self._has_room():
                self._refuse("the archive's disk is nearly full")
            else:
                self._open().write(data)
        except OSError as error:
            self._refuse(error.strerror or "the disk failed")
        return len(data)

    def commit(self) -> str | None:
        """None once the object is safe on disk. Otherwise why it was refused."""
        if self._refusal:
            return self._refusal
        try:
            with self._open() as file:
                file.flush()
                os.fsync(file.fileno())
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
        self._next_check = self._size + _CHECK_DISK_EVERY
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
