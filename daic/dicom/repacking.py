"""Baseline JPEG inside JPEG XL, from which the very same bytes can be rebuilt (PS3.5 A.4.12)."""

import imagecodecs
from pydicom import uid

from daic.dicom.fragments import decoding, encoded_frames, stream_of
from daic.dicom.jpegxl import unpadded
from daic.dicom.layout import Layout
from daic.dicom.reading import Source
from daic.dicom.syntaxes import XL_REPACKED
from daic.dicom.writing import Fragments, Rewritten
from daic.errors import ImageError

#: PS3.5 table 8.2.15-1.
_COLOURS = {("MONOCHROME2", 1), ("YBR_FULL_422", 3), ("RGB", 3)}


def repack(source: Source, fragments: Fragments) -> Rewritten:
    layout = Layout.of(source.header)
    plain = (layout.bits_allocated, layout.bits_stored, layout.signed) == (8, 8, False)
    if not plain or (layout.photometric, layout.samples) not in _COLOURS:
        raise ImageError("JPEG XL does not take JPEG of this kind")
    for data in encoded_frames(source, layout):
        stream_of(data, uid.JPEGBaseline8Bit, layout)
        with decoding():
            packed = bytes(imagecodecs.jpegxl_encode_jpeg(data, usecontainer=True, numthreads=1))
        stream_of(packed, XL_REPACKED, layout)
        if jpeg_of(packed + b"\0" * (len(packed) % 2)) != data:
            raise ImageError("its JPEG could not be rebuilt byte for byte")
        fragments.add(packed)
    header = source.parse()
    if layout.samples > 1:
        header.add_new("PlanarConfiguration", "US", 0)
    return Rewritten(source, header, XL_REPACKED, fragments)


def jpeg_of(fragment: bytes) -> bytes:
    with decoding():
        return bytes(imagecodecs.jpegxl_decode_jpeg(unpadded(fragment), numthreads=1))
