"""Splits encapsulated pixel data into frames (PS3.5 A.4), and decodes one."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, cast

import imagecodecs
from pydicom import uid
from pydicom.encaps import generate_frames, parse_fragments

from daic.backends import Pixels
from daic.dicom.codestreams import Codestream, bare, inspect
from daic.dicom.jpegxl import unpadded
from daic.dicom.layout import Layout
from daic.dicom.reading import Source, parsing
from daic.dicom.syntaxes import DCT_SYNTAXES, JPEG_FAMILY, XL_SYNTAXES
from daic.errors import ImageError
from daic.reasons import ReasonCode

_END_OF_IMAGE = b"\xff\xd9"
_ANOTHER_FRAME = re.compile(rb"\xff\xd9[\0\xff]?(\xff\xd8\xff|\xff\x4f\xff\x51)")
_MISCOUNTED = "the number of frames is not what the header says"


def encoded_frames(source: Source, layout: Layout) -> Iterator[bytes]:
    assert source.pixel_data
    if source.syntax in XL_SYNTAXES:
        _check_one_fragment_each(source, layout)
    body, count = source.body, 0
    position = body.seek(source.pixel_data.start)
    frames = generate_frames(cast(BinaryIO, body), number_of_frames=layout.frames)
    while True:
        body.seek(position)
        with parsing():
            frame = next(frames, None)
        if frame is None:
            break
        position, count = body.tell(), count + 1
        # With no offset table, frames beyond the count are joined on, and a decoder ignores them.
        marked = source.syntax.startswith(JPEG_FAMILY) and source.syntax not in XL_SYNTAXES
        joined = marked and _ANOTHER_FRAME.search(frame)
        if joined or count > layout.frames:
            raise ImageError(ReasonCode.DAMAGED, _MISCOUNTED)
        yield frame
    if count != layout.frames:
        raise ImageError(ReasonCode.DAMAGED, _MISCOUNTED)


def _check_one_fragment_each(source: Source, layout: Layout) -> None:
    """PS3.5 A.4.12. JPEG XL has no end marker to tell frames apart by."""
    assert source.pixel_data
    source.body.seek(source.pixel_data.start)
    with parsing():
        count, _ = parse_fragments(cast(BinaryIO, source.body))
    if count != 1 + layout.frames:
        raise ImageError(ReasonCode.DAMAGED, _MISCOUNTED)


def stream_of(data: bytes, syntax: str, layout: Layout) -> Codestream | None:
    """What a frame says of itself, held to the layout. None for RLE."""
    stream = inspect(data, syntax)
    if stream and (stream.shape != layout.shape or stream.precision > 16):
        raise ImageError(ReasonCode.DAMAGED, "a frame's size is not what the header says")
    return stream


def decode(data: bytes, syntax: str, layout: Layout) -> Pixels:
    """A frame of the JPEG family that `stream_of` has passed."""
    # Decoders make up what is missing from a frame that was cut short.
    if syntax not in XL_SYNTAXES and _END_OF_IMAGE not in data.rstrip(b"\0")[-8:]:
        raise ImageError(ReasonCode.UNDECODABLE, "a frame has no end marker")
    with decoding():
        if syntax in uid.JPEG2000TransferSyntaxes:
            # HTJ2K too: imagecodecs swallows OpenJPH's errors, and returns pixels all the same.
            pixels = imagecodecs.jpeg2k_decode(bare(data), numthreads=1)
        elif syntax in XL_SYNTAXES:
            pixels = imagecodecs.jpegxl_decode(unpadded(data), numthreads=1)
        elif syntax in uid.JPEGLSTransferSyntaxes:
            pixels = imagecodecs.jpegls_decode(data)
        elif layout.samples == 3 and syntax not in DCT_SYNTAXES:
            # With the same space on both sides, the components come out as they went in.
            pixels = imagecodecs.jpeg8_decode(data, colorspace="RGB", outcolorspace="RGB")
        else:
            pixels = imagecodecs.jpeg8_decode(data)
    if pixels.shape != layout.shape:
        raise ImageError(ReasonCode.UNDECODABLE, "a frame decodes to the wrong size")
    return pixels


@contextmanager
def decoding() -> Iterator[None]:
    try:
        yield
    except ImageError:
        raise
    except (RuntimeError, ValueError, IndexError) as error:
        raise ImageError(ReasonCode.UNDECODABLE, str(error)[:120]) from None
