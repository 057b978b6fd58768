"""Makes one pack, and unpacks and compares it before it counts."""

import hashlib
import lzma
import shutil
import tempfile
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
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
from daic.packs.reader import Pack, dumps
from daic.packs.slices import Slice, locate
from daic.runtime.files import checksum, make_folder, new_file, publish

#: How the names of the folders for half-made packs begin.
PARTIAL = ".daic-partial-"


@dataclass(frozen=True)
class Packed:
    path: Path
    files: Sequence[File]
    #: True if an earlier run had made it.
    resumed: bool = False


def write_pack(
    sources: Sequence[tuple[Path, str]], folder: Path, stem: str, coded: bool = True
) -> Packed:
    """Each source comes with the path that it is to be unpacked under.

    The pack's name ends in a digest of those, so no pack ever takes the place of another.
    """
    before = [(name, checksum(path)) for path, name in sources]
    target = (
        folder / f"{stem}-{hashlib.sha256(ascii(sorted(before)).encode()).hexdigest()[:12]}.zip"
    )
    if target.exists() and (files := _if_sound(target)) is not None:
        return Packed(target, files, resumed=True)
    make_folder(folder)
    mode = 0o666
    for path, _ in sources:  # Nobody may read the pack who could not read a source.
        mode &= path.stat().st_mode | 0o600
    with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=folder) as name:
        scratch = Path(name)
        with new_file(scratch, mode) as file:
            _Writer(scratch).write(sources, file, coded=coded)
        if (files := _if_sound(Path(file.name))) is None:
            raise PackError("it did not unpack to the same bytes")
        if before != [(name, checksum(path)) for path, name in sources]:
            raise PackError("a file changed while it was being read; run again")
        publish(Path(file.name), target)
    return Packed(target, files)


def _if_sound(path: Path) -> Sequence[File] | None:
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

    def write(self, sources: Sequence[tuple[Path, str]], target: IO[bytes], *, coded: bool) -> None:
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
        manifest = dumps(Manifest(slabs=tuple(self._slabs), files=tuple(self._files)))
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
