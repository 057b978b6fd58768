"""Holds a pair of images to the rules that the optimiser's own results must meet."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from pydicom import uid

from daic import registry
from daic.backends import Frame, Grey, View
from daic.dicom import reading, syntaxes
from daic.dicom.frames import Image
from daic.dicom.values import frame_macros, numbers, text
from daic.errors import ImageError, UsageError, suggest
from daic.evidence.audit.subjects import Opened, Picture, Subject, open_subject, shape_of, values_of
from daic.model.network import Window
from daic.pipeline.path import Circumstances, applicable
from daic.pipeline.scope import coverage
from daic.pipeline.scope.judges import TRY_NOISE, ByNoise, judge_for
from daic.policy.schema import Policy
from daic.search.judging import (
    MIN_VISIBLE,
    NO_VERDICT,
    Assessment,
    Check,
    Judge,
    WindowJudge,
    WindowResult,
)
from daic.search.ladder import noise_judge, ratio_check
from daic.search.measuring import Measurer
from daic.search.noise.rule import KINDS, Kind
from daic.search.views import Values, apply_window, largest_error

_OUT_OF_SCOPE = Check("out_of_scope", False, -math.inf)


@dataclass(frozen=True)
class Comparison:
    """Of several frames it describes the worst, but `identical` and the largest error cover all."""

    assessment: Assessment
    #: By window: the original, then the other.
    views: Mapping[str, tuple[Grey, Grey]]
    identical: bool
    policy: Policy
    network: str
    #: Why the model does not speak for the original, if it does not.
    outside: str | None = None
    frame: int = 1
    #: False if the pixels may show a patient's name.
    showable: bool = True
    #: Of its errors.
    unit: str = ""
    #: The other less the original, in that unit.
    errors: Values | None = None


def compare(
    original: Subject,
    other: Subject,
    policy: Policy,
    *,
    codec: str | None = None,
    window: str | None = None,
    kind: Kind | None = None,
) -> Comparison:
    """`codec` made `other`, if that cannot be told from it. Pictures were made through `window`.

    With `kind`, arrays are judged against their own noise.
    """
    with ExitStack() as stack:
        first, second = open_subject(original, stack), open_subject(other, stack)
        if isinstance(first, Picture) != isinstance(second, Picture):
            raise UsageError("one is DICOM and one an ordinary image; give two of the same kind")
        if shape_of(first) != shape_of(second):
            sizes = (
                " × ".join(map(str, shape_of(each))).removeprefix("1 × ")
                for each in (first, second)
            )
            raise ImageError(
                "the images differ in size, so they cannot be compared", " against ".join(sizes)
            )
        network = registry.lossy_codec(codec or _codec_of(second) or policy.codec[0]).network
        if isinstance(first, Picture) and isinstance(second, Picture):
            return _pictures(first.pixels, second.pixels, policy, network, window)
        assert not isinstance(first, Picture) and not isinstance(second, Picture)
        return _images(first, second, policy, network, kind)


def _codec_of(other: Opened) -> str | None:
    if isinstance(other, Picture):
        return "jpeg" if other.is_jpeg else None
    if not isinstance(other, Image):
        return None
    method = text(other.header, "LossyImageCompressionMethod")
    if other.source.syntax in syntaxes.DCT_SYNTAXES or "10918" in method:
        return "jpeg"
    wavelet = other.source.syntax in uid.JPEG2000TransferSyntaxes or "15444" in method
    return "jpeg2000" if wavelet else None


def _pictures(
    first: Grey, second: Grey, policy: Policy, network: str, name: str | None
) -> Comparison:
    windows = {window.name: window for window in policy.active_windows}
    name = (name or next(iter(windows))).lower()
    if name not in windows:
        raise UsageError(f"the policy has no window called '{name}': {suggest(name, windows)}")
    result, checks = WindowJudge(first, windows[name], policy, network)(second)
    assessment = Assessment(None, {name: result}, tuple(checks or [NO_VERDICT]))
    identical = np.array_equal(first, second)
    return Comparison(assessment, {name: (first, second)}, identical, policy, network)


def _images(
    first: Image | Values, second: Image | Values, policy: Policy, network: str, kind: Kind | None
) -> Comparison:
    outside, showable, by_noise = None, True, kind and ByNoise(policy, kind, head=None)
    if isinstance(first, Image):
        showable = not coverage.has_burnt_in_text(first.header)
        with reading.parsing():
            policy, _, facts = applicable(first.source, policy, Circumstances())
            try:
                by_noise = judge_for(first.header, facts, policy)
            except ImageError as error:
                outside, showable = str(error), showable and facts.modality in ("ct", "mr", "pt")
                if facts.modality in KINDS and policy.beyond_model != "noise":
                    outside += f"; {TRY_NOISE}"
        originals = coverage.spaced_frames(first)
    else:
        hounsfield = kind == "ct" if kind else policy.model.scope.hounsfield
        originals = (Frame(each, 16, hounsfield=hounsfield) for each in values_of(first))  # type: ignore[arg-type]
    errors, caps = [], [policy.guards.max_ratio]

    def frames() -> Iterator[Comparison]:
        for number, (frame, other) in enumerate(zip(originals, values_of(second), strict=True), 1):
            values = frame.rescale()
            errors.append(largest_error(values, other))
            own = outside or by_noise
            windows = (own_window(first, values),) if own else policy.active_windows
            views = {w.name: (apply_window(values, w), apply_window(other, w)) for w in windows}
            if own:
                assessment = _unjudged(views, errors[-1], policy)
            else:
                hounsfield = policy.model.scope.hounsfield
                judge = Judge(values, policy, network, hounsfield=hounsfield, spacing=frame.spacing)
                assessment = judge(other)
            if by_noise:
                caps.append((rule := by_noise.rule(frame)).max_ratio)
                assessment = replace(noise_judge(frame, rule)(other), windows=assessment.windows)
            unit = "HU" if frame.hounsfield else "values"
            yield Comparison(
                assessment,
                views,
                False,
                policy,
                network,
                outside,
                number,
                showable,
                unit,
                other - values,
            )

    worst = min(frames(), key=lambda each: _standing(each.assessment))
    cap = min(filter(None, caps), default=None)
    checks = (*worst.assessment.checks, *_ratio_checks(second, cap))
    assessment = replace(worst.assessment, max_error=max(errors), checks=checks)
    return replace(worst, assessment=assessment, identical=not max(errors))


def _standing(assessment: Assessment) -> tuple[bool, bool, float]:
    """The worst frame first. One that lost nothing is never the worst, even with no verdict."""
    margin = -(assessment.max_error or 0) if assessment.margin is None else assessment.margin
    return not assessment.max_error, assessment.accepted, margin


def _ratio_checks(other: Image | Values, cap: float | None) -> Iterator[Check]:
    if cap and isinstance(other, Image) and syntaxes.is_lossy_syntax(other.source.syntax):
        stored = math.prod(shape_of(other)) * other.layout.bits_stored / 8
        yield ratio_check(stored / other.data.length, cap)


def own_window(image: Image | Values, values: Values) -> Window:
    """For an image that the policy's windows were not meant for: its own, or its full range."""
    if isinstance(image, Image):
        holder = frame_macros(image.header, "FrameVOILUTSequence", 1)[0]
        centers, widths = numbers(holder, "WindowCenter"), numbers(holder, "WindowWidth")
        if centers and widths and widths[0] > 0:
            return Window(name="own", center=centers[0], width=widths[0])
    low, high = float(values.min()), float(values.max())
    return Window(name="full range", center=(low + high) / 2, width=max(high - low, 1))


def _unjudged(views: Mapping[str, tuple[Grey, Grey]], error: float, policy: Policy) -> Assessment:
    results = {}
    for name, (reference, test) in views.items():
        view = View.of(reference)
        visible = int(view.visible.sum())
        names = [each.name for each in policy.model.inputs] if visible >= MIN_VISIBLE else []
        results[name] = WindowResult(
            visible, Measurer(view, names, policy.model.scores)(test), None
        )
    return Assessment(error, results, (_OUT_OF_SCOPE,))
