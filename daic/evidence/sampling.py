"""Draws slices at random from a user's own files."""

import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from daic.backends import Frame
from daic.batch.walking import files
from daic.dicom import syntaxes
from daic.dicom.frames import Image
from daic.dicom.reading import open_source, parsing
from daic.dicom.values import text
from daic.errors import ImageError, UsageError
from daic.evidence.audit.comparing import own_window
from daic.model.network import Scope, Window
from daic.pipeline.path import Circumstances, applicable
from daic.pipeline.scope import coverage
from daic.pipeline.scope.judges import TRY_NOISE, ByNoise, judge_for
from daic.policy.matching import Facts
from daic.policy.schema import Policy
from daic.reasons import ReasonCode
from daic.search.noise.rule import KINDS, NoiseRule

#: Raises ImageError for an image that is not wanted. It returns None unless noise is the judge.
Admit = Callable[[Image, Policy, Facts], ByNoise | None]

_FRAMES_PER_FILE = 40


@dataclass(frozen=True, eq=False)
class Slice:
    frame: Frame
    #: As its rules leave it for this image.
    policy: Policy
    facts: Facts
    axial: bool
    inverted: bool
    #: The same number for the same patient. It tells nothing else.
    patient: int
    path: Path
    #: None where the model is the judge.
    noise: NoiseRule | None
    #: The header's own, or else its full range.
    window: Window


def covered(image: Image, policy: Policy, facts: Facts) -> None:
    check_shareable(image, facts, policy.model.scope)


def judged(image: Image, policy: Policy, facts: Facts) -> ByNoise | None:
    """By either judge."""
    try:
        by_noise = judge_for(image.header, facts, policy)
    except ImageError as error:
        if facts.modality in KINDS and policy.beyond_model != "noise":
            raise ImageError(f"{error.reason}; {TRY_NOISE}") from None
        raise
    if coverage.has_burnt_in_text(image.header):
        raise ImageError(coverage.BURNT_IN)
    return by_noise


def check_shareable(image: Image, facts: Facts, wanted: Scope) -> None:
    coverage.check_covered(image.header, facts, wanted)
    if coverage.has_burnt_in_text(image.header):
        raise ImageError(coverage.BURNT_IN)


def sample(
    inputs: Sequence[Path],
    policy: Policy,
    count: int,
    seed: int,
    admit: Admit = covered,
    useful: Callable[[Frame], bool] = lambda frame: True,
) -> list[Slice]:
    """Up to `count` slices that may be made lossy. With none, the error gives the usual cause."""
    return list(islice(drawing(inputs, policy, seed, admit, useful), count))


def drawing(
    inputs: Sequence[Path], policy: Policy, seed: int, admit: Admit, useful: Callable[[Frame], bool]
) -> Iterator[Slice]:
    """As `sample`, for as long as the caller wants more."""
    rng, paths = random.Random(seed), files(inputs)
    rng.shuffle(paths)
    refusals: Counter[str] = Counter()
    patients: dict[str, int] = {}
    found = False
    for path in paths:
        try:
            for each in _slices_of(path, policy, admit, patients, rng):
                if useful(each.frame):
                    found = True
                    yield each
                else:
                    refusals["it shows too little of the anatomy"] += 1
        except ImageError as error:
            refusals[error.reason] += 1
        except OSError:
            refusals["it cannot be read"] += 1
    if not found:
        why = refusals.most_common(1)[0][0] if refusals else "there is no file"
        raise UsageError(f"no usable image in {', '.join(map(str, inputs))}; most often, {why}")


def slice_at(
    path: Path, number: int, policy: Policy, admit: Admit, patients: dict[str, int]
) -> Slice:
    """Frames count from 1."""
    for each in _slices_of(path, policy, admit, patients, random.Random(0), number - 1):
        return each
    raise ImageError(f"it has no frame {number}")


def _slices_of(
    path: Path,
    policy: Policy,
    admit: Admit,
    patients: dict[str, int],
    rng: random.Random,
    only: int | None = None,
) -> Iterator[Slice]:
    with path.open("rb") as file, open_source(file) as source:
        image = Image(source)
        with parsing():
            header = image.header
            policy, _, facts = applicable(source, policy, Circumstances())
            coverage.check_may_be_lossy(header)
            if syntaxes.is_lossy_syntax(source.syntax) or image.lossy_codestream():
                raise ImageError(ReasonCode.ALREADY_LOSSY)
            by_noise = admit(image, policy, facts)
            who = text(header, "PatientID") or text(header, "StudyInstanceUID")
            inverted = image.layout.photometric == "MONOCHROME1"
            axial = coverage.is_axial(header)
        count = image.layout.frames
        chosen = set(rng.sample(range(count), min(count, _FRAMES_PER_FILE)))
        chosen = chosen if only is None else {only}
        frames = [
            frame for index, frame in enumerate(coverage.spaced_frames(image)) if index in chosen
        ]
        shown = [(frame, own_window(image, frame.rescale())) for frame in frames]
    rng.shuffle(shown)
    for frame, window in shown:
        patient = patients.setdefault(who, len(patients))
        noise = by_noise.rule(frame) if by_noise else None
        yield Slice(frame, policy, facts, axial, inverted, patient, path, noise, window)
