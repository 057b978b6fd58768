"""Makes the images of a study, with the encoders and the search that daic stores with."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from daic.backends import Frame, Grey, View
from daic.dicom.frames import Image
from daic.evidence.sampling import Slice, check_shareable, sample
from daic.evidence.training.ratings import ORIGINAL
from daic.model.network import Scope, Window
from daic.policy.guards import Guards
from daic.policy.matching import Facts
from daic.policy.schema import Policy
from daic.search.judging import MIN_VISIBLE
from daic.search.ladder import Ladder, RangeError, encoder_options
from daic.search.views import apply_window
from daic_service.study.design import Design

#: A slice must show this share of its pixels in every window.
_LEAST_VISIBLE = 0.03
#: The default limit on error over the width of the bone window, where it comes from.
_ERROR_PER_WIDTH = 24 / 1500


@dataclass(frozen=True, eq=False)
class Stimulus:
    pixels: Grey
    codec: str
    level: float | None = None
    ratio: float | None = None


def draw_slices(inputs: Sequence[Path], design: Design, policy: Policy, seed: int) -> list[Slice]:
    """One more than the design asks for, if there is one, to warm up on."""
    parts = (design.body_part,) if design.body_part else ()
    own = Scope(modalities=(design.modality,), body_parts=parts) if design.modality else None

    def admit(image: Image, ruled: Policy, facts: Facts) -> None:
        check_shareable(image, facts, own or policy.model.scope)

    def useful(frame: Frame) -> bool:
        least = max(MIN_VISIBLE, _LEAST_VISIBLE * frame.pixels.size)
        views = (View.of(apply_window(frame.rescale(), each)) for each in design.windows)
        return all(view.visible.sum() >= least for view in views)

    return sample(inputs, policy, design.slices + 1, seed, admit, useful)


def stimuli(frame: Frame, window: Window, design: Design, policy: Policy) -> Iterator[Stimulus]:
    """The original, and then each codec at each level."""
    yield Stimulus(apply_window(frame.rescale(), window), ORIGINAL)
    for codec in dict.fromkeys(design.codecs):
        try:
            yield from _levels(
                frame, codec, design.levels, _for_window(policy, window, design, codec)
            )
        except RangeError:
            continue  # daic would not use this codec on this slice either.


def _levels(
    frame: Frame, codec: str, levels: Sequence[float], policy: Policy
) -> Iterator[Stimulus]:
    ladder, options = Ladder(frame, codec, policy), encoder_options(policy)
    limit = ladder.encoder.step(ladder.search().setting or ladder.encoder.settings[0])
    used = set()
    for level in sorted(levels):
        # An encoder that keeps to the limit on error could not go past it.
        wider = replace(options, max_error=options.max_error * max(level, 1))
        ladder = Ladder(frame, codec, policy, wider)
        step = ladder.encoder.step
        off = {s: abs(math.log(step(s) / (limit * level))) for s in ladder.encoder.settings}
        if (setting := min(off, key=off.__getitem__)) not in used:
            used.add(setting)
            found = ladder.encode(setting)
            pixels = apply_window(found.decoded.rescale(), policy.windows[0])
            yield Stimulus(pixels, codec, level, round(frame.pixels.nbytes / len(found.data), 2))


def _for_window(policy: Policy, window: Window, design: Design, codec: str) -> Policy:
    """Each window has its own limit. One that the model does not know borrows a network, which
    serves only to place the levels."""
    known = [each.name for each in policy.model.windows]
    node = window.judged_as or (window.name if window.name in known else known[0])
    return policy.replace(
        action="lossy",
        codec=codec,
        rules=(),
        windows=(
            Window(name=window.name, center=window.center, width=window.width, judged_as=node),
        ),
        guards=Guards(max_error=max(policy.guards.max_error, _ERROR_PER_WIDTH * window.width)),
        tissue_aware=policy.tissue_aware and (not design.modality or design.body_part == "head"),
    )
