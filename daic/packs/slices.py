"""Finds the pixels in a file, and the file's place in its volume."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydicom import uid

from daic.dicom.expansion import expand
from daic.dicom.frames import NATIVE, Image
from daic.dicom.reading import open_source, parsing
from daic.dicom.syntaxes import is_lossy_syntax
from daic.dicom.values import number, texts
from daic.errors import ImageError
from daic.packs.lifting import Volume
from daic.runtime.files import new_file

_LARGEST_HEADER = 1 << 23


@dataclass(frozen=True)
class Slice:
    """An uncompressed file with one sample a pixel."""

    file: Path
    start: int
    frames: int
    rows: int
    columns: int
    sample: str
    #: Along the normal to its plane, and then its number.
    place: tuple[float, float]

    @property
    def form(self) -> tuple[int, int, str]:
        return self.rows, self.columns, self.sample

    def around(self) -> tuple[bytes, bytes]:
        with self.file.open("rb") as file:
            head = file.read(self.start)
            file.seek(self.start + self.frames * self._frame_bytes)
            return head, file.read()

    def planes(self) -> Iterator[Volume]:
        with self.file.open("rb") as file:
            file.seek(self.start)
            for _ in range(self.frames):
                words = np.frombuffer(file.read(self._frame_bytes), self.sample)
                yield words.reshape(self.rows, self.columns).astype(np.int32)

    @property
    def _frame_bytes(self) -> int:
        return self.rows * self.columns * np.dtype(self.sample).itemsize


def locate(path: Path, scratch: Path) -> Slice | None:
    """None for what must be stored as it is. A compressed file is decoded into `scratch`."""
    with suppress(ImageError), path.open("rb") as file, open_source(file, scratch) as source:
        image = Image(source)
        layout, data = image.layout, image.data
        is_plain = layout.samples == 1 and source.size - data.length < _LARGEST_HEADER
        if not is_plain or source.body is not file or is_lossy_syntax(source.syntax):
            return None
        if source.syntax in NATIVE:
            sample = layout.dtype.newbyteorder("<" if source.little_endian else ">").str
            return Slice(
                path, data.start, layout.frames, layout.rows, layout.columns, sample, _place(image)
            )
        if not image.lossy_codestream():
            file.seek(0)
            with new_file(scratch, synced=False) as plain:
                expand(file, plain, uid.ExplicitVRLittleEndian, scratch)
            return locate(Path(plain.name), scratch)
    return None


def _place(image: Image) -> tuple[float, float]:
    header, depth = image.header, 0.0
    with suppress(ImageError), parsing():
        across, down = np.array(texts(header, "ImageOrientationPatient"), float).reshape(2, 3)
        depth = float(
            np.cross(across, down) @ np.array(texts(header, "ImagePositionPatient"), float)
        )
    with parsing():
        return float(np.nan_to_num(depth)), number(header, "InstanceNumber") or 0
