"""Codes a slab of slices as standard codestreams, one for each plane of its axial transform."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, get_args

import imagecodecs
import numpy as np
from pydicom import uid

from daic import registry
from daic.backends import Frame
from daic.dicom.codestreams import inspect
from daic.dicom.syntaxes import XL_LOSSLESS
from daic.errors import ImageError
from daic.packs.lifting import Volume, forward, inverse

#: Each is also its file's suffix.
Coder = Literal["jxl", "jls", "j2k"]
MOST_LEVELS = 3
_SYNTAXES = {"jxl": XL_LOSSLESS, "jls": uid.JPEGLSLossless, "j2k": uid.JPEG2000Lossless}
_PLUGINS = {"jxl": "jpegxl-lossless", "jls": "jpeg-ls", "j2k": "jpeg2000-lossless"}
#: Effort 9 takes four times as long again.
_EFFORT = 7
_SAMPLE_SLICES, _SAMPLE_ROWS = 8, 96


class Method(NamedTuple):
    coder: Coder
    levels: int


def choose(slab: Volume) -> Method:
    """By trying each on a strip of its middle slices. JPEG XL is tried at its quick effort."""
    middle = max(len(slab) - _SAMPLE_SLICES, 0) // 2
    top = max(slab.shape[1] - _SAMPLE_ROWS, 0) // 2
    sample = slab[middle : middle + _SAMPLE_SLICES, top : top + _SAMPLE_ROWS]
    sizes = {
        Method(coder, levels): sum(
            len(_encode(e, coder, quick=True)[0]) for e in forward(sample, levels)
        )
        for levels in range(min(MOST_LEVELS, (len(sample) - 1).bit_length()) + 1)
        if fits(sample, levels)
        for coder in get_args(Coder)
    }
    # At full effort it gains at least this.
    return min(sizes, key=lambda each: sizes[each] * (0.99 if each.coder == "jxl" else 1))


def fits(slab: Volume, levels: int) -> bool:
    """Whether each plane still spans no more than 16 bits."""
    return int(np.ptp(forward(slab, levels), axis=(1, 2)).max()) < 1 << 16


def encode(slab: Volume, method: Method) -> Iterator[tuple[bytes, int]]:
    """Each plane's codestream, and the offset to add to its samples."""
    return (_encode(plane, method.coder) for plane in forward(slab, method.levels))


def decode(planes: list[tuple[bytes, int]], method: Method, shape: tuple[int, int]) -> Volume:
    codec = registry.lossless_codec(_PLUGINS[method.coder])
    bands = np.empty((len(planes), *shape), np.int32)
    for band, (data, offset) in zip(bands, planes, strict=True):
        stream = inspect(data, _SYNTAXES[method.coder])
        if not stream or stream.shape != shape:
            raise ImageError("a plane's size is not what the manifest says")
        band[:] = codec.decode(data)
        band += offset
    return inverse(bands, method.levels)


def _encode(plane: Volume, coder: Coder, *, quick: bool = False) -> tuple[bytes, int]:
    lowest = int(plane.min())
    samples = (plane - lowest).astype(np.uint16)
    bits = max(int(samples.max()).bit_length(), 9)
    if coder == "jxl" and not quick:
        data = imagecodecs.jpegxl_encode(
            samples, lossless=True, effort=_EFFORT, bitspersample=bits, numthreads=1
        )
        return bytes(data), lowest
    return registry.lossless_codec(_PLUGINS[coder]).encode(Frame(samples, bits)), lowest
