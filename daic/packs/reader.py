"""Gives back the files in a pack. Damage costs only the slab, or the file, that it is in."""

import hashlib
import io
import json
import lzma
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Self

from pydantic import ValidationError

from daic.errors import ImageError
from daic.packs import planes
from daic.packs.lifting import Volume
from daic.packs.manifest import (
    FORMAT,
    NAMES,
    SLAB_HEADER_BYTES,
    File,
    Manifest,
    PackError,
    members_of,
)
from daic.packs.members import Members
from daic.packs.places import Place
from daic.pipeline.members import survey
from daic.runtime.files import checksum, make_folder, new_file, publish_new, real
from daic.runtime.formats import upgraded

_CHUNK, _LARGEST_MEMBER = 1 << 20, 1 << 29
_DAMAGE = (
    *(LookupError, ValueError, RuntimeError, EOFError, ImageError),
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
)


def dumps(manifest: Manifest) -> bytes:
    """In ASCII, which keeps a file name that is not valid UTF-8."""
    return json.dumps(manifest.model_dump(exclude_none=True), separators=(",", ":")).encode()


class Pack:
    def __init__(self, path: Place) -> None:
        self.path, self._members = path, Members(path)
        self._slab: tuple[int, tuple[bytes, Volume] | None] = -1, None
        self._headers: tuple[int, bytes] = -1, b""
        self._copies = 0
        try:
            self.manifest = self._read_manifest()
        except BaseException:
            self._members.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._members.close()

    def check(self) -> Iterator[str]:
        """Decodes everything, and says what is wrong."""
        for number, file in enumerate(self.manifest.files):
            try:
                for _ in self._content(number):
                    pass
            except PackError as error:
                yield f"{file.path}: {error}"
        if self._copies < len(NAMES) or self._members.salvaged:
            yield "its manifest or its directory is damaged; unpack it, and pack it again"

    def can_unpack(self, number: int) -> bool:
        with suppress(PackError):
            for _ in self._content(number):
                pass
            return True
        return False

    def instance_of(self, number: int) -> str:
        """A file's SOP Instance UID. It is read from the file if the manifest does not have it."""
        file, start = self.manifest.files[number], b""
        if file.instance is not None:
            return file.instance
        with suppress(*_DAMAGE):
            if not (where := file.pixels):
                start = next(self._stored(number), b"")
            else:
                if self._headers[0] != where.slab:
                    self._headers = (
                        where.slab,
                        _inflated(self._read(members_of(where.slab, "", 0)[0])),
                    )
                start = self._headers[1][where.at : where.at + where.head]
        return survey(io.BytesIO(start)).uid

    @cached_property
    def _mode(self) -> int:
        return self.path.stat().st_mode & 0o666 | 0o600

    def extract(self, number: int, folder: Path) -> Path:
        """Under its own path. It never takes the place of a different file."""
        file = self.manifest.files[number]
        target = folder / file.path
        if not real(target).is_relative_to(real(folder)):
            raise PackError("a link in the output folder leads out of it; remove the link")
        if not target.exists():
            make_folder(target.parent)
            with new_file(target.parent, self._mode) as output:
                output.writelines(self._content(number))
            if file.mtime_ns is not None:
                with suppress(OSError):  # Some shares let only their owner set a time.
                    os.utime(output.name, ns=(file.mtime_ns, file.mtime_ns))
            with suppress(FileExistsError):  # On some shares, another worker's `IM1` is `im1`.
                publish_new(Path(output.name), target)
                return target
            Path(output.name).unlink(missing_ok=True)
        if target.is_file() and checksum(target) == file.sha256:
            return target
        raise PackError(f"a different file is already at {target}; unpack elsewhere")

    def _content(self, number: int) -> Iterator[bytes]:
        file, digest, size = self.manifest.files[number], hashlib.sha256(), 0
        with _reading("it is damaged"):
            for data in self._coded(file) if file.pixels else self._stored(number):
                if (size := size + len(data)) > file.size:
                    break
                digest.update(data)
                yield data
        if (size, digest.hexdigest()) != (file.size, file.sha256):
            raise PackError("it does not have its checksum")

    def _stored(self, number: int) -> Iterator[bytes]:
        with self._members.open(f"files/{number}") as member:
            yield from iter(lambda: member.read(_CHUNK), b"")

    def _coded(self, file: File) -> Iterator[bytes]:
        where = file.pixels
        assert where
        around = self._decoded(where.slab)[0][where.at : where.at + where.head + where.tail]
        yield around[: where.head]
        number, first, left = where.slab, where.first, where.frames
        while left:
            frames = self._decoded(number)[1][first : first + left]
            yield frames.astype(self.manifest.slabs[number].sample).tobytes()
            number, first, left = number + 1, 0, left - len(frames)
        yield around[where.head :]

    def _decoded(self, number: int) -> tuple[bytes, Volume]:
        why = f"slab {number} is damaged"
        if self._slab[0] != number:
            self._slab = number, None
            with _reading(why):
                self._slab = number, self._decode(number)
        if self._slab[1] is None:
            raise PackError(why)
        return self._slab[1]

    def _decode(self, number: int) -> tuple[bytes, Volume]:
        slab = self.manifest.slabs[number]
        members = list(map(self._read, members_of(number, slab.coder, len(slab.offsets))))
        if hashlib.sha256(b"".join(members)).hexdigest() != slab.sha256:
            raise ValueError("checksum")
        headers = _inflated(members[0])
        streams = list(zip(members[1:], slab.offsets, strict=True))
        return headers, planes.decode(
            streams, planes.Method(slab.coder, slab.levels), (slab.rows, slab.columns)
        )

    def _read(self, name: str) -> bytes:
        with self._members.open(name) as member:
            return member.read(_LARGEST_MEMBER)

    def _read_manifest(self) -> Manifest:
        documents = []
        for name in NAMES:
            with suppress(TypeError, *_DAMAGE):
                documents.append(dict(json.loads(self._read(name))))
        if not documents or documents[0].get("format") != "daic pack":
            raise PackError("it is no pack, or both copies of its manifest are damaged")
        self._copies = len(documents)
        try:
            return Manifest.model_validate(upgraded(documents[0], FORMAT, self.path, PackError))
        except ValidationError as error:
            raise PackError(f"its manifest is not valid: {error.errors()[0]['msg']}") from None


class Unpacker:
    """Single files out of packs, in a temporary folder that lasts until `close`."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._folders: dict[Place, tempfile.TemporaryDirectory[str]] = {}

    def file(self, path: Place, name: str, sha256: str | None) -> Path:
        """The first takes all of its pack out, since a series is wanted whole."""
        if path not in self._folders:
            if not path.is_file():
                raise PackError(
                    f"its original is in {path}, which is not there; bring it back, or say where "
                    "it has moved with `daic check --repair --packs`"
                )
            folder = tempfile.TemporaryDirectory(dir=self._scratch, ignore_cleanup_errors=True)
            with Pack(path) as pack:
                for number in range(len(pack.manifest.files)):
                    with suppress(PackError):
                        pack.extract(number, Path(folder.name))
            self._folders[path] = folder
        file = Path(self._folders[path].name, name)
        if not file.is_file() or checksum(file) != sha256:
            self._folders.pop(path).cleanup()
            raise PackError(f"its original is in {path}, which is damaged")
        return file

    def close(self) -> None:
        while self._folders:
            self._folders.popitem()[1].cleanup()


def _inflated(headers: bytes) -> bytes:
    return lzma.LZMADecompressor(memlimit=1 << 28).decompress(headers, SLAB_HEADER_BYTES)


@contextmanager
def _reading(why: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE:
        raise PackError(why) from None
