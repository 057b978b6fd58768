"""What the Image Pixel module (PS3.3 C.7.6.3) says, and whether daic can recode such pixels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pydicom import Dataset

from daic.backends import Pixels
from daic.dicom import limits
from daic.dicom.reading import parsing
from daic.dicom.values import number, text
from daic.errors import ImageError
from daic.reasons import ReasonCode

MONOCHROME = ("MONOCHROME1", "MONOCHROME2")

_SAMPLES = {"MONOCHROME1": 1, "MONOCHROME2": 1, "PALETTE COLOR": 1, "RGB": 3, "YBR_FULL": 3}
_SUBSAMPLED = ("_422", "_420")
_OVERLAY_GROUPS = range(0x6000, 0x6020, 2)


@dataclass(frozen=True)
class Layout:
    rows: int
    columns: int
    samples: int
    frames: int
    bits_allocated: int
    bits_stored: int
    signed: bool
    photometric: str
    planar: bool

    @classmethod
    @parsing()
    def of(cls, header: Dataset) -> "Layout":
        if "SamplesPerPixel" not in header:
            raise ImageError(
                ReasonCode.UNSUPPORTED_PIXEL_FORMAT,
                "it lacks Samples per Pixel, as ACR-NEMA files do",
            )
        # Writers put 0 or worse here for one frame. The pixel data is held to the count later.
        several = (number(header, "NumberOfFrames") or 0) > 1
        frames = _count(header, "NumberOfFrames") if several else 1
        layout = cls(
            rows=_count(header, "Rows"),
            columns=_count(header, "Columns"),
            samples=_count(header, "SamplesPerPixel"),
            frames=frames,
            bits_allocated=_count(header, "BitsAllocated"),
            bits_stored=_count(header, "BitsStored"),
            signed=number(header, "PixelRepresentation") == 1,
            photometric=text(header, "PhotometricInterpretation").upper(),
            planar=number(header, "PlanarConfiguration") == 1,
        )
        samples = layout.rows * layout.columns * layout.samples
        if samples > limits.SAMPLES_PER_FRAME or frames > limits.FRAMES:
            raise ImageError(ReasonCode.TOO_LARGE, f"it claims {layout.describe()}")
        if layout.bits_stored > layout.bits_allocated:
            raise ImageError(ReasonCode.DAMAGED, "it stores more bits than it allocates")
        return layout

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, self.columns, self.samples)[: 2 + (self.samples > 1)]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(f"{'i' if self.signed else 'u'}{self.bits_allocated // 8}")

    @property
    def frame_bytes(self) -> int:
        return self.rows * self.columns * self.samples * self.bits_allocated // 8

    @property
    def narrow(self) -> bool:
        """Whether a decoder that goes by the stored bits would choose too small a sample."""
        return self.bits_stored <= max(self.bits_allocated - 8, 1)

    def describe(self) -> str:
        return f"{self.frames} × {self.rows} × {self.columns} pixels"

    def check_recodable(self, header: Dataset) -> None:
        if self.bits_allocated not in (8, 16):
            raise ImageError(
                ReasonCode.UNSUPPORTED_PIXEL_FORMAT, f"{self.bits_allocated} bits allocated"
            )
        if self.samples not in (1, 3) or self.photometric.endswith(_SUBSAMPLED):
            raise ImageError(ReasonCode.UNSUPPORTED_PIXEL_FORMAT, self._colour())
        if number(header, "HighBit") is None:  # DCMTK could not decode the result.
            raise ImageError(ReasonCode.UNSUPPORTED_PIXEL_FORMAT, "it lacks High Bit")

    def check_plain(self, header: Dataset) -> None:
        """Raises unless the header says that each word holds one value, in its low bits."""
        if self.narrow:
            detail = f"{self.bits_allocated} bits allocated, {self.bits_stored} stored"
            raise ImageError(ReasonCode.UNUSUAL_PIXEL_FORMAT, detail)
        if _SAMPLES.get(self.photometric) != self.samples:
            raise ImageError(ReasonCode.UNUSUAL_PIXEL_FORMAT, self._colour())
        if self.signed and self.photometric not in MONOCHROME:
            raise ImageError(ReasonCode.UNUSUAL_PIXEL_FORMAT, "signed colour")
        if number(header, "HighBit") != self.bits_stored - 1:
            raise ImageError(
                ReasonCode.UNUSUAL_PIXEL_FORMAT, "the high bit is not the last stored bit"
            )
        for group in _OVERLAY_GROUPS:
            if group << 16 | 0x0102 in header and group << 16 | 0x3000 not in header:
                raise ImageError(ReasonCode.HIDDEN_BITS)

    def _colour(self) -> str:
        return f"{self.photometric or 'no colour space':.16} with {self.samples} samples a pixel"


def stored_values(words: Pixels, bits: int, dtype: np.dtype[Any]) -> Pixels:
    """The values in the low bits of each word (PS3.5 8.1.1). The rest may only be 0 or the sign."""
    words = words.astype(dtype, copy=False)
    spare = 8 * dtype.itemsize - bits
    if not spare:
        return words
    values: Pixels = words << spare >> spare
    if ((values != words) & (words >> bits != 0)).any():
        raise ImageError(ReasonCode.HIDDEN_BITS)
    return values


def _count(header: Dataset, keyword: str) -> int:
    value = number(header, keyword)
    if value is None or value < 1 or value != int(value):
        raise ImageError(ReasonCode.DAMAGED, f"{keyword} is missing or not a positive whole number")
    return int(value)
