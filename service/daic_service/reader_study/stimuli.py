"""Makes the images of a study, with the encoders and the search that daic stores with."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from daic.backends import Frame, Grey
from daic.dicom.frames import Image
from daic.evidence.sampling import Slice, check_shareable, sample
from daic.evidence.training.ratings import ORIGINAL
from daic.model.network import Scope, Window
from daic.policy.guards import Guards
from daic.policy.matching import Facts
from daic.policy.schema import Policy
from daic.search.ladder import Candidate, Ladder, RangeError
from daic.search.noise.rule import NoiseRule
from daic.search.views import apply_window
from daic_service.reader_study.anatomy import has_brain, shows
from daic_service.reader_study.design import Design

#: The default limit on error over the width of the bone window, where it comes from.
_ERROR_PER_WIDTH = 24 / 1500


@dataclass(frozen=True, eq=False)
class Stimulus:
    pixels: Grey
    codec: str
    level: float | None = None
    ratio: float | None = None
    #: The present model's.
    verdict: str | None = None


def draw_slices(inputs: Sequence[Path], design: Design, policy: Policy, seed: int) -> list[Slice]:
    """One more than the design asks for, if there is one, to warm up on. MR is of one sequence."""
    wanted = scope_of(design) or policy.model.scope
    of_brain = wanted.modalities == ("ct",) and wanted.body_parts == ("head",)
    of_brain = of_brain and any(each.name == "brain" for each in design.windows)

    def admit(image: Image, ruled: Policy, facts: Facts) -> None:
        check_shareable(image, facts, wanted)

    def useful(frame: Frame) -> bool:
        return all(shows(frame, e) for e in design.windows) and (not of_brain or has_brain(frame))

    drawn = sample(inputs, policy, design.slices + 1, seed, admit, useful)
    found = Counter(each.facts.weighting for each in drawn)
    if (
        len(found) > 1
        and not design.sequence
        and (usual := max(filter(None, found), key=found.__getitem__))
    ):
        wanted = wanted.model_copy(update={"sequences": (usual,)})
        return sample(inputs, policy, design.slices + 1, seed, admit, useful)
    return drawn


def scope_of(design: Design) -> Scope | None:
    if not design.modality:
        return None
    parts, sequences = (tuple(filter(None, [each])) for each in (design.body_part, design.sequence))
    return Scope(modalities=(design.modality,), body_parts=parts, sequences=sequences)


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


def at_levels(
    frame: Frame,
    codec: str,
    levels: Sequence[float],
    policy: Policy,
    noise: NoiseRule | None = None,
) -> Iterator[tuple[float, Candidate]]:
    """A level is a multiple of the step at which the judge stops. Two with one setting are one."""
    ladder = Ladder(frame, codec, policy, noise=noise)
    limit = ladder.encoder.step(ladder.search().setting or ladder.encoder.settings[0])
    used = set()
    for level in sorted(levels):
        # An encoder that keeps to the limit on error could not go past it.
        ladder = Ladder(frame, codec, policy, noise=noise, slack=max(level, 1))
        step = ladder.encoder.step
        off = {s: abs(math.log(step(s) / (limit * level))) for s in ladder.encoder.settings}
        if (setting := min(off, key=off.__getitem__)) not in used:
            used.add(setting)
            yield level, ladder.encode(setting)


def _levels(
    frame: Frame, codec: str, levels: Sequence[float], policy: Policy
) -> Iterator[Stimulus]:
    for level, found in at_levels(frame, codec, levels, policy):
        pixels = apply_window(found.decoded.rescale(), policy.windows[0])
        ratio = round(frame.pixels.nbytes / len(found.data), 2)
        yield Stimulus(pixels, codec, level, ratio, found.assessment.verdict)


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
