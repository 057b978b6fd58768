"""Reads what a compressed frame says of itself, before anything is decoded or allocated."""

import io
import struct
import warnings
from contextlib import suppress
from dataclasses import dataclass

from pydicom import uid

from daic.backends import Frame
from daic.dicom import jpegxl
from daic.dicom.syntaxes import XL_REPACKED, XL_SYNTAXES
from daic.errors import ImageError
from daic.reasons import ReasonCode

FORMATS = {
    "JPEG": uid.JPEGTransferSyntaxes,
    "JPEG-LS": uid.JPEGLSTransferSyntaxes,
    "JPEG 2000": uid.JPEG2000TransferSyntaxes,
    "JPEG XL": XL_SYNTAXES,
    "RLE": uid.RLETransferSyntaxes,
}

_J2K_START = b"\xff\x4f\xff\x51"
_MOST_TILES = 65535
_LOSSLESS_FRAME, _JPEG_LS_FRAME, _SCAN = 0xC3, 0xF7, 0xDA
_FRAMES = {*range(0xC0, 0xD0), _JPEG_LS_FRAME} - {0xC4, 0xC8, 0xCC}


@dataclass(frozen=True)
class Codestream:
    shape: tuple[int, ...]
    precision: int
    #: None where the format has no sign.
    signed: bool | None
    lossy: bool


def inspect(data: bytes, syntax: str) -> Codestream | None:
    """None for a syntax whose frames have no header of their own that daic knows."""
    try:
        if syntax in uid.JPEG2000TransferSyntaxes:
            return _jpeg2000(data)
        if syntax in (*uid.JPEGTransferSyntaxes, *uid.JPEGLSTransferSyntaxes):
            return _jpeg(data)
        if syntax in XL_SYNTAXES:
            *sides, precision, perceptual = jpegxl.read_header(data)
            return Codestream(_shape(*sides), precision, None, perceptual or syntax == XL_REPACKED)
    except (ArithmeticError, LookupError, OSError, RuntimeError, ValueError, struct.error):
        raise ImageError(ReasonCode.UNDECODABLE, "a frame's header is damaged") from None
    return None


def format_of(start: bytes) -> str | None:
    """Which of `FORMATS` a frame is in, going by its first bytes."""
    if start.startswith((_J2K_START, b"\0\0\0\x0cjP  ")):
        return "JPEG 2000"
    if start.startswith((jpegxl.CODESTREAM, jpegxl.CONTAINER)):
        return "JPEG XL"
    if start[1:8] == b"\0\0\0\x40\0\0\0" and 0 < start[0] < 16:  # PS3.5 G.5
        return "RLE"
    if start.startswith(b"\xff\xd8\xff"):
        with suppress(LookupError, struct.error):
            return "JPEG-LS" if _JPEG_LS_FRAME in _segments(start) else "JPEG"
    return None


def check_agrees(data: bytes, syntax: str, frame: Frame) -> None:
    """Holds a frame that daic has encoded to the header that it will be stored under."""
    stream = inspect(data, syntax)
    if stream is None:
        return
    if stream.shape != frame.pixels.shape or (
        stream.signed is not None
        and (stream.precision, stream.signed) != (frame.bits_stored, frame.signed)
    ):
        raise ImageError(ReasonCode.CODEC_HEADER_MISMATCH)


def bare(data: bytes) -> bytes:
    """A JPEG 2000 codestream without the JP2 boxes that some writers wrongly leave round it."""
    return data[data.index(_J2K_START) :]


def _shape(rows: int, columns: int, samples: int) -> tuple[int, ...]:
    return (rows, columns) if samples == 1 else (rows, columns, samples)


def _jpeg2000(data: bytes) -> Codestream:
    from glymur.codestream import Codestream as Parser

    stream = bare(data)
    with warnings.catch_warnings(action="ignore"):
        segments = Parser(io.BytesIO(stream), len(stream), header_only=True).segment
    size = next(segment for segment in segments if segment.marker_id == "SIZ")
    styles = [segment.xform for segment in segments if segment.marker_id == "COD"]
    styles += [segment.spcoc[4] for segment in segments if segment.marker_id == "COC"]
    if not styles or -(-size.xsiz // size.xtsiz) * -(-size.ysiz // size.ytsiz) > _MOST_TILES:
        raise ValueError("no coding style, or too many tiles")
    shape = _shape(size.ysiz - size.yosiz, size.xsiz - size.xosiz, len(size.bitdepth))
    return Codestream(shape, max(size.bitdepth), bool(size.signed[0]), lossy=not all(styles))


def _segments(data: bytes) -> dict[int, bytes]:
    """ITU-T T.81 B.2 and T.87 C.2."""
    segments: dict[int, bytes] = {}
    position = data.index(b"\xff\xd8") + 2
    while _SCAN not in segments:
        while data[position] == 0xFF:
            position += 1
        marker, length = struct.unpack_from(">BH", data, position)
        segments.setdefault(marker, data[position + 3 : position + 1 + length])
        position += 1 + length
    return segments


def _jpeg(data: bytes) -> Codestream:
    segments = _segments(data)
    (kind,) = _FRAMES.intersection(segments)
    precision, rows, columns, samples = struct.unpack_from(">BHHB", segments[kind])
    near, _, point_transform = segments[_SCAN][-3:]
    exact = kind == _LOSSLESS_FRAME or (kind == _JPEG_LS_FRAME and near == 0)
    lossy = not exact or point_transform & 0xF != 0
    return Codestream(_shape(rows, columns, samples), precision, None, lossy)
