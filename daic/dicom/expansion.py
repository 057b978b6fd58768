"""Writes an object uncompressed, for a peer that takes nothing else. Lossy flags stay."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, BinaryIO, cast

import numpy as np
from pydicom import Dataset, uid
from pydicom.pixels.decoders.base import get_decoder
from pydicom.pixels.utils import as_pixel_options

from daic.backends import Pixels
from daic.dicom import limits
from daic.dicom.codestreams import UNDECODABLE
from daic.dicom.elements import element_header
from daic.dicom.frames import NATIVE, Image
from daic.dicom.layout import UNUSUAL, Layout
from daic.dicom.reading import PIXEL_DATA, TOO_LARGE, UNDEFINED, Source, open_source, parsing, spool
from daic.dicom.syntaxes import DCT_SYNTAXES
from daic.dicom.values import number, text
from daic.dicom.writing import around_pixels
from daic.errors import ImageError

_CHUNK = 1 << 20


def expand(file: IO[bytes], target: IO[bytes], syntax: str, scratch: Path | None = None) -> None:
    """`syntax` is explicit or implicit VR little endian."""
    with open_source(file, scratch) as source, spool(scratch) as pixels:
        header = source.parse()
        if source.pixel_data and source.pixel_data.encapsulated:
            for frame in _decoded(source, header):
                pixels.write(np.ascontiguousarray(frame).tobytes())
        elif source.pixel_data:
            _copy_native(source, pixels)
        pixels.write(b"\0" * (pixels.tell() % 2))
        if pixels.tell() >= UNDEFINED:
            raise ImageError(TOO_LARGE, "uncompressed, its pixels would not fit one element")
        head, tail = around_pixels(source, header, syntax)
        target.write(head)
        if source.pixel_data:
            vr = "OW" if (number(source.header, "BitsAllocated") or 16) > 8 else "OB"
            implicit = syntax == uid.ImplicitVRLittleEndian
            target.write(element_header(PIXEL_DATA, None if implicit else vr, pixels.tell()))
            pixels.seek(0)
            shutil.copyfileobj(pixels, target)
        target.write(tail)


def _copy_native(source: Source, target: IO[bytes]) -> None:
    assert source.pixel_data
    if source.syntax not in NATIVE:
        raise ImageError("daic does not decode its transfer syntax")
    bits = int(number(source.header, "BitsAllocated") or 8)
    word = max(bits // 8, 2 if source.pixel_data.vr == "OW" else 1)
    source.body.seek(source.pixel_data.start)
    for done in range(0, source.pixel_data.length, _CHUNK):
        data = source.body.read(min(_CHUNK, source.pixel_data.length - done))
        with parsing():
            swapped = data if source.little_endian else np.frombuffer(data, f"u{word}").byteswap()
        target.write(bytes(swapped))


def _decoded(source: Source, header: Dataset) -> Iterator[Pixels]:
    """Also makes `header` describe the frames that it gives."""
    layout = Layout.of(source.header)
    if layout.samples > 1:
        header.add_new("PlanarConfiguration", "US", 0)
    if layout.photometric in ("YBR_RCT", "YBR_ICT"):  # The decoder undoes these.
        for each in (header, source.header):
            each.add_new("PhotometricInterpretation", "CS", "RGB")
    if source.syntax in DCT_SYNTAXES:
        header.add_new("LossyImageCompression", "CS", "01")
        if layout.samples > 1:
            return _through_pydicom(source, header, layout)
    try:
        image = Image(source)
    except ImageError as error:
        if error.reason != UNUSUAL:
            raise
        return _through_pydicom(source, header, layout)
    if image.lossy_codestream():
        header.add_new("LossyImageCompression", "CS", "01")
    return (frame.pixels for frame in image.frames())


def _through_pydicom(source: Source, header: Dataset, layout: Layout) -> Iterator[Pixels]:
    """For formats that daic never writes. pydicom knows how writers mislabel colour in JPEG."""
    assert source.pixel_data
    if layout.bits_allocated % 8:
        raise ImageError(UNUSUAL, f"{layout.bits_allocated} bits allocated")
    if layout.frames * layout.frame_bytes > limits.most_decoded(source.pixel_data.length):
        raise ImageError(TOO_LARGE, f"it claims {layout.describe()}")
    try:
        options = as_pixel_options(source.header, pixel_keyword="PixelData")
        source.body.seek(source.pixel_data.start)
        frames = get_decoder(source.syntax).iter_array(cast(BinaryIO, source.body), **options)
        for frame, properties in frames:
            colour = str(properties["photometric_interpretation"])
            if colour != text(source.header, "PhotometricInterpretation"):
                header.add_new("PhotometricInterpretation", "CS", colour)
            yield frame.astype(layout.dtype, copy=False)
    except (AttributeError, NotImplementedError, RuntimeError, ValueError) as error:
        raise ImageError(UNDECODABLE, type(error).__name__) from None
