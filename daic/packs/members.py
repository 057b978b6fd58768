"""The members of a ZIP, even of one whose directory at the end has been lost."""

import mmap
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

from daic.packs.places import Place

_LOCAL = struct.Struct("<4s4xH4xIIIHH")
_SIGNATURE, _ZIP64 = b"PK\3\4", 0xFFFFFFFF


class Members:
    def __init__(self, path: Place) -> None:
        self._path, self._zip = path, None
        self._file: IO[bytes] = path.open("rb")
        self._found: dict[str, tuple[zipfile.ZipInfo, int]] | None = None
        #: True once a member had to be searched for.
        self.salvaged = False
        with suppress(zipfile.BadZipFile, NotImplementedError, ValueError, struct.error):
            self._zip = zipfile.ZipFile(self._file)

    def close(self) -> None:
        self._file.close()

    def open(self, name: str) -> IO[bytes]:
        """Raises KeyError if there is no such member."""
        if self._zip:
            with suppress(KeyError, zipfile.BadZipFile, RuntimeError, OSError, ValueError):
                return self._zip.open(name)
        if self._found is None:
            self._found = {info.filename: (info, start) for info, start in self._scan()}
        (info, start), self.salvaged = self._found[name], True
        self._file.seek(start)
        return zipfile.ZipExtFile(self._file, "r", info)  # type: ignore[return-value]

    def _scan(self) -> Iterator[tuple[zipfile.ZipInfo, int]]:
        """By the header before each member (APPNOTE 4.3.7)."""
        if not self._path.stat().st_size:
            return
        with ExitStack() as stack:
            file = self._file
            if not isinstance(self._path, Path):
                file = stack.enter_context(tempfile.TemporaryFile())
                self._file.seek(0)
                shutil.copyfileobj(self._file, file)
                file.flush()
            data = stack.enter_context(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
            at = data.find(_SIGNATURE)
            while 0 <= at <= len(data) - _LOCAL.size:
                _, method, crc, packed, size, name, extra = _LOCAL.unpack_from(data, at)
                end = at + _LOCAL.size + name
                if size == _ZIP64 and end + 20 <= len(data):
                    size, packed = struct.unpack_from("<QQ", data, end + 4)
                info = zipfile.ZipInfo(data[at + _LOCAL.size : end].decode("latin-1"))
                info.compress_type, info.CRC, info.compress_size, info.file_size = (
                    method,
                    crc,
                    packed,
                    size,
                )
                yield info, end + extra
                follows = data[end + extra + packed : end + extra + packed + 2] == _SIGNATURE[:2]
                at = data.find(_SIGNATURE, end + extra + packed if follows else at + 1)
