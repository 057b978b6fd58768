"""One study's trip: fetch, code, store. A few run at once, so no core waits for the server."""

import json
import shutil
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Literal

from daic.batch.executors import Engine
from daic.batch.jobs import Job
from daic.batch.run import Entry
from daic.pipeline.decision import Decision
from daic.policy.schema import Policy
from daic.reasons import ReasonCode
from daic_service.files.tree import name_of, series_folder
from daic_service.migration.keeping import Keeper
from daic_service.migration.listing import Selection
from daic_service.migration.plan import File, Planner, survey
from daic_service.migration.state import State, Step, Study
from daic_service.migration.swapping import Swapper
from daic_service.migration.targets import Changeable, Target
from daic_service.net.errors import RefusedError
from daic_service.pacs.interface import Pace, Pacs
from daic_service.pacs.query import Found


@dataclass
class Trip:
    """What became of one study."""

    study: Found
    outcome: Literal["done", "earlier", "changing", "other", "failed"] = "done"
    entries: list[Entry] = field(default_factory=list)
    #: The fetched file behind each entry's source. They last until `close`.
    files: dict[Path, Path] = field(default_factory=dict)
    folder: Path | None = None
    seconds: float = 0

    def close(self) -> None:
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)


@dataclass(frozen=True)
class Shared:
    state: State
    engine: Engine
    policy: Policy
    job: Job
    selection: Selection
    pace: Pace
    in_place: bool


class Lane:
    def __init__(self, shared: Shared, source: Pacs, target: Target | None) -> None:
        """With no target it is a dry run."""
        self._shared, self._state, self.source, self._target = shared, shared.state, source, target
        self.keeper = None
        if shared.in_place and isinstance(target, Changeable):
            self.keeper = Keeper(shared.state, target)

    def migrate(self, found: Found, *, watched: bool = False) -> Trip:
        """`watched` says that `found` is an earlier look, with time enough since."""
        trip, began = Trip(found), time.monotonic()
        try:
            if now := self._due(trip, watched=watched):
                self._migrate(trip, now)
        except RefusedError as error:
            self._fail(trip, str(error))
        trip.seconds = time.monotonic() - began
        return trip

    def resume(self, uid: str) -> Trip:
        """The steps that an earlier run left."""
        trip = Trip(Found(uid))
        known = self._state.study(uid)
        assert known
        self._store(trip)
        self._state.note(replace(known, seen=known.seen if self._state.steps(uid) else None))
        return trip

    def undo(self, study: Study) -> Trip:
        trip, keeper = Trip(Found(study.uid)), self.keeper
        assert keeper
        keeper.target.open(study.uid)
        if not (series := list(keeper.replaced(study))):
            return replace(trip, outcome="earlier")
        own = {each.result_uid for each in self._state.records(study.uid)}
        others = [keeper.target.download(uid) for uid in keeper.target.ids.keys() - own]
        referenced = {uid for each in self._survey(others) for uid in each.member.references}
        referenced |= set(json.loads(study.refers_to))
        for path in others:
            path.unlink()
        steps: list[Step] = []
        for records in series:
            try:
                steps += keeper.steps_back(records, referenced)
            except RefusedError as error:
                self._fail(trip, str(error), records[0].series)
        self._state.note(
            replace(study, policy=None, seen=json.dumps(list(keeper.target.ids))), steps
        )
        self._store(trip)
        return trip

    def _due(self, trip: Trip, *, watched: bool) -> Found | None:
        found, known = trip.study, self._state.study(trip.study.uid)
        fresh = known and not known.is_stale(self._shared.policy.id)
        if known and fresh and _is_same(known, found):
            trip.outcome = "earlier"
        elif self._state.steps(found.uid):
            trip.outcome = "other"  # It was tried at the start of this run, and reported.
        elif not (now := self.source.look(found.uid)) or not self._shared.selection.takes(now):
            trip.outcome = "other"
        elif known and fresh and _is_same(known, now):
            trip.outcome = "earlier"
            if now.steady and not known.stamp:
                self._state.note(replace(known, stamp=now.stamp))
        elif self._target and not _is_steady(found, now, watched=watched):
            trip.study, trip.outcome = now, "changing"
        else:
            trip.study = now
            return now
        return None

    def _migrate(self, trip: Trip, now: Found) -> None:
        shared, state, known = self._shared, self._state, self._state.study(now.uid)
        trip.folder = Path(tempfile.mkdtemp(dir=state.scratch))
        self.source.fetch(now.uid, trip.folder, shared.pace)
        files = self._survey(list(trip.folder.iterdir()))
        # Asked for a series, a server may also send another study's that has the same UID.
        files = [each for each in files if each.member.study in (now.uid, "")]
        uids = [each.member.uid for each in files]
        if any(each.member.study != now.uid or not each.member.uid for each in files):
            raise RefusedError("the UIDs of one of its objects cannot be read")
        if len(set(uids)) < len(uids):
            raise RefusedError("the server holds two objects under one UID; delete one")
        if self._target:
            self._target.open(now.uid)
        planner = Planner(state, self._target, self.keeper, shared.job, now.uid)
        plan = planner.plan(
            files, shared.engine, stale=not known or known.is_stale(shared.policy.id)
        )
        if self._target and not _is_as(now, self.source.look(now.uid)):
            trip.outcome = "changing"
            shutil.rmtree(state.work(now.uid), ignore_errors=True)
            return
        if len(files) < (now.count or 1):
            raise RefusedError(f"the server sent {len(files)} of its {now.count} objects")
        trip.entries += [Entry(_name(each), None, each) for each in plan.troubles]
        for step in plan.steps:
            trip.files[_name_of(step)] = plan.sources[step.record.uid]
        if not self._target:
            trip.entries += [self._entry(step) for step in plan.steps]
            return
        references = json.dumps(sorted({uid for each in files for uid in each.member.references}))
        study = Study(
            now.uid, str(now.day) if now.day else None, "\\".join(now.modalities or ()), references
        )
        state.note(replace(study, seen=json.dumps(uids)), plan.steps)
        self._store(trip)
        if any(each.decision.action == "failed" for each in trip.entries):
            trip.outcome = "failed"
            return
        waits = known.review_on if known and not known.is_stale(shared.policy.id) else None
        review_on = min(filter(None, (waits, plan.review_on)), default=None)
        stamp = None if self.keeper else now.stamp
        count = (
            len(self.keeper.target.ids.keys() & self._results(now.uid))
            if self.keeper
            else now.count
        )
        state.note(
            replace(study, count=count, stamp=stamp, policy=shared.policy.id, review_on=review_on)
        )

    def _results(self, study: str) -> set[str]:
        return {each.result_uid for each in self._state.records(study)}

    def _survey(self, paths: Sequence[Path]) -> list[File]:
        return survey(paths, self._shared.engine, sources=self._shared.policy.protect_sources)

    def _store(self, trip: Trip) -> None:
        assert self._target
        swapper = Swapper(self._state, self._target, self._shared.pace, in_place=bool(self.keeper))
        for steps, why in swapper.run(trip.study.uid):
            if why:
                self._fail(trip, why, steps[0].record.series)
            else:
                trip.entries += map(self._entry, steps)

    def _entry(self, step: Step) -> Entry:
        record, target = step.record, self._target
        size = record.original_bytes
        undone = Decision.of(
            "unchanged", ReasonCode.ORIGINAL_RESTORED, bytes_in=size, bytes_out=size
        )
        decision = record.decided or replace(
            undone,
            study_uid=record.study,
            series_uid=record.series,
            source_uid=record.uid,
            result_uid=record.uid,
        )
        return Entry(
            _name_of(step),
            target.describe(record.result_series, record.result_uid) if target else None,
            decision,
        )

    def _fail(self, trip: Trip, why: str, series: str | None = None) -> None:
        code = ReasonCode.SERIES_UNFINISHED if series else ReasonCode.STUDY_UNFINISHED
        failed = Decision.of("failed", code, why, needs_attention=True)
        failed = replace(failed, study_uid=trip.study.uid, series_uid=series)
        trip.entries.append(Entry(_name(failed), None, failed))
        trip.outcome = "failed"


def _name_of(step: Step) -> Path:
    return series_folder(step.record.study, step.record.series) / name_of(step.record.uid)


def _name(decision: Decision) -> Path:
    folder = series_folder(decision.study_uid, decision.series_uid)
    if decision.source_uid:
        return folder / name_of(decision.source_uid)
    return folder if decision.series_uid else folder.parent


def _is_same(known: Study, found: Found) -> bool:
    if known.stamp and found.stamp:
        return known.stamp == found.stamp
    return found.count is not None and known.count == found.count


def _is_as(before: Found, now: Found | None) -> bool:
    return now is not None and (now.count, now.stamp) == (before.count, before.stamp)


def _is_steady(earlier: Found, now: Found, *, watched: bool) -> bool:
    """Where the server cannot say, a recent study must look the same twice."""
    if now.steady is not None:
        return bool(now.steady)
    recent = now.day is not None and now.day >= date.today() - timedelta(1)
    return earlier.count in (None, now.count) and (watched or not recent)
