"""Writes an object uncompressed, for a peer that takes nothing else. Lossy flags stay."""

import io
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, BinaryIO, cast

import imagecodecs
import numpy as np
from pydicom import Dataset, uid
from pydicom.dataelem import RawDataElement
from pydicom.pixels.decoders.base import get_decoder
from pydicom.pixels.utils import as_pixel_options

from daic.backends import Pixels
from daic.dicom import limits
from daic.dicom.elements import SEQUENCE_END, element_header, encode
from daic.dicom.fragments import decode, decoding, encoded_frames, stream_of
from daic.dicom.frames import NATIVE, TRANSFORMED, TRANSFORMING, Image, check_labelled
from daic.dicom.layout import Layout
from daic.dicom.reading import PIXEL_DATA, UNDEFINED, Source, open_source, parsing, spool
from daic.dicom.repacking import jpeg_of
from daic.dicom.syntaxes import DCT_SYNTAXES, XL_REPACKED
from daic.dicom.values import number, text
from daic.dicom.writing import Fragments, around_pixels
from daic.errors import ImageError
from daic.reasons import ReasonCode

_CHUNK = 1 << 20
_RLE_HEADER = 64


def expand(
    file: IO[bytes],
    target: IO[bytes],
    syntax: str,
    scratch: Path | None = None,
    *,
    lossy: bool = False,
) -> None:
    """`syntax` is explicit or implicit VR little endian.

    With `lossy` the result is flagged so, even if no frame's own header admits to loss.
    """
    # pydicom converts a value when it is first asked for, so any step can meet a bad one.
    with open_source(file, scratch) as source, spool(scratch) as pixels, parsing():
        _ = source.header  # Read first, it saves reading the header twice.
        header = source.parse()
        if lossy:
            header.add_new("LossyImageCompression", "CS", "01")
        if source.syntax not in NATIVE:
            _expand_icons(header, source.syntax, 0)
        if source.pixel_data and source.pixel_data.encapsulated:
            for frame in _decoded(source, header):
                pixels.write(np.ascontiguousarray(frame).tobytes())
        elif source.pixel_data:
            _copy_native(source, pixels)
        pixels.write(b"\0" * (pixels.tell() % 2))
        if pixels.tell() >= UNDEFINED:
            raise ImageError(
                ReasonCode.TOO_LARGE, "uncompressed, its pixels would not fit one element"
            )
        head, tail = around_pixels(source, header, syntax)
        target.write(head)
        if source.pixel_data:
            vr = None if syntax == uid.ImplicitVRLittleEndian else _native_vr(source.header)
            target.write(element_header(PIXEL_DATA, vr, pixels.tell()))
            pixels.seek(0)
            shutil.copyfileobj(pixels, target)
        target.write(tail)


def _native_vr(header: Dataset) -> str:
    return "OW" if (number(header, "BitsAllocated") or 16) > 8 else "OB"


def _expand_icons(dataset: Dataset, syntax: uid.UID, depth: int) -> None:
    """Pixel data in an item may be compressed in the syntax of the whole (PS3.5 8.2)."""
    if depth > limits.NESTING:
        raise ImageError(ReasonCode.NESTED_TOO_DEEP)
    for tag, element in list(dataset.items()):
        if element.VR == "SQ":
            for item in dataset[tag].value:
                _expand_icons(item, syntax, depth + 1)
        elif (
            tag == PIXEL_DATA
            and isinstance(element, RawDataElement)
            and element.length == UNDEFINED
        ):
            _expand_icon(dataset, element.value or b"", syntax)


def _expand_icon(item: Dataset, fragments: bytes, syntax: uid.UID) -> None:
    described = Dataset({tag: each for tag, each in item.items() if tag.group == 0x28})
    body = encode(described) + element_header(PIXEL_DATA, "OB", UNDEFINED) + fragments
    icon = Source(Dataset(), io.BytesIO(body + SEQUENCE_END), syntax)
    pixels = b"".join(frame.tobytes() for frame in _decoded(icon, item))
    if "LossyImageCompression" not in described:
        item.pop("LossyImageCompression", None)
    item.add_new(PIXEL_DATA, _native_vr(icon.header), pixels + b"\0" * (len(pixels) % 2))


def _copy_native(source: Source, target: IO[bytes]) -> None:
    assert source.pixel_data
    if source.syntax not in NATIVE:
        raise ImageError(ReasonCode.UNSUPPORTED_TRANSFER_SYNTAX)
    bits = int(number(source.header, "BitsAllocated") or 8)
    word = max(bits // 8, 2 if source.pixel_data.vr == "OW" else 1)
    source.body.seek(source.pixel_data.start)
    for done in range(0, source.pixel_data.length, _CHUNK):
        data = source.body.read(min(_CHUNK, source.pixel_data.length - done))
        swapped = data if source.little_endian else np.frombuffer(data, f"u{word}").byteswap()
        target.write(bytes(swapped))


def _decoded(source: Source, header: Dataset) -> Iterator[Pixels]:
    """Also makes `header` describe the frames that it gives."""
    layout = Layout.of(source.header)
    assert source.pixel_data
    if layout.frames * layout.frame_bytes > limits.most_decoded(source.pixel_data.length):
        raise ImageError(ReasonCode.TOO_LARGE, f"it claims {layout.describe()}")
    if source.syntax == XL_REPACKED:
        return _decoded(_as_jpeg(source, layout), header)
    if layout.bits_allocated == 1 and layout.samples == 1:
        return _packed(source, layout)
    if layout.samples > 1:
        header.add_new("PlanarConfiguration", "US", 0)
    if source.syntax in TRANSFORMING and layout.photometric in TRANSFORMED:
        for each in (header, source.header):
            each.add_new("PhotometricInterpretation", "CS", "RGB")
    if source.syntax in DCT_SYNTAXES:
        header.add_new("LossyImageCompression", "CS", "01")
        if layout.samples > 1:
            return _through_pydicom(source, header, layout)
    try:
        image = Image(source)
    except ImageError as error:
        if error.code != ReasonCode.UNSUPPORTED_PIXEL_FORMAT:
            raise
        return _through_pydicom(source, header, layout)
    if image.lossy_codestream():
        header.add_new("LossyImageCompression", "CS", "01")
    return (frame.pixels for frame in image.exact_frames())


def _as_jpeg(source: Source, layout: Layout) -> Source:
    """The JPEG frames that were repacked, so that they decode just as they did before."""
    described = Dataset({tag: each for tag, each in source.parse().items() if tag.group == 0x28})
    body = io.BytesIO()
    body.write(encode(described))
    with Fragments(None) as frames:
        for data in encoded_frames(source, layout):
            stream_of(data, source.syntax, layout)
            frames.add(jpeg_of(data))
        frames.write(body)
    body.seek(0)
    return Source(Dataset(), body, uid.JPEGBaseline8Bit)


def _packed(source: Source, layout: Layout) -> Iterator[Pixels]:
    """One bit a pixel. A frame starts at the bit after the last one's end (PS3.5 8.1.1)."""
    check_labelled(source)
    left = np.empty(0, np.uint8)
    for data in encoded_frames(source, layout):
        bits = np.concatenate([left, _bits(data, source.syntax, layout)])
        whole, left = np.split(bits, [len(bits) // 8 * 8])
        yield np.packbits(whole, bitorder="little")
    yield np.packbits(left, bitorder="little")


def _bits(data: bytes, syntax: str, layout: Layout) -> Pixels:
    count = layout.rows * layout.columns
    if stream_of(data, syntax, layout):
        values = decode(data, syntax, layout).ravel()
    elif syntax == uid.RLELossless:
        with decoding():
            segment = imagecodecs.packbits_decode(data[_RLE_HEADER:], out=count + _RLE_HEADER)
        values = np.frombuffer(segment, np.uint8)
        # Some writers code the packed bytes, and others a byte for each pixel.
        if len(values) < count and len(values) - (count + 7) // 8 in (0, 1):
            values = np.unpackbits(values, bitorder="little")[:count]
    else:
        raise ImageError(ReasonCode.UNSUPPORTED_TRANSFER_SYNTAX)
    if len(values) - count not in (0, 1) or values.min() < 0 or values[:count].max() > 1:
        raise ImageError(ReasonCode.UNDECODABLE, "a frame does not hold one bit for each pixel")
    return values[:count].astype(np.uint8)


def _through_pydicom(source: Source, header: Dataset, layout: Layout) -> Iterator[Pixels]:
    """For formats that daic never writes. pydicom knows how writers mislabel colour in JPEG."""
    assert source.pixel_data
    if layout.bits_allocated % 8:
        raise ImageError(
            ReasonCode.UNSUPPORTED_PIXEL_FORMAT, f"{layout.bits_allocated} bits allocated"
        )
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
        raise ImageError(ReasonCode.UNDECODABLE, type(error).__name__) from None
