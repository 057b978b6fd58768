"""Lossless JPEG-LS through CharLS (PS3.5 8.2.3)."""

import imagecodecs

from daic.backends import Frame, LosslessCodec, Pixels
from daic_plugins.codecs.buffers import room_for

_START_OF_FRAME = b"\xff\xd8\xff\xf7"


class JpegLs(LosslessCodec):
    summary = "JPEG-LS, lossless"

    def transfer_syntax(self, frame: Frame) -> str:
        return "1.2.840.10008.1.2.4.80"

    def encode(self, frame: Frame) -> bytes:
        words = frame.pixels.astype(f"u{frame.pixels.itemsize}")
        stream = bytes(imagecodecs.jpegls_encode(words, out=room_for(words)))
        # imagecodecs puts a SPIFF header first, which DICOM decoders do not expect.
        return stream[stream.index(_START_OF_FRAME) :]

    def decode(self, data: bytes) -> Pixels:
        return imagecodecs.jpegls_decode(data)
