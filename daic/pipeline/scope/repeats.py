"""Recognises time series and parameter series: the same slices of a study, acquired repeatedly.

Programs fit curves to such images. No single header need show it, since each time point or flip
angle may be a series of its own.
"""

import hashlib
import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from pydicom import Dataset

from daic.dicom.derivation import predecessor_of
from daic.dicom.values import frame_macros, items, numbers, text, texts
from daic.pipeline.scope.descriptions import descriptions

Repeat = Literal["time-series", "parameter-series"]

#: Two MR acquisitions are a pair before and after contrast. A CT of the liver has up to five.
TIME_POINTS = {"MR": 3, "CT": 6}
#: Millimetres between the corners of slices that count as the same.
_SAME_PLACE = 0.2
#: Scanners adjust the other settings by up to this share when one is changed.
_ALIKE = 0.2
#: Values of one setting that are closer than this share count as one.
_APART = 0.1
#: Of one multi-frame object. It is more than any limit here needs.
_MOST_FRAMES = 32
_DIGEST = 12
_TYPES = {"MR": "MRImageFrameTypeSequence", "CT": "CTImageFrameTypeSequence"}
_MACROS = (
    "FrameContentSequence",
    "MREchoSequence",
    "MRModifierSequence",
    "MRTimingAndRelatedParametersSequence",
)
#: Some makers name the parts of a Dixon scan only in the description.
_DIXON = re.compile(r"\b(water|fat|in ?phase|(out|opp)\w*|in|ip|op|[wf]$)\b")


class _Settings(NamedTuple):
    echo: float
    inversion: float
    flip: float
    repetition: float


#: How many values of a setting make a parameter series. Two echoes are PD and T2, or in and
#: opposed phase, and ordinary scans of one study have various repetition times.
_VALUES = _Settings(echo=3, inversion=3, flip=3, repetition=4)


class _Slice(NamedTuple):
    #: Of the first pixel, as `_place` gives it.
    place: tuple[float, ...]
    modality: str
    #: Digests, which only need to differ.
    series: str
    image: str
    moment: str
    settings: _Settings
    gradient_echo: bool
    contrast: bool


def acquisition_of(header: Dataset) -> str:
    """Where, when and how an image was acquired. Empty if it cannot be part of such a series.

    It is text, so that it can be stored. It starts with a digest of what the images of one such
    series have in common, so a study's other images are passed over without parsing them.
    """
    if (modality := text(header, "Modality").upper()) not in TIME_POINTS:
        return ""
    count = max(len(items(header, "PerFrameFunctionalGroupsSequence")), 1)

    def frames(macro: str) -> list[Dataset]:
        return frame_macros(header, macro, count)

    corners = [numbers(each, "ImagePositionPatient") for each in frames("PlanePositionSequence")]
    axes = numbers(frames("PlaneOrientationSequence")[0], "ImageOrientationPatient")
    if len(corners[0]) != 3:
        return ""
    # One place stands for a multi-frame object, and the first frame's kind for its kinds.
    first = corners[0]
    types = [texts(e, "FrameType") or texts(e, "ImageType") for e in frames(_TYPES[modality])]
    here = [
        n
        for n, corner in enumerate(corners)
        if len(corner) == 3 and math.dist(corner, first) < _SAME_PLACE and types[n] == types[0]
    ]
    places = [frames(macro) for macro in _MACROS]
    image = predecessor_of(header) or text(header, "SOPInstanceUID")
    each_frame = [
        (_digest(image, n), *_timing(header, [each[n] for each in places]))
        for n in here[:_MOST_FRAMES]
    ]
    sequence = texts(header, "ScanningSequence") or texts(header, "EchoPulseSequence")
    facts = (
        _place(first, axes),
        modality,
        _digest(text(header, "SeriesInstanceUID")),
        not {"SE", "SPIN"}.intersection(sequence),
        bool(text(header, "ContrastBolusAgent")),
        each_frame,
    )
    # A lossy result is DERIVED, and is the same acquisition all the same.
    common = (modality, [round(each, 2) + 0 for each in axes], types[0][2:], sequence)
    return _digest(*common, *_technique(header)) + json.dumps(facts, separators=(",", ":"))


def kind_of(series: Iterable[str], study: Iterable[str]) -> Repeat | None:
    """Both are as `acquisition_of` gives them. The study need not include the series."""
    own = set(series) - {""}
    if not own:
        return None
    stacks: dict[str, set[str]] = {each[:_DIGEST]: set() for each in own}
    for source in (own, study):
        for each in source:
            if (stack := stacks.get(each[:_DIGEST])) is not None:
                stack.add(each)
    votes: Counter[Repeat | None] = Counter()
    for stack in stacks.values():
        for found in _by_place(stack):
            kind = _kind([each for slices in found.values() for each in slices])
            votes[kind] += len(own.intersection(found))
    # A few shared slices are an overlap, or the slice on which a bolus was tracked.
    if votes.pop(None, 0) > len(own) / 2:
        return None
    return max(sorted(filter(None, votes)), key=votes.__getitem__)


def _by_place(stack: Iterable[str]) -> Iterator[dict[str, list[_Slice]]]:
    open_places: dict[tuple[float, ...], dict[str, list[_Slice]]] = {}
    for slices, acquisition in sorted((_parse(each), each) for each in stack):
        here = slices[0].place
        for passed in [each for each in open_places if here[0] - each[0] > _SAME_PLACE]:
            yield open_places.pop(passed)
        near = (each for each in open_places if math.dist(each, here) < _SAME_PLACE)
        open_places.setdefault(next(near, here), {})[acquisition] = slices
    yield from open_places.values()


def _kind(slices: list[_Slice]) -> Repeat | None:
    """Of the images at one place."""
    if len(slices) < 2:
        return None
    by_settings: dict[_Settings, list[_Slice]] = defaultdict(list)
    for each in slices:
        by_settings[each.settings].append(each)
    if len(by_settings) > _MOST_FRAMES or any(_varies(e[0], slices) for e in by_settings.values()):
        return "parameter-series"
    for settings in by_settings:
        alike = [each for each in slices if _are_alike(settings, each.settings)]
        if _time_points(alike) >= TIME_POINTS[slices[0].modality]:
            return "time-series"
    return None


def _varies(one: _Slice, slices: list[_Slice]) -> bool:
    for index, (name, least) in enumerate(zip(_Settings._fields, _VALUES, strict=True)):
        # A longer inversion time often needs a longer repetition time.
        free = (name, "repetition") if name == "inversion" else (name,)
        alike = [each for each in slices if _are_alike(one.settings, each.settings, free)]
        if _distinct(each.settings[index] for each in alike) >= least:
            return True
        # Two angles far apart are enough to map T1, unless contrast was given between them.
        widest = max(each.settings.flip for each in alike if each.contrast == one.contrast)
        if name == "flip" and one.gradient_echo and 0 < 2 * one.settings.flip <= widest:
            return True
    return False


def _time_points(slices: list[_Slice]) -> int:
    """Filtered copies of one acquisition have its moment, and count once."""
    moments = len({each.moment for each in slices})
    if slices[0].modality == "CT":  # One CT acquisition is often reconstructed many times.
        return moments
    images = {each.image: each.series for each in slices}
    # One moment for all may mean that de-identification has removed the times.
    return len(images) if moments == 1 else max(moments, *Counter(images.values()).values())


def _are_alike(one: _Settings, other: _Settings, free: tuple[str, ...] = ()) -> bool:
    pairs = zip(_Settings._fields, one, other, strict=True)
    return all(name in free or math.isclose(a, b, rel_tol=_ALIKE) for name, a, b in pairs)


def _distinct(values: Iterable[float]) -> int:
    count, last = 0, 0.0
    for value in sorted(values):
        if value > last * (1 + _APART):
            count, last = count + 1, value
    return count


def _parse(acquisition: str) -> list[_Slice]:
    place, modality, series, gradient_echo, contrast, frames = json.loads(acquisition[_DIGEST:])
    return [
        _Slice(
            tuple(place), modality, series, image, moment, _Settings(*each), gradient_echo, contrast
        )
        for image, moment, each in frames
    ]


def _place(corner: list[float], axes: list[float]) -> list[float]:
    """The axis that the stack runs along comes first, so that sorting keeps neighbours close."""
    across = min(range(3), key=lambda n: math.hypot(*axes[n::3])) if len(axes) == 6 else 2
    return [round(each, 2) for each in corner[across:] + corner[:across]]


def _timing(header: Dataset, places: list[Dataset]) -> tuple[str, _Settings]:
    content, echo, modifier, timing = places

    def value(place: Dataset, *keywords: str) -> float:
        return next((found[0] for each in keywords if (found := numbers(place, each))), 0)

    when = (
        text(header, "AcquisitionTime") or text(header, "AcquisitionDateTime"),
        [text(header, each) for each in ("AcquisitionNumber", "TemporalPositionIdentifier")],
        text(header, "TriggerTime"),
        [text(content, each) for each in ("FrameAcquisitionDateTime", "TemporalPositionIndex")],
        # A gated CT names its phase of breathing, or of the heart, as a percentage.
        re.findall(r"[\d.]+ ?%", text(header, "SeriesDescription")[:64]),
    )
    return _digest(*when), _Settings(
        value(echo, "EffectiveEchoTime", "EchoTime"),
        value(modifier, "InversionTimes", "InversionTime"),
        value(timing, "FlipAngle"),
        value(timing, "RepetitionTime"),
    )


def _technique(header: Dataset) -> tuple[object, ...]:
    """What else tells two ordinary scans of the same slices apart."""
    return (
        numbers(header, "SliceThickness"),
        text(header, "ConvolutionKernel"),
        "FS" in texts(header, "ScanOptions"),
        _DIXON.findall(descriptions(header).series),
    )


def _digest(*values: object) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:_DIGEST]
