"""Joins the search to DICOM: codes every frame of an image with one codec, and checks each."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from daic import registry
from daic.backends import Frame, LosslessCodec
from daic.dicom import limits
from daic.dicom.codestreams import check_agrees
from daic.dicom.derivation import Loss, can_shift, derive, shift_rescale
from daic.dicom.extents import Extents
from daic.dicom.frames import Image
from daic.dicom.layout import stored_values
from daic.dicom.writing import Fragments, Rewritten
from daic.errors import ImageError
from daic.pipeline.decision import Record, search_record
from daic.policy.schema import Policy
from daic.search.ladder import shift_for
from daic.search.optimiser import search
from daic.version import __version__

_WHY_NOT_LOSSY = {
    "no_verdict": "too little of it is visible in any window for a verdict",
    "min_saving": "lossy coding would save too little over lossless",
    "value_range": "its range of values does not fit the lossy codec",
    "max_ratio": "no lossy setting stays under the ratio cap",
}


@dataclass(frozen=True)
class Recoded:
    file: Rewritten
    #: Fields of the decision.
    record: Record


class RefusedError(ImageError):
    """The search found nothing that passes."""

    def __init__(self, record: Record) -> None:
        constraint = record["stopped_by"]
        super().__init__(_WHY_NOT_LOSSY.get(constraint, "no lossy setting passes the checks"))
        self.record = record


def recode_lossless(image: Image, name: str, fragments: Fragments) -> Recoded:
    codec = registry.lossless_codec(name)
    for frame in image.frames():
        syntax = codec.transfer_syntax(frame)
        fragments.add(_exactly(codec, frame))
    header = image.source.parse()
    if image.layout.samples > 1:
        header.add_new("PlanarConfiguration", "US", 0)
        if frame.rgb and codec.transforms_colour:
            header.add_new("PhotometricInterpretation", "CS", "YBR_RCT")
    file = Rewritten(image.source, header, syntax, fragments)
    return Recoded(file, {"codec": name, "ratio": _ratio(image, fragments)})


def recode_lossy(image: Image, name: str, policy: Policy, fragments: Fragments) -> Recoded:
    """A frame that nothing passes for is stored exactly, where the transfer syntax allows that."""
    codec, layout = registry.lossy_codec(name), image.layout
    if layout.rows * layout.columns > limits.SAMPLES_SEARCHED:
        raise ImageError("its frames are too large to search")
    span = _span(image) if codec.unsigned_bits else None
    shift = shift_for(codec, span, layout.bits_allocated) if span else 0
    if shift is None or (shift and not can_shift(image.header)):
        raise RefusedError({"stopped_by": "value_range"})

    extents, records, stored = Extents(image.header), [], None
    for frame in image.frames():
        if policy.model.scope.hounsfield and not frame.hounsfield:
            raise ImageError("its values are not in Hounsfield units")
        result = search(frame, name, policy, span)
        records.append(search_record(result))
        if result.best:
            stored = result.best.decoded
            check_agrees(result.best.data, codec.transfer_syntax(stored), stored)
            fragments.add(result.best.data)
            extents.add(frame.pixels, stored.pixels)
        elif codec.mixes_with_lossless and layout.frames > 1:
            fragments.add(_exactly(registry.lossless_codec(codec.lossless), frame))
            extents.add(frame.pixels, frame.pixels)
        else:
            raise RefusedError(records[-1])
    if stored is None:
        raise RefusedError(records[0])

    record = {"codec": name, "ratio": _ratio(image, fragments), **_summary(records)}
    header = image.source.parse()
    digest = fragments.digest.hexdigest() if policy.uid == "derive" else None
    derive(header, Loss(codec.method, record["ratio"], _description(record, policy), digest))
    extents.apply(header, stored, shift)
    shift_rescale(header, shift)
    header.add_new("BitsStored", "US", stored.bits_stored)
    header.add_new("HighBit", "US", stored.bits_stored - 1)
    header.add_new("PixelRepresentation", "US", int(stored.signed))
    return Recoded(
        Rewritten(image.source, header, codec.transfer_syntax(stored), fragments), record
    )


def _exactly(codec: LosslessCodec, frame: Frame) -> bytes:
    data = codec.encode(frame)
    check_agrees(data, codec.transfer_syntax(frame), frame)
    decoded = stored_values(codec.decode(data), frame.bits_stored, frame.pixels.dtype)
    if not np.array_equal(decoded, frame.pixels):
        raise ImageError("the lossless codec did not give back the same values")
    return data


def _span(image: Image) -> tuple[int, int]:
    ends = list(chain.from_iterable((f.pixels.min(), f.pixels.max()) for f in image.frames()))
    return int(min(ends)), int(max(ends))


def _ratio(image: Image, fragments: Fragments) -> float:
    return round(image.layout.frames * image.layout.frame_bytes / fragments.size, 3)


def _summary(records: list[Record]) -> Record:
    lossy = [index for index, record in enumerate(records) if "setting" in record]
    closest = min(lossy, key=lambda index: records[index]["margin"])
    if len(records) == 1:
        return records[0]
    return records[closest] | {
        "frame": closest + 1,
        "max_error": max(records[index]["max_error"] for index in lossy),
        "posterior": min(records[index]["posterior"] for index in lossy),
        "frames": tuple({k: v for k, v in each.items() if k != "probes"} for each in records),
    }


def _description(record: Record, policy: Policy) -> str:
    return (
        f"Lossy compression by daic {__version__}: {record['codec']} at {record['ratio']:.2f}:1. "
        f"Model {policy.model.id}: {record['verdict']} (P = {record['posterior']:.3f}). "
        f"Largest error {record['max_error']:g}."
    )
