"""An image's frames as stored values, decoded one at a time."""

import os
from collections.abc import Iterator
from functools import cached_property

import imagecodecs
import numpy as np
from pydicom import uid

from daic.backends import Frame, Pixels, value_limits
from daic.dicom import limits
from daic.dicom.codestreams import FORMATS, Codestream, format_of
from daic.dicom.fragments import decode, decoding, encoded_frames, stream_of
from daic.dicom.layout import Layout, stored_values
from daic.dicom.reading import PixelData, Source
from daic.dicom.syntaxes import JPEG_FAMILY, XL_SYNTAXES
from daic.dicom.values import frame_macros, number, text
from daic.errors import ImageError
from daic.reasons import ReasonCode

NATIVE = (
    uid.ImplicitVRLittleEndian,
    uid.ExplicitVRLittleEndian,
    uid.DeflatedExplicitVRLittleEndian,
    uid.ExplicitVRBigEndian,
)
DECODABLE = (
    *NATIVE,
    uid.RLELossless,
    *uid.JPEGTransferSyntaxes,
    *uid.JPEGLSTransferSyntaxes,
    *uid.JPEG2000TransferSyntaxes,
    *XL_SYNTAXES,
)
#: Colour spaces that the decoders of these syntaxes turn into RGB.
TRANSFORMED = ("YBR_RCT", "YBR_ICT", "XYB")
TRANSFORMING = (*uid.JPEG2000TransferSyntaxes, *XL_SYNTAXES)
_FRAME_START = 4096


class Image:
    """The pixels of a source, in a form that daic can decode and code again exactly."""

    def __init__(self, source: Source) -> None:
        self.source, self.header = source, source.header
        self.data = _pixel_data(source)
        check_labelled(source)
        self.layout = Layout.of(self.header)
        self.layout.check_recodable(self.header)
        if source.syntax not in DECODABLE:
            raise ImageError(ReasonCode.UNSUPPORTED_TRANSFER_SYNTAX, source.syntax.name[:64])
        transformed = self.layout.photometric in TRANSFORMED
        if transformed and source.syntax in TRANSFORMING:
            raise ImageError(
                ReasonCode.UNSUPPORTED_PIXEL_FORMAT,
                f"it decodes to RGB, not {self.layout.photometric}",
            )
        self._check_size()

    def frames(self) -> Iterator[Frame]:
        """Raises where the stored values would not be all that the pixel data holds."""
        layout = self.layout
        layout.check_plain(self.header)
        rescales = frame_macros(self.header, "PixelValueTransformationSequence", layout.frames)
        is_ct = text(self.header, "Modality").upper() == "CT"
        for pixels, rescale in zip(self._words(), rescales, strict=True):
            slope, intercept = number(rescale, "RescaleSlope"), number(rescale, "RescaleIntercept")
            # PS3.3 C.8.2.1: an original CT image is in HU unless it says otherwise.
            units = text(rescale, "RescaleType").upper() in ("", "HU")
            yield Frame(
                stored_values(pixels, layout.bits_stored, layout.dtype),
                layout.bits_stored,
                slope=slope or 1.0,
                intercept=intercept or 0.0,
                hounsfield=is_ct and units and bool(slope) and intercept is not None,
                rgb=layout.photometric == "RGB",
            )

    def exact_frames(self) -> Iterator[Frame]:
        """`frames`, or whole words with every bit counted as stored if `needs_whole_words`."""
        if not self.needs_whole_words:
            return self.frames()
        layout = self.layout
        words = (each.astype(layout.dtype, copy=False) for each in self._words())
        return (Frame(each, layout.bits_allocated) for each in words)

    @cached_property
    def needs_whole_words(self) -> bool:
        try:
            self.layout.check_plain(self.header)
            if self._has_spare_bits():
                for words in self._words():
                    stored_values(words, self.layout.bits_stored, self.layout.dtype)
        except ImageError as error:
            if error.code not in (ReasonCode.UNUSUAL_PIXEL_FORMAT, ReasonCode.HIDDEN_BITS):
                raise
            return True
        return False

    def lossy_codestream(self) -> bool:
        """Whether any frame's own header admits to loss."""
        return any(stream and stream.lossy for stream in self._streams())

    def _has_spare_bits(self) -> bool:
        if self.layout.bits_stored == self.layout.bits_allocated:
            return False
        return not self.data.encapsulated or any(map(self._holds_words, self._streams()))

    def _holds_words(self, stream: Codestream | None) -> bool:
        """RLE always does. JPEG and JPEG-LS do as DCMTK writes them."""
        return stream is None or (
            stream.signed is None
            and not stream.lossy
            and stream.precision == self.layout.bits_allocated
        )

    def _streams(self) -> Iterator[Codestream | None]:
        frames = encoded_frames(self.source, self.layout) if self.data.encapsulated else ()
        return (stream_of(data, self.source.syntax, self.layout) for data in frames)

    def _words(self) -> Iterator[Pixels]:
        return self._decoded() if self.data.encapsulated else self._native()

    def _check_size(self) -> None:
        claimed = self.layout.frames * self.layout.frame_bytes
        if self.data.encapsulated:
            if claimed > limits.most_decoded(self.data.length):
                detail = f"{self.data.length:,} bytes claim to hold {self.layout.describe()}"
                raise ImageError(ReasonCode.TOO_LARGE, detail)
        elif self.data.length < claimed:
            raise ImageError(
                ReasonCode.TRUNCATED, f"it has too few bytes for {self.layout.describe()}"
            )
        elif (excess := self.data.length - claimed) > 1:
            self.source.body.seek(self.data.start + claimed)
            if excess >= self.layout.frame_bytes or self.source.body.read(excess).strip(b"\0"):
                raise ImageError(ReasonCode.EXTRA_PIXEL_DATA)

    def _native(self) -> Iterator[Pixels]:
        layout, body = self.layout, self.source.body
        # Big endian swaps each word of OW, even where a word holds two 8-bit samples.
        swap = not self.source.little_endian and (
            layout.bits_allocated == 16 or self.data.vr == "OW"
        )
        for index in range(layout.frames):
            start = index * layout.frame_bytes
            lead = start % 2 if swap else 0
            body.seek(self.data.start + start - lead)
            raw = np.frombuffer(body.read(lead + layout.frame_bytes + swap), np.uint8)
            if swap:
                raw = raw[: len(raw) // 2 * 2].view(np.uint16).byteswap().view(np.uint8)
            samples = raw[lead : lead + layout.frame_bytes].view(layout.dtype)
            yield self._arranged(samples, planar=layout.planar)

    def _arranged(self, samples: Pixels, *, planar: bool) -> Pixels:
        if planar and self.layout.samples > 1:
            samples = np.ascontiguousarray(samples.reshape(self.layout.samples, -1).T)
        return samples.reshape(self.layout.shape)

    def _decoded(self) -> Iterator[Pixels]:
        for data in encoded_frames(self.source, self.layout):
            if stream := stream_of(data, self.source.syntax, self.layout):
                yield self._signed_as_header(decode(data, self.source.syntax, self.layout), stream)
            else:
                yield self._rle(data)

    def _rle(self, data: bytes) -> Pixels:
        room = self.layout.frame_bytes
        with decoding():
            decoded = imagecodecs.dicomrle_decode(data, self.layout.dtype, out=room + 64)
            return self._arranged(np.frombuffer(decoded, self.layout.dtype), planar=True)

    def _signed_as_header(self, pixels: Pixels, stream: Codestream) -> Pixels:
        """Many writers code two's complement words as if they were unsigned."""
        layout = self.layout
        if self._holds_words(stream):
            return pixels
        if layout.signed and not stream.signed:
            if stream.precision < layout.bits_stored and pixels.max() >> (stream.precision - 1):
                raise ImageError(ReasonCode.UNDECODABLE, "the sign of its values is in doubt")
            if stream.precision <= layout.bits_allocated:
                return stored_values(pixels, stream.precision, layout.dtype)
        low, high = value_limits(layout.bits_stored, signed=layout.signed)
        if pixels.min() < low or pixels.max() > high:
            raise ImageError(ReasonCode.UNDECODABLE, "its values do not fit its header")
        return pixels


def check_labelled(source: Source) -> None:
    """Holds the form of the pixel data, and how its first frame starts, to the transfer syntax."""
    _, data, syntax = source.header, source.pixel_data, source.syntax  # Parsing finds the pixels.
    known = syntax in NATIVE or syntax == uid.RLELossless or syntax.startswith(JPEG_FAMILY)
    if data is None or not known:
        return
    if data.encapsulated == (syntax in NATIVE):
        form = "encapsulated" if data.encapsulated else "not encapsulated"
        raise ImageError(ReasonCode.MISLABELLED, f"it is {form}, under {syntax.name:.64}")
    if data.encapsulated:
        source.body.seek(data.start + 4)
        source.body.seek(int.from_bytes(source.body.read(4), "little") + 8, os.SEEK_CUR)
        found = format_of(source.body.read(_FRAME_START))
        if found and syntax in DECODABLE and syntax not in FORMATS[found]:
            raise ImageError(ReasonCode.MISLABELLED, f"it is {found}, under {syntax.name}")
        if not found and syntax in DECODABLE and _is_raw(source, data):
            raise ImageError(ReasonCode.MISLABELLED, f"it is not compressed, under {syntax.name}")


def _is_raw(source: Source, data: PixelData) -> bool:
    """Whether the first fragment is exactly as long as one plain frame, or as all of them."""
    source.body.seek(data.start + 4)
    source.body.seek(int.from_bytes(source.body.read(4), "little") + 4, os.SEEK_CUR)
    length = int.from_bytes(source.body.read(4), "little")
    try:
        layout = Layout.of(source.header)
    except ImageError:
        return False
    return any(
        length == n + n % 2 for n in (layout.frame_bytes, layout.frames * layout.frame_bytes)
    )


def _pixel_data(source: Source) -> PixelData:
    header = source.header
    if "FloatPixelData" in header or "DoubleFloatPixelData" in header:
        raise ImageError(ReasonCode.FLOATING_POINT)
    if source.pixel_data is None:
        if "BitsAllocated" in header and "PixelDataProviderURL" not in header:
            raise ImageError(ReasonCode.TRUNCATED, "it describes an image and holds none")
        raise ImageError(ReasonCode.NOT_IMAGE)
    return source.pixel_data
