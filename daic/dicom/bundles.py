"""Tells by its content whether a file is an archive of DICOM files. Nothing is extracted."""

import bz2
import gzip
import io
import lzma
import os
import tarfile
import zipfile
from pathlib import Path
from typing import IO, cast

from daic.dicom.reading import starts_like_dicom

_START = 512
_ZIP = (b"PK\x03\x04", b"PK\x07\x08PK\x03\x04")
_COMPRESSED = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
#: 7-Zip, RAR and Zstandard, which the standard library cannot open.
_CLOSED = (b"7z\xbc\xaf\x27\x1c", b"Rar!\x1a\x07", b"\x28\xb5\x2f\xfd")
_MOST_BYTES, _MOST_AT_ONCE, _MOST_FILES, _DEEPEST = 1 << 28, 1 << 23, 20_000, 4


class _TooMuchError(Exception):
    pass


def holds_dicom(path: Path) -> bool:
    """True also for an archive that is damaged, encrypted or too large to look through."""
    try:
        if not path.is_file():  # Opening a pipe would wait for ever.
            return False
        with path.open("rb") as file:
            start = file.read(_START)
            if start[128:132] == b"DICM" or not _is_archive(start):
                return False
            try:
                return _Search().archive(file, start, 0)
            except Exception:  # noqa: BLE001 (each format fails in ways of its own)
                return True
    except OSError:
        return False


def _is_archive(start: bytes) -> bool:
    return start.startswith((*_ZIP, *_COMPRESSED, *_CLOSED)) or _is_tar(start)


def _is_tar(start: bytes) -> bool:
    try:
        tarfile.TarInfo.frombuf(start, "latin-1", "strict")
    except tarfile.HeaderError:
        return start[257:262] == b"ustar"
    return True


class _Search:
    """Gives up once it has read more than its allowance."""

    def __init__(self) -> None:
        self._bytes = self._files = 0

    def spend(self, count: int) -> None:
        self._bytes += count
        if self._bytes > _MOST_BYTES:
            raise _TooMuchError

    def archive(self, file: IO[bytes], start: bytes, depth: int, *, packed: bool = False) -> bool:
        if depth > _DEEPEST or start.startswith(_CLOSED):
            return True
        file.seek(0)
        file = cast(IO[bytes], _Metered(file, self, packed=packed))
        if _is_tar(start):
            return self._tar(file, depth)
        if start.startswith(_ZIP):
            return self._zip(file, depth)
        opener = next(each for magic, each in _COMPRESSED.items() if start.startswith(magic))
        with cast(IO[bytes], opener(file)) as inner:  # type: ignore[operator]
            if _is_tar(first := inner.read(_START)):
                return self.archive(inner, first, depth + 1, packed=True)
            inner.seek(0)
            return self._member(inner, depth)

    def _tar(self, file: IO[bytes], depth: int) -> bool:
        with tarfile.open(fileobj=file, mode="r:") as archive:
            for entry in archive:
                member = archive.extractfile(entry) if entry.isfile() else None
                if self._member(member or io.BytesIO(), depth):
                    return True
            # tarfile takes a damaged header for the end, where there are only zeros.
            return any(file.read(_START))

    def _zip(self, file: IO[bytes], depth: int) -> bool:
        with zipfile.ZipFile(file) as archive:
            for entry in archive.infolist():
                # zipfile does not limit what the other methods expand to.
                if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    return True
                with archive.open(entry) as member:
                    if self._member(member, depth):
                        return True
        return False

    def _member(self, file: IO[bytes], depth: int) -> bool:
        self._files += 1
        start = file.read(_START)
        if self._files > _MOST_FILES or starts_like_dicom(start):
            return True
        if not _is_archive(start):
            return False
        rest = file.read(_MOST_AT_ONCE)
        self.spend(len(rest))
        return len(rest) == _MOST_AT_ONCE or self.archive(
            io.BytesIO(start + rest), start, depth + 1
        )


class _Metered:
    """In a `packed` file, moving costs as much as decompressing what is passed."""

    def __init__(self, file: IO[bytes], search: _Search, *, packed: bool) -> None:
        self._file, self._search, self._packed = file, search, packed
        self.tell, self.seekable = file.tell, file.seekable

    def read(self, count: int = -1) -> bytes:
        data = self._file.read(count if 0 <= count <= _MOST_AT_ONCE else _MOST_AT_ONCE + 1)
        if len(data) > _MOST_AT_ONCE:
            raise _TooMuchError
        self._search.spend(len(data))
        return data

    def seek(self, position: int, whence: int = os.SEEK_SET) -> int:
        if self._packed:
            self._search.spend(position - self.tell() if position >= self.tell() else position)
        return self._file.seek(position, whence)
