"""Turns a reversible codestream of quantiser indices into the irreversible one that they mean."""

import math
import struct
from collections.abc import Sequence

import numpy as np

from daic.backends import Frame
from daic_plugins.codecs.wavelet.packets import Planes, shift_planes
from daic_plugins.codecs.wavelet.transform import Band

_SOC, _SOD, _EOC = b"\xff\x4f", b"\xff\x93", b"\xff\xd9"
_CAP, _SIZ, _COD, _QCD, _COM, _SOT = 0xFF50, 0xFF51, 0xFF52, 0xFF5C, 0xFF64, 0xFF90
_FIRST_SSIZ = 36
_USUAL_GUARD_BITS = 2
#: The side of the largest square code-block. Smaller ones lie wholly inside these.
BLOCK = 64


def step_code(step: float, band: Band, bits: int) -> tuple[int, int]:
    """The exponent and mantissa (E.1.1.1) that come closest below a step."""
    fraction, power = math.frexp(step)
    return max(bits + band.gain - (power - 1), 0), int((2 * fraction - 1) * 2048)


def step_size(code: tuple[int, int], band: Band, bits: int) -> float:
    exponent, mantissa = code
    return math.ldexp(1 + mantissa / 2048, bits + band.gain - exponent)


def with_precision(stream: bytes, frame: Frame) -> bytes:
    """Declares the frame's precision and sign in a stream of level-shifted, signed samples."""
    patched = bytearray(stream)
    first = len(_SOC) + 4 + _FIRST_SSIZ
    for component in range(int.from_bytes(stream[first - 2 : first])):
        patched[first + 3 * component] = frame.signed << 7 | frame.bits_stored - 1
    return bytes(patched)


def levels_of(stream: bytes) -> int:
    """The number of decomposition levels."""
    return _split(stream)[0][_COD][5]


def relabel(
    carrier: bytes,
    frame: Frame,
    bands: Sequence[Band],
    codes: Sequence[tuple[int, int]],
    peaks: Sequence[int],
    left_out: Sequence[Planes] | None = None,
) -> bytes:
    """`peaks` are the largest index of each band, and `codes` their steps. `left_out` says by how
    many bit planes the indices were shifted down, for each square of `BLOCK` in each band."""
    segments, packets = _split(with_precision(carrier, frame))
    cod, qcd = segments[_COD], segments[_QCD]
    if cod[5] != bands[0].level or cod[2:4] != b"\0\1" or cod[9] != 1:
        raise ValueError("the carrier is not a reversible stream of one layer at the levels asked")
    exponents = [exponent for exponent, _ in codes]
    if left_out:
        peaks = [peak << int(each.max()) for peak, each in zip(peaks, left_out, strict=True)]
    # E.1: a band has guard + exponent − 1 bit planes. One is left spare for HT's exponent bounds.
    needed = (peak.bit_length() + 2 - e for peak, e in zip(peaks, exponents, strict=True))
    guard = max(_USUAL_GUARD_BITS, *needed)
    if guard > 7 or guard + max(exponents) > 30:
        raise ValueError("the quantiser's steps do not fit a codestream")
    width, height, shifts = 4 << cod[6], 4 << cod[7], []
    for index, (band, exponent, old) in enumerate(zip(bands, exponents, qcd[1:], strict=True)):
        tops, lefts = np.arange(0, band.shape[0], height), np.arange(0, band.shape[1], width)
        shift = np.full((len(tops), len(lefts)), guard + exponent - (qcd[0] >> 5) - (old >> 3))
        if left_out:
            shift -= left_out[index][np.ix_(tops // BLOCK, lefts // BLOCK)]
        shifts.append(shift)
    packets = shift_planes(packets, shifts)

    segments[_COD] = cod[:9] + b"\0" + cod[10:]
    segments[_QCD] = struct.pack(
        f">B{len(codes)}H", guard << 5 | 2, *(e << 11 | m for e, m in codes)
    )
    if _CAP in segments:
        bound = max(guard + e - band.level for e, band in zip(exponents, bands, strict=True))
        segments[_CAP] = segments[_CAP][:4] + _ht_capabilities(bound)
    segments[_SOT] = struct.pack(">HIBB", 0, 14 + len(packets), 0, 1)
    header = b"".join(struct.pack(">HH", m, len(body) + 2) + body for m, body in segments.items())
    return _SOC + header + _SOD + packets + _EOC


def _ht_capabilities(magnitude_bits: int) -> bytes:
    """Ccap15 (T.814 A.3): irreversible transforms are in use, with this bound on magnitudes."""
    bound = max(magnitude_bits - 8, 0) if magnitude_bits < 28 else 20
    return (0x20 | bound).to_bytes(2)


def _split(stream: bytes) -> tuple[dict[int, bytes], bytes]:
    """The marker segments up to the only tile's data, less the comment, and that data."""
    segments = {}
    position = len(_SOC)
    while stream[position : position + 2] != _SOD:
        marker, length = struct.unpack_from(">HH", stream, position)
        if marker not in (_SIZ, _CAP, _COD, _QCD, _COM, _SOT):
            raise ValueError(f"the carrier has an unexpected marker, {marker:04X}")
        if marker != _COM:
            segments[marker] = stream[position + 4 : position + 2 + length]
        position += 2 + length
    return segments, stream[position + len(_SOD) : -len(_EOC)]
