"""What a pack holds, and how to put each file together again."""

from pathlib import PurePosixPath
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveInt,
    model_validator,
)

from daic.dicom import limits
from daic.errors import DaicError
from daic.packs.planes import MOST_LEVELS, Coder
from daic.runtime.formats import DocumentFormat

FORMAT = DocumentFormat("pack")
#: The same twice, at the two ends of the file, since no slab can be read without it.
NAMES = ("manifest.json", "manifest-copy.json")
SLAB_SLICES, SLAB_PIXELS = 32, 32 * 512 * 512
SLAB_HEADER_BYTES = 1 << 28


class PackError(DaicError):
    """A pack, or a part of one, cannot be made or read."""


def _relative(path: str) -> str:
    parts = PurePosixPath(path).parts
    if not parts or path.startswith("/") or ".." in parts or "\0" in path:
        raise ValueError("a path would leave the output folder")
    return path


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True)


class Slab(_Part):
    """Its members are `slab-N/headers.xz` and `slab-N/I.CODER`, counting from 0."""

    rows: PositiveInt
    columns: PositiveInt
    #: NumPy's name for a sample in the files, such as `<i2`.
    sample: Literal["|u1", "|i1", "<u2", "<i2", ">u2", ">i2"]
    coder: Coder
    levels: int = Field(ge=0, le=MOST_LEVELS)
    offsets: tuple[Annotated[int, Field(gt=-1 << 24, lt=1 << 24)], ...] = Field(
        min_length=1, max_length=SLAB_SLICES
    )
    #: Of its members' bytes, in order.
    sha256: str

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if len(self.offsets) * self.rows * self.columns > max(
            limits.SAMPLES_PER_FRAME, SLAB_PIXELS
        ):
            raise ValueError("a slab is too large")
        return self


class Pixels(_Part):
    """A file is its head, its frames, and its tail. Frames may run on into later slabs."""

    slab: NonNegativeInt
    first: NonNegativeInt
    frames: PositiveInt
    #: Where its head starts in that slab's headers. Its tail follows.
    at: NonNegativeInt
    head: NonNegativeInt
    tail: NonNegativeInt


class File(_Part):
    path: Annotated[str, AfterValidator(_relative)]
    size: NonNegativeInt
    sha256: str
    #: None for one that is stored as it is, as `files/N`, where N is its place in the list.
    pixels: Pixels | None = None
    #: When it was last modified, in nanoseconds since 1970.
    mtime_ns: int | None = Field(None, gt=-1 << 62, lt=1 << 62)
    #: Its SOP Instance UID, which is empty if it has none.
    instance: str | None = None


class Manifest(_Part):
    format: Literal["daic pack"] = "daic pack"
    version: Literal[1] = 1
    slabs: tuple[Slab, ...]
    files: tuple[File, ...]
    #: It tells which of two packs is the later.
    packed_ns: int | None = Field(None, gt=0, lt=1 << 62)


def members_of(number: int, coder: str, count: int) -> list[str]:
    return [f"slab-{number}/headers.xz", *(f"slab-{number}/{n}.{coder}" for n in range(count))]
