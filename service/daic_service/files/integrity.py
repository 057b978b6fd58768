"""Reads files and packs back, to see whether they still have their checksums."""

import errno
import hashlib
import os
import secrets
import time
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from daic.errors import ImageError
from daic.packs.manifest import PackError
from daic.packs.places import Place, place_of
from daic.packs.reader import Pack
from daic.packs.s3 import FrozenError, StoreError
from daic.runtime.files import copy_into, new_file
from daic_service.files.envelope import Envelope
from daic_service.files.findings import Fault

_CHUNK, _REMEMBERED_SECONDS = 1 << 18, 1
#: From here on a ZIP's two headers for one member may rightly differ (APPNOTE 4.5.3).
_ZIP64_BYTES = 1 << 30


@dataclass(frozen=True)
class PackContent:
    #: The checksums of the files that it lists, and of those among them that do not unpack.
    listed: frozenset[str] = frozenset()
    damaged: frozenset[str] = frozenset()
    is_sound: bool = True


def read_pack(path: Place, thorough: bool) -> PackContent:
    try:
        with Pack(path) as pack:
            files = pack.manifest.files
            listed = frozenset(each.sha256 for each in files)
            if not thorough or (not any(pack.check()) and _headers_agree(path)):
                return PackContent(listed)
            lost = (each.sha256 for n, each in enumerate(files) if not pack.can_unpack(n))
            return PackContent(listed, frozenset(lost), is_sound=False)
    except PermissionError:
        raise
    except (OSError, PackError):
        return PackContent()


class Reader:
    """Says which files are in the sample. Each reader draws another one."""

    def __init__(
        self, percent: float = 0, read: Callable[[Place, bool], PackContent] = read_pack
    ) -> None:
        self.percent, self._salt = percent, secrets.token_bytes(16)
        self._read = lru_cache(16)(lambda path, _: read(path, self.takes(str(path))))
        self._asked: dict[Place, tuple[float, PackContent | Fault | None]] = {}

    def takes(self, name: str) -> bool:
        if self.percent in (0, 100):
            return bool(self.percent)
        digest = hashlib.blake2b(os.fsencode(name), digest_size=4, salt=self._salt).digest()
        return int.from_bytes(digest) < self.percent / 100 * (1 << 32)

    def pack_fault(self, pack: str, sha256: str | None) -> Fault | None:
        """Object storage is asked about a pack once in a while, and not for each of its files."""
        path = place_of(pack)
        content = self._content(path) if isinstance(path, Path) else self._lately(path)
        if not isinstance(content, PackContent):
            return content
        if sha256 not in content.listed:
            return Fault.PACK_MISSING
        if sha256 in content.damaged:
            return Fault.PACK_DAMAGED
        if content.is_sound or content.damaged:
            return None
        return Fault.PACK_INDEX_DAMAGED

    def _lately(self, path: Place) -> PackContent | Fault | None:
        if path not in self._asked or time.monotonic() > self._asked[path][0]:
            content = self._content(path)
            self._asked = dict([*self._asked.items()][-15:])
            self._asked[path] = time.monotonic() + _REMEMBERED_SECONDS, content
        return self._asked[path][1]

    def _content(self, path: Place) -> PackContent | Fault | None:
        """None for a pack that is there, cannot be read now, and is not in the sample."""
        try:
            return self._read(path, path.stat().st_ctime_ns)
        except (FileNotFoundError, NotADirectoryError):
            return Fault.PACK_MISSING
        except FrozenError:
            return Fault.PACK_FROZEN if self.takes(str(path)) else None
        except StoreError:
            return Fault.PACK_UNKNOWN


def has_checksum(path: Path | str, sha256: str | None) -> bool:
    """A sector that cannot be read is damage. A file that may not be read is an error."""
    digest = hashlib.sha256()
    try:
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123 - it runs for every file
            while data := file.read(_CHUNK):
                digest.update(data)
    except OSError as error:
        if error.errno in (errno.EIO, errno.EBADMSG, errno.ENOENT, errno.EISDIR, errno.ENOTDIR):
            return False
        raise
    return digest.hexdigest() == sha256


def has_data_set(path: Path, digest: str | None) -> bool:
    """`digest` is as `Envelope.digest` gives it."""
    with suppress(ImageError, FileNotFoundError):
        return Envelope.of(path).digest() == digest
    return False


def same_bytes_from(copy: Path, damaged: Path, sha256: str | None, scratch: Path) -> Path | None:
    """A new file with that checksum, if the copy can give one.

    A PACS writes file meta information of its own, so the damaged file's is tried too.
    """
    if has_checksum(copy, sha256):
        return copy_into(scratch, copy)
    try:
        with damaged.open("rb") as old:
            head = old.read(Envelope.of(damaged).start)
        start = Envelope.of(copy).start
    except (OSError, ImageError):
        return None
    with copy.open("rb") as source, new_file(scratch) as file:
        source.seek(start)
        file.write(head)
        file.writelines(iter(lambda: source.read(_CHUNK), b""))
    if has_checksum(made := Path(file.name), sha256):
        return made
    made.unlink()
    return None


def _headers_agree(path: Place) -> bool:
    """Unpacking reads past most of the header before each member. The directory repeats it."""
    if path.stat().st_size > _ZIP64_BYTES:
        return True
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as pack:
            for each in (e for e in pack.infolist() if e.file_size < _ZIP64_BYTES):
                file.seek(each.header_offset)
                if file.read(len(header := each.FileHeader())) != header:
                    return False
    except (zipfile.BadZipFile, zlib.error, ValueError, NotImplementedError):
        return False
    return True
