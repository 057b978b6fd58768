"""High-throughput JPEG 2000 through OpenJPH, as raw codestreams (PS3.5 8.2.14)."""

from functools import cache

import imagecodecs
import numpy as np

from daic.backends import Encoder, EncoderOptions, Frame, LosslessCodec, LossyCodec, Pixels


class Htj2k(LossyCodec):
    summary = "HTJ2K, irreversible 9/7: larger than JPEG 2000 and several times as fast"
    network = "jpeg2000"  # The same wavelet and quantiser make the same artefacts.
    method = "ISO_15444_15"
    lossless = "htj2k-lossless"
    mixes_with_lossless = True

    def transfer_syntax(self, frame: Frame) -> str:
        return "1.2.840.10008.1.2.4.203"

    def prepare(self, frame: Frame, options: EncoderOptions) -> Encoder:
        from daic_plugins.codecs.wavelet.encoder import WaveletEncoder

        return WaveletEncoder(frame, options, _code_indices, overhead=1.0)

    def parameters(self) -> frozenset[str]:
        return frozenset({"levels", "tissue_strength"})

    def decode(self, data: bytes) -> Pixels:
        """With OpenJPEG, as `daic assess` and most readers do. OpenJPH takes half the time, but
        rounds some pixels the other way, which can tip a close verdict."""
        return imagecodecs.jpeg2k_decode(data, numthreads=1)


class Htj2kLossless(LosslessCodec):
    summary = "HTJ2K, reversible 5/3"
    transforms_colour = True

    def transfer_syntax(self, frame: Frame) -> str:
        return "1.2.840.10008.1.2.4.201"

    def encode(self, frame: Frame) -> bytes:
        from daic_plugins.codecs.wavelet.codestream import with_precision

        # imagecodecs takes the precision from the array's type. So shift the level here, code
        # signed samples, and then declare what the header says.
        offset = 0 if frame.signed else 1 << (frame.bits_stored - 1)
        samples = (frame.pixels.astype(np.int32) - offset).astype(f"i{frame.pixels.itemsize}")
        stream = imagecodecs.htj2k_encode(samples, reversible=True, rgb=frame.rgb, planar=False)
        return with_precision(bytes(stream), frame)

    def decode(self, data: bytes) -> Pixels:
        return imagecodecs.htj2k_decode(data, planar=False)

    def size_floor(self, frame: Frame) -> int:
        from daic_plugins.codecs.wavelet.floor import wavelet_floor

        return wavelet_floor(frame)


def _code_indices(samples: Pixels, levels: int, block_size: int) -> bytes:
    resolutions = levels + _resolutions_over_levels()
    return bytes(imagecodecs.htj2k_encode(samples, reversible=True, resolutions=resolutions))


@cache
def _resolutions_over_levels() -> int:
    """By `resolutions`, imagecodecs 2026.3 means the levels, and later releases one more."""
    from daic_plugins.codecs.wavelet.codestream import levels_of

    stream = imagecodecs.htj2k_encode(np.zeros((64, 64), np.int16), reversible=True, resolutions=3)
    return 3 - levels_of(bytes(stream))
