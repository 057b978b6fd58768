"""What a replacement is to do, and what can stop it."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from daic.reasons import ReasonCode
from daic_service.net.errors import RefusedError


class ObstacleError(RefusedError):
    """daic looked, and what it found forbids the change."""

    def __init__(self, code: ReasonCode, detail: str = "") -> None:
        super().__init__(f"{code.sentence} ({detail})" if detail else code.sentence)
        self.code, self.detail = code, detail


@dataclass(frozen=True)
class Form:
    """One form of an instance: as it was acquired, lossless, or lossy."""

    series: str
    uid: str
    #: daic's own copy, which the caller has checked.
    file: Path | None = None
    #: As recorded: of the syntax and the data set, and of the pixels alone.
    digest: str | None = None
    pixels: str | None = None


@dataclass(frozen=True)
class Swap:
    """The PACS is to hold one instance as `new`, and in none of its `old` forms."""

    #: The UID that it was acquired with.
    uid: str
    new: Form
    #: To go back is to go to the first.
    old: tuple[Form, ...]
    #: The exact pixels, and the header as daic last knew it.
    original: Path | None
    #: False if the PACS may never have had it, so that its absence is no deletion.
    confirmed: bool = True
    #: Set if `new` has a corrected header, which is to replace the header of one of these files.
    outdated: tuple[Path, ...] | None = None

    @property
    def stand_in(self) -> str:
        """The UID of a copy that holds its place while its own UID is free."""
        return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, f'stand-in/{self.uid}').int}"

    @property
    def uids(self) -> set[str]:
        return {self.new.uid, self.stand_in, *(each.uid for each in self.old)}


@dataclass(frozen=True)
class Change:
    """The swaps of one series, which are made together or not at all."""

    study: str
    swaps: Sequence[Swap]
    #: Holds a copy of what is deleted, for going back. The caller removes it once it is done.
    folder: Path
    #: True for a step that daic takes to save space. Any correction or deletion then stops it,
    #: since the decision rests on the old header. Otherwise corrections are carried over.
    optional: bool = False
    #: UIDs besides the old ones that nothing may refer to, such as a frame of reference.
    protected: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Outcome:
    #: None if the change was made.
    error: RefusedError | None = None
    #: The swaps whose instance someone has deleted, or given other UIDs, by `Swap.uid`.
    deleted: frozenset[str] = frozenset()
    #: False if the series may be left partly changed, so that the change must be tried again.
    whole: bool = True
    #: The swaps that changed the PACS.
    changed: frozenset[str] = frozenset()
    #: As in its `Change`.
    optional: bool = False
