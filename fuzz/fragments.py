"""Splitting pixel data into frames, reading each frame's header, and decoding it.

An input is eight bytes that choose the syntax and the layout, and then the value of Pixel Data.
"""

import io
import struct
from collections.abc import Iterator
from contextlib import suppress

import imagecodecs
import numpy as np
from pydicom import uid
from pydicom.encaps import encapsulate, generate_frames

from daic.dicom.elements import SEQUENCE_END, element_header
from daic.dicom.expansion import expand
from daic.dicom.frames import Image
from daic.dicom.reading import PIXEL_DATA, UNDEFINED, open_source
from daic.dicom.writing import file_meta
from daic.errors import ImageError
from tests.support.images import image, item

_SYNTAXES = (
    uid.JPEG2000Lossless,
    uid.HTJ2KLossless,
    uid.JPEGLSLossless,
    uid.JPEGLosslessSV1,
    uid.JPEGExtended12Bit,
    uid.RLELossless,
    uid.ExplicitVRLittleEndian,
    uid.ExplicitVRBigEndian,
)
_META = {syntax: file_meta(item(), "1.2", "1.2.3", syntax) for syntax in _SYNTAXES}


def seeds() -> Iterator[bytes]:
    grey = np.arange(48, dtype=np.uint16).reshape(6, 8) * 80
    for pixels, bits in ((grey, 12), (np.dstack([grey // 16] * 3).astype(np.uint8), 8)):
        colour = pixels.ndim == 3
        rle = image(pixels, bits, "RGB" if colour else "MONOCHROME2")
        rle.compress(uid.RLELossless, encoding_plugin="pydicom")
        streams = (
            imagecodecs.jpeg2k_encode(pixels, codecformat="j2k", reversible=True),
            imagecodecs.htj2k_encode(pixels, reversible=True),
            imagecodecs.jpegls_encode(pixels),
            imagecodecs.jpeg8_encode(pixels, lossless=True, bitspersample=bits),
            imagecodecs.jpeg8_encode(pixels, 90, bitspersample=bits, optimize=True),
            next(generate_frames(rle.PixelData)),
            pixels.tobytes(),
            pixels.tobytes(),
        )
        for index, stream in enumerate(streams):
            for frames, table in ((1, True), (2, True), (2, False)):
                start = bytes([index, 6, 8, frames, 1 + 2 * colour, 8 * pixels.itemsize, bits, 0])
                pieces = encapsulate([bytes(stream)] * frames, frames, has_bot=table)
                yield start + (pieces if _SYNTAXES[index].is_compressed else stream * frames)


def _file(data: bytes) -> bytes:
    choice, rows, columns, frames, samples, allocated, stored, flags = data[:8]
    syntax, value = _SYNTAXES[choice % len(_SYNTAXES)], data[8:]
    order = ">" if syntax == uid.ExplicitVRBigEndian else "<"

    def element(number: int, vr: bytes, content: int | bytes) -> bytes:
        content = struct.pack(f"{order}H", content) if isinstance(content, int) else content
        return struct.pack(f"{order}HH2sH", 0x28, number, vr, len(content)) + content

    body = element(0x02, b"US", samples)
    body += element(0x04, b"CS", b"RGB " if samples == 3 else b"MONOCHROME2 ")
    body += element(0x06, b"US", flags >> 1 & 1) + element(0x08, b"IS", b"%4d" % frames)
    numbers = {0x10: rows, 0x11: columns, 0x100: allocated, 0x101: stored}
    numbers |= {0x102: max(stored - 1, 0), 0x103: flags & 1}
    body += b"".join(element(number, b"US", each) for number, each in numbers.items())
    if syntax.is_compressed:
        body += element_header(PIXEL_DATA, "OB", UNDEFINED) + value + SEQUENCE_END
    else:
        body += struct.pack(f"{order}HH4sI", 0x7FE0, 0x10, b"OW", len(value)) + value
    return _META[syntax] + body


def check(data: bytes) -> None:
    if len(data) < 8:
        return
    with suppress(ImageError):  # It reads formats that `Image` refuses, such as one bit a pixel.
        expand(io.BytesIO(_file(data)), io.BytesIO(), uid.ExplicitVRLittleEndian)
    try:
        with open_source(io.BytesIO(_file(data))) as source:
            found = Image(source)
            found.lossy_codestream()
            shapes = [frame.pixels.shape for frame in found.exact_frames()]
    except ImageError:
        return
    assert shapes == [found.layout.shape] * found.layout.frames
