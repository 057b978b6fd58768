"""Lossless JPEG-LS through CharLS (PS3.5 8.2.3)."""

from contextlib import suppress

import imagecodecs
import jpeg_ls

from daic.backends import Frame, LosslessCodec, Pixels
from daic_plugins.codecs.buffers import room_for

_START_OF_FRAME = b"\xff\xd8\xff\xf7"
_BY_PIXEL = 2


class JpegLs(LosslessCodec):
    summary = "JPEG-LS, lossless"

    def transfer_syntax(self, frame: Frame) -> str:
        return "1.2.840.10008.1.2.4.80"

    def encode(self, frame: Frame) -> bytes:
        words = frame.pixels.astype(f"u{frame.pixels.itemsize}")
        bits = frame.bits_stored
        # A decoder would give too small a sample for a precision below this range.
        if max(8 * words.itemsize - 8, 1) < bits < 8 * words.itemsize:
            # pyjpegls has no room for a frame that doubles, as one of a few pixels does.
            with suppress(RuntimeError):
                return _with_precision(words, bits)
        stream = bytes(imagecodecs.jpegls_encode(words, out=room_for(words)))
        # imagecodecs puts a SPIFF header first, which DICOM decoders do not expect.
        return stream[stream.index(_START_OF_FRAME) :]

    def decode(self, data: bytes) -> Pixels:
        return imagecodecs.jpegls_decode(data)


def _with_precision(words: Pixels, bits: int) -> bytes:
    """imagecodecs takes the precision from the array's type, and pyjpegls can be told."""
    rows, columns, samples = (*words.shape, 1)[:3]
    data = (words & (1 << bits) - 1).tobytes()
    stream = jpeg_ls.encode_buffer(data, rows, columns, samples, bits, interleave_mode=_BY_PIXEL)
    return bytes(stream)
