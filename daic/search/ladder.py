"""One frame and one codec: walks its settings for the strongest whose real bytes pass."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from daic import registry
from daic.backends import Encoder, EncoderOptions, Frame, LosslessCodec, LossyCodec, Pixels
from daic.errors import ImageError
from daic.policy.schema import Encoding, Policy
from daic.reasons import ReasonCode
from daic.search.bracketing import strongest
from daic.search.judging import LOCAL_CHANGE, Assessment, Check, Judge, log_ratio
from daic.search.noise.rule import NoiseRule

if TYPE_CHECKING:
    from daic.search.noise.judge import NoiseJudge

#: The largest error is one pixel's luck, so settings past the first to fail on it may still pass.
#: They are tried until the error is this far (as a logarithm) beyond the limit.
_LUCK = 0.22
_MOST_LUCKY_TRIES = 8
#: Margins seldom fall faster than this with the log of the step.
_STEEPEST = 2.5
#: The real size is seldom under this share of the likely one, and a second encode is dear.
_SURELY = 0.97
_OUT_OF_RANGE = Check("value_range", False, -0.15)


@dataclass(frozen=True)
class Probe:
    """One setting that was tried. A preview has no bytes, so no size, and is never stored."""

    codec: str
    setting: float
    size: int | None
    passed: bool
    #: The rule that it came closest to breaking, or broke.
    constraint: str
    margin: float


@dataclass(frozen=True, eq=False)
class Candidate:
    """Bytes that were decoded and judged."""

    codec: str
    setting: float
    options: EncoderOptions = field(repr=False)
    data: bytes = field(repr=False)
    #: What `data` decodes to. Its rescale may differ from the original's: JPEG needs a shift.
    decoded: Frame
    assessment: Assessment


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The best candidate if any passed, every probe, and the rule that allowed no more."""

    best: Candidate | None
    probes: tuple[Probe, ...]
    stopped_by: str

    @property
    def data(self) -> bytes | None:
        return self.best.data if self.best else None

    @property
    def setting(self) -> float | None:
        return self.best.setting if self.best else None

    @property
    def ratio(self) -> float | None:
        """Against bits allocated."""
        return self.best.decoded.pixels.nbytes / len(self.best.data) if self.best else None

    def __repr__(self) -> str:
        found = f"{self.best.codec} at {self.ratio:.1f}:1" if self.best else "nothing passes"
        return (
            f"<SearchResult: {found}, stopped by {self.stopped_by} after {len(self.probes)} probes>"
        )


class Ladder:
    """Tries settings, and keeps the smallest that passed."""

    def __init__(
        self,
        frame: Frame,
        name: str,
        policy: Policy,
        options: EncoderOptions | None = None,
        span: tuple[int, int] | None = None,
        noise: NoiseRule | None = None,
        slack: float = 1,
    ) -> None:
        """With `noise`, that rule judges in place of the policy's model. `slack` widens the
        encoder's own limit on error, for showing results that the judge would refuse."""
        self._name, self._codec = name, registry.lossy_codec(name)
        self._blame = partial(registry.blame, registry.CODECS, name)
        self._options = options or encoder_options(policy)
        self._frame = fit_to_codec(frame, self._codec, span)
        self._stored_bytes = frame.pixels.size * frame.bits_stored / 8
        self._max_ratio = noise.max_ratio if noise else policy.guards.max_ratio
        self._headroom = headroom(frame)
        self._judge: Judge | NoiseJudge
        if noise:
            self._judge = noise_judge(frame, noise, self._headroom)
            self._options = self._judge.steer(self._options)
        else:
            self._judge = Judge(
                frame.rescale(),
                policy,
                self._codec.network,
                hounsfield=frame.hounsfield,
                spacing=frame.spacing,
                room=self._headroom,
            )
        self._options = replace(self._options, max_error=slack * self._options.max_error)
        self._surely = _SURELY
        self._probes: list[Probe] = []
        self._best: Candidate | None = None
        #: By window: the log of the step at which it was last previewed, and its margin there.
        self._room: dict[str, tuple[float, float]] = {}

    @cached_property
    def encoder(self) -> Encoder:
        limit = max(self._options.max_error - self._headroom, abs(self._frame.slope))
        with self._blame():
            return self._codec.prepare(self._frame, replace(self._options, max_error=limit))

    def encode(self, setting: float, *, stop_early: bool = False) -> Candidate:
        """Encodes, decodes and judges. The candidate may well have failed."""
        with self._blame():
            data = self.encoder.encode(setting)
            pixels = decode_like(self._codec, data, self._frame)
        assessment = self._judge(self._frame.rescale(pixels), stop_early=stop_early)
        assessment = self._in_range(assessment, setting, pixels)
        assessment = self._under_cap(assessment, len(data))
        decoded = replace(self._frame, pixels=pixels)
        return Candidate(self._name, setting, self._options, data, decoded, assessment)

    def search(self) -> SearchResult:
        if self._judge.hopeless:
            return SearchResult(None, (), self._judge.hopeless)
        if self._options.max_error - self._headroom < abs(self._frame.slope):
            return SearchResult(None, (), "max_error")  # No pixel could move by even one value.
        settings = self.encoder.settings
        steps = [math.log(self.encoder.step(setting)) for setting in settings]
        rung = bisect_right(steps, math.log(self.encoder.step(self.encoder.first_guess))) - 1
        rung = strongest(
            steps,
            rung,
            lambda index: self._try(settings[index], preview=True),
            smooth=self.encoder.holds_error,  # Otherwise one pixel's luck may decide.
        )
        rung = self._luckiest(rung)
        if self._options.noise and self._max_ratio and rung >= 0:
            rung = self._recalibrated(steps, rung)
        if self._best is None and rung >= 0:
            # Only previews have passed so far. Real bytes decide, from here down if need be.
            rung = strongest(
                steps[: rung + 1],
                rung,
                lambda index: self._try(settings[index]),
                smooth=self._options.noise is not None,
            )
        return SearchResult(self._best, tuple(self._probes), self._stopped_by(rung + 1))

    def _recalibrated(self, steps: list[float], rung: int) -> int:
        """Where real bytes break the cap, previews go on with what those showed of the size."""
        settings = self.encoder.settings
        probe, likely = self._probe(settings[rung]), self.encoder.likely_size(settings[rung])
        if probe.passed or probe.constraint != "max_ratio" or not (likely and probe.size):
            return rung
        self._surely = 0.995 * probe.size / likely
        return strongest(
            steps[:rung], rung - 1, lambda index: self._try(settings[index], preview=True)
        )

    def _in_range(self, assessment: Assessment, setting: float, pixels: Pixels) -> Assessment:
        """Not every decoder clips, so no value may need it. A pass has no margin to steer by."""
        low, high = self._frame.limits
        with self._blame():
            overshoots = self.encoder.overshoots(setting)
        if overshoots or int(pixels.min()) < low or int(pixels.max()) > high:
            return replace(assessment, checks=(*assessment.checks, _OUT_OF_RANGE))
        return assessment

    def _under_cap(self, assessment: Assessment, size: float) -> Assessment:
        if self._max_ratio is None:
            return assessment
        cap = ratio_check(self._stored_bytes / size, self._max_ratio)
        return replace(assessment, checks=(*assessment.checks, cap))

    def _preview(self, setting: float) -> tuple[Pixels | None, float]:
        """The pixels and about the size. A cap needs the size, so without one there is none."""
        with self._blame():
            if self._max_ratio is None:
                return self.encoder.preview(setting), 0
            # The model's results are held closer to their cap than an estimate can come.
            size = self.encoder.likely_size(setting) if self._options.noise else None
            return (self.encoder.preview(setting), size * self._surely) if size else (None, 0)

    def _luckiest(self, rung: int) -> int:
        """The strongest rung that passes, among those just past a failure on the largest error."""
        if self.encoder.holds_error or self._stopped_by(rung + 1) != "max_error":
            return rung
        for index in range(rung + 2, len(self.encoder.settings))[:_MOST_LUCKY_TRIES]:
            probe = self._probe(self.encoder.settings[index], preview=True)
            if probe.passed:
                rung = index
            elif probe.margin < -_LUCK or probe.constraint != "max_error":
                break
        return rung

    def _stopped_by(self, rung: int) -> str:
        if rung == len(self.encoder.settings):
            return "max_error" if self.encoder.holds_error else "codec_limit"
        setting = self.encoder.settings[rung]
        failures = (p.constraint for p in self._probes if p.setting == setting and not p.passed)
        # If it was not tried, the rung before it had no room left under this rule.
        return next(failures, self._probes[-1].constraint)

    def _try(self, setting: float, *, preview: bool = False) -> tuple[bool, float]:
        probe = self._probe(setting, preview=preview)
        return probe.passed, probe.margin

    def _probe(self, setting: float, *, preview: bool = False) -> Probe:
        for probe in self._probes:
            if probe.setting == setting and probe.size is not None:
                return probe
        size = None
        pixels, likely_size = self._preview(setting) if preview else (None, 0)
        if pixels is not None:
            assessment = self._glance(pixels, math.log(self.encoder.step(setting)))
            assessment = self._under_cap(self._in_range(assessment, setting, pixels), likely_size)
        else:
            candidate = self.encode(setting, stop_early=True)
            assessment, size = candidate.assessment, len(candidate.data)
            if assessment.accepted and (self._best is None or size < len(self._best.data)):
                self._best = candidate
        # An encoder that holds the error leaves it just inside the limit, which tells nothing.
        telling = [
            check
            for check in assessment.checks
            if not (self.encoder.holds_error and check.constraint == "max_error" and check.passed)
        ]
        closest = min(telling, key=lambda check: (check.passed, check.margin))
        self._probes.append(
            Probe(
                self._name, setting, size, assessment.accepted, closest.constraint, closest.margin
            )
        )
        return self._probes[-1]

    def _glance(self, pixels: Pixels, position: float) -> Assessment:
        """Judges a preview, leaving out windows that are sure to have room to spare."""
        tightest = min(self._room, key=lambda name: self._room[name][1], default=None)
        roomy = [
            name
            for name, (at, margin) in self._room.items()
            if name != tightest and margin > _STEEPEST * max(position - at, 0)
        ]
        skip = [*roomy, LOCAL_CHANGE]  # That one seldom binds, and real bytes are held to it.
        assessment = self._judge(self._frame.rescale(pixels), stop_early=True, skip=skip)
        self._room |= {name: (position, margin) for name, margin in assessment.margins.items()}
        return assessment


def noise_judge(frame: Frame, rule: NoiseRule, room: float = 0.0) -> "NoiseJudge":
    from daic.search.noise.judge import NoiseJudge  # It needs SciPy, which takes a while to load.

    return NoiseJudge(
        frame.rescale(),
        rule,
        unit=abs(frame.slope),
        hounsfield=frame.hounsfield,
        spacing=frame.spacing,
        room=room,
    )


def encoder_options(policy: Policy, encoding: Encoding | None = None) -> EncoderOptions:
    encoding = encoding or policy.encoding
    # What counts as air and dense bone suits the head. In a chest it would take in the lungs.
    tissue_aware = policy.tissue_aware and policy.model.scope.body_parts == ("head",)
    return EncoderOptions(
        max_error=policy.guards.max_error,
        tissue_strength=encoding.tissue_strength if tissue_aware else 0.0,
        levels=encoding.levels,
        block_size=encoding.block_size,
    )


def headroom(frame: Frame) -> float:
    """What the search leaves under `max_error`. Decoders round differently, by one stored value."""
    return max(abs(frame.slope), 1.0 if frame.hounsfield else 0.0)


def ratio_check(ratio: float, max_ratio: float) -> Check:
    # The ratio grows at about half the rate of the error.
    return Check("max_ratio", ratio <= max_ratio, 2 * log_ratio(max_ratio, ratio))


class RangeError(ImageError):
    """The values span more than the codec can hold."""


def shift_for(codec: LossyCodec, span: tuple[int, int], bits_allocated: int) -> int | None:
    """What must be added to stored values for an unsigned codec. None if nothing makes them fit."""
    (low, high), room = span, 1 << min(codec.unsigned_bits or 0, bits_allocated)
    if high - low >= room:
        return None
    return 0 if low >= 0 and high < room else -low


def fit_to_codec(frame: Frame, codec: LossyCodec, span: tuple[int, int] | None) -> Frame:
    """The same modality values, stored as the codec needs them."""
    if codec.unsigned_bits is None:
        return frame
    allocated = 8 * frame.pixels.itemsize
    shift = shift_for(codec, span or (int(frame.pixels.min()), int(frame.pixels.max())), allocated)
    if shift is None:
        raise RangeError(ReasonCode.VALUE_RANGE)
    return replace(
        frame,
        pixels=(frame.pixels.astype(np.int32) + shift).astype(f"u{frame.pixels.itemsize}"),
        bits_stored=min(codec.unsigned_bits, allocated),
        intercept=frame.intercept - shift * frame.slope,
    )


def decode_like(codec: LossyCodec | LosslessCodec, data: bytes, frame: Frame) -> Pixels:
    """Decodes what was encoded from `frame`, and insists that it has the same form."""
    pixels = codec.decode(data)
    if pixels.shape != frame.pixels.shape or pixels.dtype != frame.pixels.dtype:
        raise ImageError(ReasonCode.CODEC_SHAPE_MISMATCH)
    return pixels
