"""Keeps the attributes that quote pixel values true after those values have moved."""

import numpy as np
from pydicom import Dataset

from daic.backends import Frame, Pixels
from daic.dicom.values import number

Span = tuple[int, int]

_OF_OTHER_IMAGES_TOO = (
    "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries",
    "SmallestImagePixelValueInPlane",
    "LargestImagePixelValueInPlane",
    "HistogramSequence",
)


class Extents:
    """Where the padding and the real pixels of all frames have ended up."""

    def __init__(self, header: Dataset) -> None:
        value, limit = (_quoted(header, k) for k in ("PixelPaddingValue", "PixelPaddingRangeLimit"))
        ends = [end for end in (value, limit) if end is not None]
        self._declared = None if value is None else (min(ends), max(ends))
        self._padding: Span | None = None
        self._real: Span | None = None

    def add(self, original: Pixels, stored: Pixels) -> None:
        if self._declared is None:
            self._real = _joined(self._real, stored)
            return
        padded = (original >= self._declared[0]) & (original <= self._declared[1])
        self._padding = _joined(self._padding, stored[padded])
        self._real = _joined(self._real, stored[~padded])

    def apply(self, header: Dataset, stored: Frame, shift: int) -> None:
        """`stored` is any of the new frames, whose values are the old ones plus `shift`."""
        vr = "SS" if stored.signed else "US"
        ends = [*(self._padding or ()), *(self._real or ())]
        for keyword, end in (("SmallestImagePixelValue", min), ("LargestImagePixelValue", max)):
            if keyword in header:
                header.add_new(keyword, vr, end(ends))
        for keyword in (*_OF_OTHER_IMAGES_TOO, "PixelPaddingValue", "PixelPaddingRangeLimit"):
            header.pop(keyword, None)
        if self._declared is None:
            return
        low, high = self._padding or (self._declared[0] + shift, self._declared[1] + shift)
        apart = self._real is None or high < self._real[0] or low > self._real[1]
        if apart and stored.limits[0] <= low and high <= stored.limits[1]:
            # PS3.3 C.7.5.1.1.2: the padding value is the end of the range that shows as black.
            inverted = header.get("PhotometricInterpretation") == "MONOCHROME1"
            header.add_new("PixelPaddingValue", vr, high if inverted else low)
            if low < high:
                header.add_new("PixelPaddingRangeLimit", vr, low if inverted else high)


def _quoted(header: Dataset, keyword: str) -> int | None:
    """Writers often give a signed value the VR US."""
    value = number(header, keyword)
    if value is None:
        return None
    signed = number(header, "PixelRepresentation") == 1
    return int(np.array(int(value)).astype(np.int16 if signed else np.uint16))


def _joined(span: Span | None, values: Pixels) -> Span | None:
    if not values.size:
        return span
    low, high = int(values.min()), int(values.max())
    return (min(low, span[0]), max(high, span[1])) if span else (low, high)
