"""Makes a trial's cases: slices with and without lesions, as originals and compressed."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from daic.backends import Frame
from daic.dicom.frames import Image
from daic.errors import ImageError, UsageError
from daic.evidence import sampling
from daic.evidence.lesions.insertion import Size, choose_sites, insert, pixel_mm
from daic.evidence.lesions.tissues import Tissues
from daic.evidence.lesions.trials import faint, has_tissue
from daic.evidence.reader_study.detection import Spot
from daic.evidence.sampling import Slice
from daic.evidence.training.tables import Line, read_table
from daic.model.network import Window
from daic.pipeline.scope.judges import ByNoise
from daic.policy.matching import Facts
from daic.policy.schema import Policy
from daic.search.ladder import Candidate, RangeError
from daic.search.noise.rule import KINDS
from daic.search.optimiser import search_all
from daic.search.views import Values
from daic_service.reader_study.anatomy import has_brain, shows
from daic_service.reader_study.design import Design
from daic_service.reader_study.stimuli import at_levels

#: A lesion goes only where the window that the case opens in shows its surroundings.
_MIDDLE_OF_WINDOW = 0.4
_MOST_LESIONS = 2


@dataclass(frozen=True, eq=False)
class Case:
    patient: int
    window: Window
    inverted: bool
    lesions: Sequence[Spot]
    original: Values
    #: Each level, its ratio and its decoded values.
    compressed: Sequence[tuple[float, float, Values]]


def drawn(
    inputs: Sequence[Path], design: Design, policy: Policy, count: int, seed: int
) -> Iterator[Case]:
    """Up to `count`. For detection, half of each patient's get lesions."""

    def admit(image: Image, ruled: Policy, facts: Facts) -> ByNoise | None:
        for key in ("modality", "body_part"):
            if getattr(design, key) not in (None, getattr(facts, key)):
                raise ImageError(f"it is not of the study's {key.replace('_', ' ')}")
        return sampling.judged(image, ruled, facts)

    rng, made = np.random.default_rng(seed), 0
    #: For each patient, the cases with a lesion less those without.
    surplus: Counter[int] = Counter()
    for each in sampling.drawing(inputs, policy, seed, admit, has_tissue):
        window = _window(each, design)
        if not shows(each.frame, window) or (window.name == "brain" and not has_brain(each.frame)):
            continue
        frame, lesions = each.frame, list[Spot]()
        if design.task == "detect":
            diseased, lesions = _with_lesions(each, window, design, rng)
            if not lesions:  # Nor is it used clear, or the anatomy would give the answer away.
                continue
            # The first two are for practice, which shows one of each kind.
            ahead = (made > 1 and surplus[each.patient]) or surplus.total()
            frame, lesions = (frame, []) if ahead > 0 else (diseased, lesions)
        if case := _case(replace(each, frame=frame), lesions, design):
            surplus[each.patient] += 1 if lesions else -1
            yield case
            if (made := made + 1) == count:
                return


def listed(table: Path, inputs: Sequence[Path], design: Design, policy: Policy) -> Iterator[Case]:
    """A site's own cases. A row with no place stands for an image with no finding."""
    rows: dict[tuple[Path, int], list[Line]] = defaultdict(list)
    for line in read_table(table, ("file", "x", "y")):
        rows[_file(line, inputs), int(line.value("frame") or 1)].append(line)
    patients: dict[str, int] = {}
    for (path, number), lines in rows.items():
        try:
            each = sampling.slice_at(path, number, policy, sampling.judged, patients)
        except ImageError as error:
            raise lines[0].fault(f"the policy would not make this image lossy: {error}") from None
        lesions = [spot for line in lines if (spot := _finding(line, each.frame, design))]
        if not (case := _case(each, lesions, design)):
            raise lines[0].fault("no lossy setting passes for this image; delete the row")
        yield case


def _file(line: Line, inputs: Sequence[Path]) -> Path:
    name = line.required("file").replace("\\", "/")
    folders = (*(each if each.is_dir() else each.parent for each in inputs), line.path.parent)
    for path in (folder / name for folder in folders):
        if path.is_file():
            return path.resolve()
    raise line.fault("there is no such file; paths start from an input folder, or the table's")


def _finding(line: Line, frame: Frame, design: Design) -> Spot | None:
    x, y, (rows, columns) = line.value("x"), line.value("y"), frame.pixels.shape
    if x is None and y is None:
        return None
    if x is None or y is None or not (0 <= x < columns and 0 <= y < rows):
        raise line.fault(f"give x and y in pixels from the top left, within {columns} by {rows}")
    if (diameter := line.value("diameter_mm")) is not None and diameter <= 0:
        raise line.fault("diameter_mm must be above 0")
    return Spot(x, y, (diameter or design.lesion_mm) / 2 / pixel_mm(frame))


def _window(source: Slice, design: Design) -> Window:
    if design.windows != Design().windows:
        return design.windows[0]
    return source.window if source.noise else source.policy.active_windows[0]


def _with_lesions(
    source: Slice, window: Window, design: Design, rng: np.random.Generator
) -> tuple[Frame, list[Spot]]:
    frame = source.frame
    if (kind := KINDS.get(source.facts.modality or "")) is None:
        raise UsageError("lesions can be inserted in CT, MR and radiographs; use --findings")
    tissues, lesion = Tissues(frame, kind), Size(design.lesion_mm).on(frame)
    shown = np.abs(frame.rescale() - window.center) < _MIDDLE_OF_WINDOW * window.width
    sites = choose_sites((tissues.uniform(lesion) >= 0) & shown, lesion, rng)
    sites = sites[: rng.integers(_MOST_LESIONS) + 1]
    contrasts = design.contrast * faint(lesion) * tissues.noise[tuple(sites.T)]
    contrasts = contrasts * rng.choice([-1, 1], len(sites))
    spots = [Spot(x, y, lesion.radius) for y, x in sites.tolist()]
    return insert(frame, lesion.profile, sites, contrasts, rng), spots


def _case(source: Slice, lesions: Sequence[Spot], design: Design) -> Case | None:
    """None if the policy would keep it exact, since readers would then compare it with itself."""
    frame, policy = source.frame, source.policy
    if not (stored := search_all(frame, policy, source.noise).best):
        return None
    found: dict[float, Candidate] = {1: stored} if 1 in design.levels else {}
    with suppress(RangeError):
        others = [each for each in design.levels if each != 1]
        found |= dict(
            at_levels(frame, stored.codec, others, policy, source.noise) if others else ()
        )
    versions = [
        (level, frame.pixels.nbytes / len(e.data), e.decoded.rescale())
        for level, e in sorted(found.items())
    ]
    return Case(
        source.patient, _window(source, design), source.inverted, lesions, frame.rescale(), versions
    )
