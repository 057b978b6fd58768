"""Joins the search to DICOM: codes every frame of an image with one codec, and checks each."""

from itertools import chain

from daic import registry
from daic.dicom import limits
from daic.dicom.codestreams import check_agrees
from daic.dicom.derivation import Loss, can_shift, derive, shift_rescale
from daic.dicom.extents import Extents
from daic.dicom.frames import Image
from daic.dicom.writing import Fragments, Rewritten
from daic.errors import ImageError
from daic.pipeline.decision import Record, search_record
from daic.pipeline.lossless import Recoded, exactly, ratio, recode_lossless
from daic.pipeline.scope import coverage
from daic.pipeline.scope.judges import ByNoise
from daic.policy.schema import Policy
from daic.reasons import ReasonCode
from daic.search.ladder import shift_for
from daic.search.noise.rule import kept_in_words
from daic.search.optimiser import search
from daic.version import __version__

_WHY_NOT_LOSSY = {
    "no_verdict": ReasonCode.NO_VERDICT,
    "no_noise": ReasonCode.NO_NOISE,
    "min_saving": ReasonCode.TOO_LITTLE_SAVING,
    "value_range": ReasonCode.VALUE_RANGE,
    "max_ratio": ReasonCode.RATIO_CAP,
}


class RefusedError(ImageError):
    """The search found nothing that passes."""

    def __init__(self, record: Record) -> None:
        constraint = record["stopped_by"]
        super().__init__(_WHY_NOT_LOSSY.get(constraint, ReasonCode.NO_SETTING_PASSES))
        self.record = record


def rename_exactly(image: Image, policy: Policy, fragments: Fragments) -> Recoded:
    """Exact pixels, marked and renamed like the lossy images of its series."""
    exact = recode_lossless(image, policy.lossless_name, fragments)
    header = exact.file.header
    description = f"Exact copy by daic {__version__}, in a series that has lossy compression."
    derive(header, Loss(None, None, description, *_identity(fragments, policy)))
    file = Rewritten(image.source, header, exact.file.syntax, fragments)
    return Recoded(file, exact.record | {"max_error": 0.0})


def recode_lossy(
    image: Image, name: str, policy: Policy, fragments: Fragments, by_noise: ByNoise | None
) -> Recoded:
    """A frame that nothing passes for is stored exactly, where the transfer syntax allows that."""
    codec, layout = registry.lossy_codec(name), image.layout
    if layout.rows * layout.columns > limits.SAMPLES_SEARCHED:
        raise ImageError(ReasonCode.FRAMES_TOO_LARGE)
    if layout.narrow:
        raise ImageError(ReasonCode.TOO_FEW_BITS)
    span = _span(image) if codec.unsigned_bits else None
    shift = shift_for(codec, span, layout.bits_allocated) if span else 0
    if shift is None or (shift and not can_shift(image.header)):
        raise RefusedError({"stopped_by": "value_range"})

    extents, records, stored = Extents(image.header), [], None
    for frame in coverage.spaced_frames(image):
        if not by_noise:
            coverage.check_pixels(frame, policy.model.scope)
        result = search(frame, name, policy, span, by_noise.rule(frame) if by_noise else None)
        records.append(search_record(result))
        if result.best:
            stored = result.best.decoded
            check_agrees(result.best.data, codec.transfer_syntax(stored), stored)
            fragments.add(result.best.data)
            extents.add(frame.pixels, stored.pixels)
        elif codec.mixes_with_lossless and layout.frames > 1:
            fragments.add(exactly(registry.lossless_codec(codec.lossless), frame))
            extents.add(frame.pixels, frame.pixels)
        else:
            raise RefusedError(records[-1])
    if stored is None:
        raise RefusedError(records[0])

    record = {"codec": name, "ratio": ratio(image.layout, fragments), **_summary(records)}
    header = image.source.parse()
    identity = _identity(fragments, policy)
    derive(header, Loss(codec.method, record["ratio"], _description(record, policy), *identity))
    extents.apply(header, stored, shift)
    shift_rescale(header, shift)
    header.add_new("BitsStored", "US", stored.bits_stored)
    header.add_new("HighBit", "US", stored.bits_stored - 1)
    header.add_new("PixelRepresentation", "US", int(stored.signed))
    return Recoded(
        Rewritten(image.source, header, codec.transfer_syntax(stored), fragments), record
    )


def _identity(fragments: Fragments, policy: Policy) -> tuple[str | None, bool]:
    digest = fragments.digest.hexdigest() if policy.uid == "derive" else None
    return digest, policy.series_uid == "derive"


def _span(image: Image) -> tuple[int, int]:
    ends = list(chain.from_iterable((f.pixels.min(), f.pixels.max()) for f in image.frames()))
    return int(min(ends)), int(max(ends))


def _summary(records: list[Record]) -> Record:
    lossy = [index for index, record in enumerate(records) if "setting" in record]
    closest = min(lossy, key=lambda index: records[index]["margin"])
    if len(records) == 1:
        return records[0]
    posteriors = filter(None, (records[index]["posterior"] for index in lossy))
    return records[closest] | {
        "frame": closest + 1,
        "max_error": max(records[index]["max_error"] for index in lossy),
        "posterior": min(posteriors, default=None),
        "frames": tuple({k: v for k, v in each.items() if k != "probes"} for each in records),
    }


def _description(record: Record, policy: Policy) -> str:
    if record.get("noise"):
        kept = kept_in_words(record["detectability"], record["dose_share"])
        verdict = f"Judged against its own noise alone: {kept}"
    else:
        verdict = f"Model {policy.model.id}: {record['verdict']} (P = {record['posterior']:.3f})"
    return (
        f"Lossy compression by daic {__version__}: {record['codec']} at {record['ratio']:.2f}:1. "
        f"{verdict}. Largest error {record['max_error']:g}."
    )
