"""Lossless JPEG XL through libjxl, as bare codestreams (PS3.5 8.2.15)."""

import imagecodecs

from daic.backends import Frame, LosslessCodec, Pixels

#: Effort 7 is 1 to 4% smaller on CT, and takes eight times as long. `daic pack` uses that.
_EFFORT = 3


class JpegXlLossless(LosslessCodec):
    summary = "JPEG XL, lossless: the smallest, and few viewers read it"

    def transfer_syntax(self, frame: Frame) -> str:
        return "1.2.840.10008.1.2.4.110"

    def encode(self, frame: Frame) -> bytes:
        """A signed value goes as its two's complement in the stored bits (PS3.5 8.1.1)."""
        words = frame.pixels.astype(f"u{frame.pixels.itemsize}") & (1 << frame.bits_stored) - 1
        return bytes(
            imagecodecs.jpegxl_encode(
                words,
                lossless=True,
                effort=_EFFORT,
                bitspersample=frame.bits_stored,
                photometric="RGB" if words.ndim == 3 else "GRAY",
                planar=False,
                usecontainer=False,
                numthreads=1,
            )
        )

    def decode(self, data: bytes) -> Pixels:
        return imagecodecs.jpegxl_decode(data, numthreads=1)
