"""Decides what a series becomes. People and programs open a series, not a file.

A lossy image has a new UID and Image Type, and readers split a series in which those differ. So a
series is of one kind: either every image keeps its UID, or every image is renamed, exact or not.
Folders, the node, the hooks and the library all decide here.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from daic.pipeline.decision import Decision
from daic.pipeline.scope.repeats import Repeat, kind_of
from daic.reasons import ReasonCode

SPLIT = "it cannot be renamed, though the rest of its series is lossy"


@dataclass(frozen=True)
class Member:
    """What the start of an object's header tells. A UID that is missing is empty."""

    study: str = ""
    series: str = ""
    uid: str = ""
    frame_of_reference: str = ""
    is_image: bool = False
    #: The images and frames of reference that it protects.
    references: frozenset[str] = frozenset()
    #: Where, when and how it was acquired, as `repeats.acquisition_of` gives it.
    acquisition: str = ""

    @property
    def key(self) -> str | None:
        return series_key(self.study, self.series)


def series_key(study: str | None, series: str | None) -> str | None:
    """None for an object that belongs to no series, and so is decided alone."""
    return f"{study or ''} {series}" if series else None


@dataclass(frozen=True)
class Standing:
    """What a series already is, where it is stored."""

    lossy: bool
    #: True if every stored image can be made again, and nothing refers to a lossy one.
    replaceable: bool = False
    #: True if it was decided under another policy, or on facts that have changed.
    stale: bool = False


@dataclass(frozen=True)
class SeriesPlan:
    """How each image of one series is to be treated.

    - `alone`: it is the whole series, and is renamed only if it gains by loss.
    - `trial`: an image in scope is renamed, exact or not. A `Tally` says whether that stands.
    - `lossy`: every image is renamed. One that is out of scope keeps its exact pixels.
    - `lossless`: every image keeps its UID.
    """

    kind: Literal["alone", "trial", "lossy", "lossless"] = "alone"
    #: Why it is lossless, for an image that has no reason of its own. A sentence has no code.
    reason: ReasonCode | str = ""
    detail: str = ""
    #: True if a PET or a radiotherapy object has its frame of reference.
    shares_frame: bool = False
    #: In place of the policy's own.
    lossless_codec: str | None = None
    #: The kind that it is of, if its slices were acquired repeatedly.
    repeats: Repeat | None = None


def plan_series(
    members: Iterable[Member],
    is_referenced: Callable[[str], bool],
    standing: Standing | None,
    study: Iterable[str] = (),
) -> SeriesPlan:
    """`study` has the `acquisition` of each object of the study that the caller knows."""
    count, referenced, shares_frame = 0, False, False
    acquisitions = set()
    for member in members:
        count += 1
        acquisitions.add(member.acquisition)
        referenced = referenced or is_referenced(member.uid)
        shares_frame = shares_frame or is_referenced(member.frame_of_reference)
    repeats = kind_of(acquisitions, study)
    plan = SeriesPlan("trial" if count > 1 else "alone", shares_frame=shares_frame, repeats=repeats)
    computed_on = shares_frame or repeats
    outdated = standing and (standing.stale or referenced or (computed_on and standing.lossy))
    if outdated and standing and standing.replaceable:
        standing = None
    if standing and standing.lossy:
        return replace(plan, kind="lossy")
    if referenced:
        return replace(plan, kind="lossless", reason=ReasonCode.SERIES_REFERENCED)
    return (
        replace(plan, kind="lossless", reason=ReasonCode.SERIES_ALREADY_LOSSLESS)
        if standing
        else plan
    )


def plan_next(standing: Standing | None) -> SeriesPlan:
    """For a caller that must answer for one object before it sees the next.

    The first image decides: if it is in scope, the series is lossy.
    """
    return plan_series((), lambda uid: False, standing) if standing else SeriesPlan("trial")


@dataclass(frozen=True)
class Attempt:
    """One object's result under a plan."""

    decision: Decision
    #: True for an image that kept its UID.
    holds_series: bool = True
    #: Bytes saved against lossless, at least. Renaming an exact image costs some.
    gain: int = 0
    #: Its bytes in each lossless codec, where the policy has several. It is in the smallest.
    sizes: Mapping[str, int] = field(default_factory=dict)
    #: Why its pixels are exact, if it was renamed all the same.
    why_exact: ReasonCode | None = None


def smallest(attempts: Iterable[Attempt]) -> dict[tuple[str, ...], str]:
    """For each list of codecs that a series' images were tried in, the smallest over them all."""
    totals: dict[tuple[str, ...], Counter[str]] = defaultdict(Counter)
    for each in attempts:
        totals[tuple(each.sizes)].update(each.sizes)
    return {names: min(names, key=sums.__getitem__) for names, sums in totals.items() if names}


class Tally:
    """Adds up a trial. The order of the images makes no difference."""

    def __init__(self, plan: SeriesPlan) -> None:
        self._plan, self._gain, self._renamed = plan, 0, False
        #: The sentence of an image that kept its UID, to show as a detail.
        self.held_by: str | None = None

    def add(self, attempt: Attempt) -> None:
        self._gain += attempt.gain
        self._renamed |= attempt.decision.action == "lossy"
        if attempt.holds_series:
            self.held_by = min(filter(None, (self.held_by, attempt.decision.reason)))

    @property
    def overturned(self) -> bool:
        """Whether the images that were renamed must be done again, without loss."""
        failed = self.held_by is not None or self._gain <= 0
        return self._plan.kind == "trial" and self._renamed and failed

    def second_plan(self, first: Attempt) -> SeriesPlan:
        """For one of those images."""
        plan = replace(self._plan, kind="lossless")
        if first.why_exact:
            return replace(plan, reason=first.why_exact)
        if self.held_by:
            return replace(plan, reason=ReasonCode.SERIES_HELD, detail=self.held_by)
        return replace(plan, reason=ReasonCode.TOO_LITTLE_SAVING)
