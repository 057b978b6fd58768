"""What the lanes of a run share, and what each reports of a study."""

import shutil
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from daic.batch.executors import Engine
from daic.batch.jobs import Job
from daic.batch.run import Entry
from daic.pipeline.decision import Action, Decision
from daic.policy.schema import Policy
from daic.reasons import ReasonCode
from daic_service.files.tree import name_of, series_folder
from daic_service.migration.outage import Outage
from daic_service.migration.selection import Selection
from daic_service.migration.state import State
from daic_service.pacs.interface import Pace
from daic_service.pacs.query import Found
from daic_service.replacement.change import ObstacleError

#: No later run could mend these, so they fail the run that finds them, and only that one.
_BEYOND_REPAIR = (ReasonCode.BROKEN_REFERENCE, ReasonCode.SERIES_SPLIT)
_MOST_UNSTORED = 5


class Budget:
    """How many more studies and bytes a run may take up."""

    def __init__(self, studies: int | None, most_bytes: int | None) -> None:
        self._most_studies, self._most_bytes, self._lock = studies, most_bytes, threading.Lock()
        self._studies = self._bytes = self._unstored = 0
        #: Why the run starts no more studies.
        self.spent_on: str | None = None

    @property
    def is_spent(self) -> bool:
        return self.spent_on is not None

    def take(self, trip: "Trip", size: int) -> bool:
        """The first study always fits, or a large one would stop every run."""
        with self._lock:
            if trip.is_counted:
                return True
            if self._most_studies is not None and self._studies >= self._most_studies:
                self.stop("--max-studies has been reached")
            elif self._studies and self._most_bytes and self._bytes + size > self._most_bytes:
                self.stop("--max-bytes has been reached")
            if not self.is_spent:
                self._studies, self._bytes = self._studies + 1, self._bytes + size
            trip.is_counted = not self.is_spent
            return trip.is_counted

    def note(self, *, unstored: bool) -> None:
        """Results that cannot be stored wait under the state folder, and would fill its disk."""
        with self._lock:
            self._unstored = self._unstored + 1 if unstored else 0
            if self._unstored >= _MOST_UNSTORED:
                self.stop(f"the server took nothing of {_MOST_UNSTORED} studies in a row")

    def stop(self, why: str) -> None:
        self.spent_on = self.spent_on or f"The rest is left for the next run: {why}."


@dataclass
class Shared:
    state: State
    engine: Engine
    policy: Policy
    job: Job
    selection: Selection
    pace: Pace
    budget: Budget
    outage: Outage
    in_place: bool
    dry_run: bool
    #: True if the source compresses its files, so that only it knows their sizes.
    compresses: bool = False

    @property
    def tests_senders(self) -> bool:
        return any(rule.match.sender for rule in self.policy.rules)


@dataclass
class Trip:
    """What became of one study."""

    study: Found
    outcome: Literal["done", "earlier", "changing", "other", "gone", "failed"] = "done"
    notes: list[str] = field(default_factory=list)
    obstacles: set[ReasonCode] = field(default_factory=set)
    #: The fetched file behind each entry's source. They last until `close`.
    files: dict[Path, Path] = field(default_factory=dict)
    folder: Path | None = None
    seconds: float = 0
    #: Whether it has been charged to the budget.
    is_counted: bool = False
    #: Whether it failed because a server would not deal with daic.
    cut_off: bool = False
    #: What needs a person, and is told in a note.
    _noted: list[Decision] = field(default_factory=list)
    _reported: dict[tuple[Path, bool], Entry] = field(default_factory=dict)

    @property
    def entries(self) -> list[Entry]:
        return list(self._reported.values())

    @property
    def findings(self) -> list[Decision]:
        """What needs a person."""
        reported = (each.decision for each in self.entries)
        return [e for e in reported if e.needs_attention or e.action == "failed"] + self._noted

    def flag(self, error: Exception, series: str, action: Action = "failed") -> None:
        """It becomes a flag, and changes neither the outcome nor the records of the run."""
        self._noted.append(self._finding(error, series, action))

    def report(self, decision: Decision, output: Path | None = None) -> None:
        path = series_folder(decision.study_uid, decision.series_uid)
        if decision.source_uid:
            path /= name_of(decision.source_uid)
        path = path if decision.series_uid else path.parent
        # A later plan outdates an earlier one, but hides nothing that needs a person.
        self._reported[path, decision.needs_attention] = Entry(path, output, decision)
        if decision.reason_code in (*_BEYOND_REPAIR, ReasonCode.CHANGED_IN_PACS):
            self.obstacles.add(decision.reason_code)
        if decision.action == "failed" or decision.reason_code in _BEYOND_REPAIR:
            self.outcome = "failed"

    def fail(self, error: Exception, series: str | None = None) -> None:
        if isinstance(error, ObstacleError):
            self.obstacles.add(error.code)
        self.report(self._finding(error, series, "failed"))

    def _finding(self, error: Exception, series: str | None, action: Action) -> Decision:
        code = ReasonCode.SERIES_UNFINISHED if series else ReasonCode.STUDY_UNFINISHED
        detail = str(error)
        if isinstance(error, ObstacleError):
            code, detail = error.code, error.detail
        uids = {"study_uid": self.study.uid, "series_uid": series}
        return Decision.of(action, code, detail, needs_attention=True, **uids)

    def close(self) -> None:
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)
