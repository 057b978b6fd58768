"""Makes one pack, and unpacks and compares it before it counts."""

import hashlib
import lzma
import re
import shutil
import time
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import IO

import numpy as np

from daic.packs import planes
from daic.packs.lifting import Volume
from daic.packs.manifest import (
    NAMES,
    SLAB_PIXELS,
    SLAB_SLICES,
    File,
    Manifest,
    PackError,
    Pixels,
    Slab,
    members_of,
)
from daic.packs.places import Place, put, workshop
from daic.packs.reader import Pack, dumps
from daic.packs.slices import Slice, locate
from daic.pipeline.members import survey
from daic.runtime.files import checksum, new_file


@dataclass(frozen=True)
class Order:
    #: Each with the path that it is to be unpacked under.
    sources: Sequence[tuple[Path, str]]
    folder: Place
    #: A UID, or any word. What is not safe in a file's name is left out.
    name: str
    #: Where a pack for object storage is made. By default it is the system's temporary folder.
    scratch: Path | None = None
    #: In nanoseconds. By default it is now.
    when: int | None = None
    #: The names of packs that a later one has corrected. Such a pack is made again, as the latest.
    outdated: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Packed:
    path: Place
    files: Sequence[File]
    #: True if an earlier run had made it.
    resumed: bool = False
    #: The sources that are not in it, each with the reason.
    left_out: Mapping[Path, str] = field(default_factory=dict)
    #: The paths of the files that will come back uncompressed.
    transcoded: Sequence[str] = ()
    #: Of the sources that are in it, and of the pack.
    bytes_in: int = 0
    bytes_out: int = 0


def write_pack(
    sources: Sequence[tuple[Path, str]], folder: Place, stem: str, coded: bool = True
) -> Packed:
    return write_order(Order(sources, folder, stem), coded)


def write_order(order: Order, coded: bool = True) -> Packed:
    """The pack's name ends in a digest of its files, so no pack ever takes the place of another."""
    before, left_out = _checksums(order.sources)
    sources = [each for each in order.sources if each[0] not in left_out]
    stem = re.sub(r"[^\w.]|^\.+", "", order.name, flags=re.ASCII)[:64]
    digest = hashlib.sha256(ascii(sorted(before.items())).encode()).hexdigest()
    target = order.folder / f"{stem}-{digest[:12]}.zip"
    if not sources:
        return Packed(target, (), left_out=left_out)
    may_stand = target.name not in order.outdated and target.exists()
    files = _if_sound(target) if may_stand else None
    resumed = files is not None
    if files is None:
        mode = 0o666
        for path, _ in sources:  # Nobody may read the pack who could not read a source.
            mode &= path.stat().st_mode | 0o600
        with workshop(order.folder, order.scratch) as scratch:
            with new_file(scratch, mode, synced=isinstance(target, Path)) as file:
                _Writer(scratch).write(sources, file, order.when or time.time_ns(), coded=coded)
            if (files := _if_sound(Path(file.name))) is None:
                raise PackError("it did not unpack to the same bytes")
            if before != _checksums(sources)[0]:
                raise PackError("a file changed while it was being read; run again")
            put(Path(file.name), target)
    transcoded = [each.path for each in files if each.sha256 != before[each.path]]
    sizes = sum(path.stat().st_size for path, _ in sources), target.stat().st_size
    return Packed(target, files, resumed, left_out, transcoded, *sizes)


def _checksums(sources: Sequence[tuple[Path, str]]) -> tuple[dict[str, str], dict[Path, str]]:
    """By name, and why each of the other files cannot be read."""
    found, unread = {}, {}
    for path, name in sources:
        try:
            if not path.is_file():
                raise OSError(0, "it is no ordinary file, or cannot be read")
            found[name] = checksum(path)
        except OSError as error:
            unread[path] = error.strerror or "it cannot be read"
    return found, unread


def _labelled(file: File, source: Path) -> File:
    with source.open("rb") as stream:
        instance = survey(stream).uid
    return file.model_copy(update={"instance": instance, "mtime_ns": source.stat().st_mtime_ns})


def _if_sound(path: Place) -> Sequence[File] | None:
    try:
        with Pack(path) as pack:
            return None if any(pack.check()) else pack.manifest.files
    except PackError:
        return None


class _Writer:
    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._slabs: list[Slab] = []
        self._files: list[File] = []
        #: Each member, and the file that holds it until the manifest has been written.
        self._members: list[tuple[str, Path]] = []

    def write(
        self, sources: Sequence[tuple[Path, str]], target: IO[bytes], when: int, *, coded: bool
    ) -> None:
        slices = []
        for path, name in sources:
            if coded and (found := locate(path, self._scratch)):
                slices.append((found, name))
            else:
                self._members.append((f"files/{len(self._files)}", path))
                self._files.append(File(path=name, size=path.stat().st_size, sha256=checksum(path)))
        slices.sort(key=lambda each: (each[0].form, each[0].place, each[1]))
        for _, alike in groupby(slices, lambda each: each[0].form):
            self._volume(list(alike))
        origins = {name: path for path, name in sources}
        files = tuple(_labelled(each, origins[each.path]) for each in self._files)
        manifest = dumps(Manifest(slabs=tuple(self._slabs), files=files, packed_ns=when))
        with zipfile.ZipFile(target, "w") as pack:
            pack.writestr(zipfile.ZipInfo(NAMES[0]), manifest, zipfile.ZIP_DEFLATED)
            for member, path in self._members:
                info = zipfile.ZipInfo(member)
                info.file_size = path.stat().st_size
                info.compress_type = (
                    zipfile.ZIP_DEFLATED if member.startswith("files/") else zipfile.ZIP_STORED
                )
                with path.open("rb") as source, pack.open(info, "w") as inside:
                    shutil.copyfileobj(source, inside)
            pack.writestr(zipfile.ZipInfo(NAMES[1]), manifest, zipfile.ZIP_DEFLATED)

    def _volume(self, slices: list[tuple[Slice, str]]) -> None:
        first, total = slices[0][0], sum(each.frames for each, _ in slices)
        most = min(max(SLAB_PIXELS // (first.rows * first.columns), 1), SLAB_SLICES)
        depth = -(-total // -(-total // most))  # Slabs of one size, with no thin one at the end.
        slab: list[Volume] = []
        headers = bytearray()
        for each, name in slices:
            head, tail = each.around()
            where = Pixels(
                slab=len(self._slabs),
                first=len(slab),
                frames=each.frames,
                at=len(headers),
                head=len(head),
                tail=len(tail),
            )
            self._files.append(
                File(
                    path=name,
                    size=each.file.stat().st_size,
                    sha256=checksum(each.file),
                    pixels=where,
                )
            )
            headers += head + tail
            for plane in each.planes():
                slab.append(plane)
                if len(slab) == depth:
                    self._slab(np.stack(slab), headers, first)
                    slab, headers = [], bytearray()
        if slab:
            self._slab(np.stack(slab), headers, first)

    def _slab(self, slab: Volume, headers: bytearray, form: Slice) -> None:
        method = planes.choose(slab)
        method = method if planes.fits(slab, method.levels) else method._replace(levels=0)
        streams, offsets = zip(*planes.encode(slab, method), strict=True)
        names, digest = members_of(len(self._slabs), method.coder, len(slab)), hashlib.sha256()
        for name, data in zip(names, (lzma.compress(headers), *streams), strict=True):
            digest.update(data)
            (path := self._scratch / str(len(self._members))).write_bytes(data)
            self._members.append((name, path))
        described = {
            "rows": form.rows,
            "columns": form.columns,
            "sample": form.sample,
            "offsets": offsets,
        }
        self._slabs.append(
            Slab.model_validate(described | method._asdict() | {"sha256": digest.hexdigest()})
        )
