"""JPEG 2000 Part 1 through OpenJPEG, as raw codestreams (PS3.5 8.2.4)."""

import tempfile
from pathlib import Path

import imagecodecs
import numpy as np

from daic.backends import Encoder, EncoderOptions, Frame, LosslessCodec, LossyCodec, Pixels
from daic_plugins.codecs.buffers import room_for
from daic_plugins.codecs.htj2k import Htj2kLossless

_DEFAULT_BLOCK = 64
_WIDE_CARRIER_BITS = 23
#: In pixels.
_LARGE = 1 << 20


class Jpeg2000(LossyCodec):
    summary = "JPEG 2000, irreversible 9/7"
    network = "jpeg2000"
    method = "ISO_15444_1"
    lossless = "jpeg2000-lossless"
    mixes_with_lossless = True

    def transfer_syntax(self, frame: Frame) -> str:
        return "1.2.840.10008.1.2.4.91"

    def prepare(self, frame: Frame, options: EncoderOptions) -> Encoder:
        from daic_plugins.codecs.wavelet.encoder import WaveletEncoder

        return WaveletEncoder(frame, options, _code_indices, overhead=0.93)

    def parameters(self) -> frozenset[str]:
        return frozenset(["levels", "tissue_strength", *["block_size"] * has_block_sizes()])

    def decode(self, data: bytes) -> Pixels:
        return imagecodecs.jpeg2k_decode(data, numthreads=1)


class Jpeg2000Lossless(LosslessCodec):
    summary = "JPEG 2000, reversible 5/3"
    transforms_colour = True

    def transfer_syntax(self, frame: Frame) -> str:
        return "1.2.840.10008.1.2.4.90"

    def encode(self, frame: Frame) -> bytes:
        return _reversible(frame.pixels, frame.bits_stored, levels=5, rgb=frame.rgb)

    def decode(self, data: bytes) -> Pixels:
        return imagecodecs.jpeg2k_decode(data, numthreads=1)

    def size_floor(self, frame: Frame) -> int:
        from daic_plugins.codecs.wavelet.floor import wavelet_floor

        floor = wavelet_floor(frame)
        if frame.pixels.size >= _LARGE:
            # A radiograph gains too little for that floor. HTJ2K codes the same subbands in a
            # tenth of the time, and is about a tenth larger wherever there is noise.
            similar = len(Htj2kLossless().encode(frame))
            return max(floor, int(0.8 * similar)) if floor > similar / 4 else floor
        return floor


def _reversible(pixels: Pixels, bits: int, *, levels: int, rgb: bool = False) -> bytes:
    return bytes(
        imagecodecs.jpeg2k_encode(
            pixels,
            codecformat="j2k",
            reversible=True,
            bitspersample=bits,
            resolutions=levels + 1,
            planar=False,
            mct=rgb,
            numthreads=1,
            out=room_for(pixels),
        )
    )


def _code_indices(samples: Pixels, levels: int, block_size: int) -> bytes:
    narrow = samples.dtype == np.int16
    if block_size != _DEFAULT_BLOCK and narrow and has_block_sizes():
        return _through_glymur(samples, levels, block_size)
    return _reversible(samples, 16 if narrow else _WIDE_CARRIER_BITS, levels=levels)


def has_block_sizes() -> bool:
    """imagecodecs cannot set the code-block size. glymur can, if OpenJPEG is installed."""
    import glymur

    return tuple(glymur.version.openjpeg_version_tuple) >= (2, 4)


def _through_glymur(samples: Pixels, levels: int, block_size: int) -> bytes:
    import glymur

    # glymur takes only unsigned samples. The encoder's level shift takes this offset off again.
    unsigned = (samples.astype(np.int32) + (1 << 15)).astype(np.uint16)
    with tempfile.TemporaryDirectory(prefix="daic-") as folder:
        path = Path(folder, "indices.j2k")
        glymur.Jp2k(path, data=unsigned, numres=levels + 1, cbsize=(block_size, block_size))
        return path.read_bytes()
