"""JPEG through libjpeg-turbo: baseline 8-bit, extended 12-bit and lossless (PS3.5 8.2.1)."""

import imagecodecs
import numpy as np

from daic.backends import Encoder, EncoderOptions, Frame, LosslessCodec, LossyCodec, Pixels
from daic.errors import ImageError
from daic.reasons import ReasonCode


class Jpeg(LossyCodec):
    summary = "JPEG: 12-bit extended, or baseline for 8-bit images"
    network = "jpeg"
    method = "ISO_10918_1"
    lossless = "jpeg-lossless"
    unsigned_bits = 12

    def transfer_syntax(self, frame: Frame) -> str:
        return "1.2.840.10008.1.2.4.50" if frame.bits_stored == 8 else "1.2.840.10008.1.2.4.51"

    def prepare(self, frame: Frame, options: EncoderOptions) -> Encoder:
        return _JpegEncoder(frame)

    def decode(self, data: bytes) -> Pixels:
        return imagecodecs.jpeg8_decode(data)


class _JpegEncoder(Encoder):
    """The setting is libjpeg's quality."""

    settings = range(100, 0, -1)
    first_guess = 86

    def __init__(self, frame: Frame) -> None:
        from daic_plugins.codecs.dct import Blocks

        self._frame, self._blocks = frame, Blocks(frame)

    def step(self, setting: float) -> float:
        # libjpeg's scaling of its tables, and a floor for the rounding that remains at quality 100.
        return (5000 / setting if setting < 50 else 200 - 2 * setting) + 2

    def preview(self, setting: float) -> Pixels:
        return self._blocks.decoded(int(setting))

    def encode(self, setting: float) -> bytes:
        pixels, bits = self._frame.pixels, self._frame.bits_stored
        return bytes(
            imagecodecs.jpeg8_encode(pixels, int(setting), bitspersample=bits, optimize=True)
        )


class JpegLossless(LosslessCodec):
    summary = "JPEG lossless, first-order prediction"

    def transfer_syntax(self, frame: Frame) -> str:
        return "1.2.840.10008.1.2.4.70"

    def encode(self, frame: Frame) -> bytes:
        if frame.pixels.ndim == 3 and not frame.rgb:
            # libjpeg-turbo would label the components as RGB, and decoders would believe it.
            raise ImageError(ReasonCode.UNSUPPORTED_COLOUR_SPACE)
        words = _words(frame)
        space = "GRAYSCALE" if words.ndim == 2 else "RGB"
        return bytes(
            imagecodecs.jpeg8_encode(
                words,
                lossless=True,
                predictor=1,
                bitspersample=frame.bits_stored,
                colorspace=space,
                outcolorspace=space,
                subsampling="444",
            )
        )

    def decode(self, data: bytes) -> Pixels:
        return imagecodecs.jpeg8_decode(data)

    def size_floor(self, frame: Frame) -> int:
        """No Huffman code beats the entropy of the categories, and their extra bits are raw."""
        if frame.pixels.ndim != 2 or frame.pixels.shape[1] < 2:
            return 0
        differences = np.diff(_words(frame).astype(np.uint16, copy=False)).view(np.int16)
        # The exponent of a float is the category of T.81 Table H.2. The last has no extra bits.
        exponents = np.abs(differences.astype(np.float32)).view(np.int32) >> 23
        counts = np.bincount(exponents.ravel())
        used = np.flatnonzero(counts)
        bits = np.maximum(used - 126, 0) % 16 - np.log2(counts[used] / differences.size)
        return int(counts[used] @ bits / 8)


def _words(frame: Frame) -> Pixels:
    """JPEG has no sign: DICOM stores the two's complement of bits-stored width."""
    words = frame.pixels.astype(f"u{frame.pixels.itemsize}")
    words &= np.array((1 << frame.bits_stored) - 1, words.dtype)
    return words
