"""Codes every frame of an image exactly, and checks each."""

from dataclasses import dataclass

import numpy as np
from pydicom import uid

from daic import registry
from daic.backends import Frame, LosslessCodec
from daic.dicom.codestreams import check_agrees
from daic.dicom.frames import Image
from daic.dicom.layout import MONOCHROME, Layout, stored_values
from daic.dicom.reading import Source
from daic.dicom.repacking import repack
from daic.dicom.values import text
from daic.dicom.writing import Fragments, Rewritten
from daic.errors import ImageError
from daic.pipeline.decision import Record
from daic.reasons import ReasonCode

XL = "jpegxl-lossless"


@dataclass(frozen=True)
class Recoded:
    file: Rewritten
    #: Fields of the decision.
    record: Record


def is_coded_so(image: Image, name: str) -> bool:
    """Whether `recode_lossless` would keep its syntax. If so, every frame has been decoded."""
    codec = registry.lossless_codec(_safe(image, name))
    return all(codec.transfer_syntax(each) == image.source.syntax for each in image.exact_frames())


def recode_lossless(image: Image, name: str, fragments: Fragments) -> Recoded:
    check_colour_may_move(image)
    name = _safe(image, name)
    codec = registry.lossless_codec(name)
    for frame in image.exact_frames():
        syntax = codec.transfer_syntax(frame)
        fragments.add(exactly(codec, frame))
    header = image.source.parse()
    if image.layout.samples > 1:
        header.add_new("PlanarConfiguration", "US", 0)
        if frame.rgb and codec.transforms_colour:
            header.add_new("PhotometricInterpretation", "CS", "YBR_RCT")
    file = Rewritten(image.source, header, syntax, fragments)
    return Recoded(file, {"codec": name, "ratio": ratio(image.layout, fragments)})


def repack_jpeg(source: Source, fragments: Fragments) -> Recoded:
    file = repack(source, fragments)
    return Recoded(file, {"codec": XL, "ratio": ratio(Layout.of(source.header), fragments)})


def exactly(codec: LosslessCodec, frame: Frame) -> bytes:
    data = codec.encode(frame)
    check_agrees(data, codec.transfer_syntax(frame), frame)
    decoded = stored_values(codec.decode(data), frame.bits_stored, frame.pixels.dtype)
    if not np.array_equal(decoded, frame.pixels):
        raise ImageError(ReasonCode.LOSSLESS_MISMATCH)
    return data


def ratio(layout: Layout, fragments: Fragments) -> float:
    return round(layout.frames * layout.frame_bytes / fragments.size, 3)


def _safe(image: Image, name: str) -> str:
    """Decoders of these two expect a precision above Bits Stored, since DCMTK writes it so."""
    if not image.needs_whole_words:
        # PS3.5 table 8.2.15-1 has neither a palette nor YBR_FULL.
        fits = name != XL or image.layout.photometric in (*MONOCHROME, "RGB")
        return name if fits else "jpeg-ls"
    # pydicom masks the spare bits of JPEG as of raw pixels, but would show an overlay in JPEG-LS.
    return "jpeg-lossless" if image.layout.samples == 1 else "jpeg-ls"


def check_colour_may_move(image: Image) -> None:
    """Ultrasound (PS3.3 C.8.5.6.1.2) and most other classes tie the colour space to the syntax."""
    free = text(image.header, "SOPClassUID") == uid.SecondaryCaptureImageStorage
    is_rle = image.source.syntax == uid.RLELossless
    if image.layout.photometric == "YBR_FULL" and is_rle and not free:
        raise ImageError(ReasonCode.COLOUR_NEEDS_RLE)
