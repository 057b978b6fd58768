"""Codes every frame of an image exactly, and checks each."""

from dataclasses import dataclass

import numpy as np

from daic import registry
from daic.backends import Frame, LosslessCodec
from daic.dicom.codestreams import check_agrees
from daic.dicom.frames import Image
from daic.dicom.layout import stored_values
from daic.dicom.writing import Fragments, Rewritten
from daic.errors import ImageError
from daic.pipeline.decision import Record


@dataclass(frozen=True)
class Recoded:
    file: Rewritten
    #: Fields of the decision.
    record: Record


def recode_lossless(image: Image, name: str, fragments: Fragments) -> Recoded:
    codec = registry.lossless_codec(name)
    for frame in image.frames():
        syntax = codec.transfer_syntax(frame)
        fragments.add(exactly(codec, frame))
    header = image.source.parse()
    if image.layout.samples > 1:
        header.add_new("PlanarConfiguration", "US", 0)
        if frame.rgb and codec.transforms_colour:
            header.add_new("PhotometricInterpretation", "CS", "YBR_RCT")
    file = Rewritten(image.source, header, syntax, fragments)
    return Recoded(file, {"codec": name, "ratio": ratio(image, fragments)})


def exactly(codec: LosslessCodec, frame: Frame) -> bytes:
    data = codec.encode(frame)
    check_agrees(data, codec.transfer_syntax(frame), frame)
    decoded = stored_values(codec.decode(data), frame.bits_stored, frame.pixels.dtype)
    if not np.array_equal(decoded, frame.pixels):
        raise ImageError("the lossless codec did not give back the same values")
    return data


def ratio(image: Image, fragments: Fragments) -> float:
    return round(image.layout.frames * image.layout.frame_bytes / fragments.size, 3)
