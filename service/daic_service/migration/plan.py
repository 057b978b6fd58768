"""Codes a study that has been fetched, and turns the results into steps."""

import json
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from daic.batch import jobs
from daic.batch.executors import Engine
from daic.batch.jobs import Job, Outcome
from daic.batch.series import Work, run_series
from daic.pipeline.decision import Action, Decision
from daic.pipeline.series import Member, SeriesPlan, Standing, plan_series
from daic.reasons import ReasonCode
from daic.runtime.files import publish_all
from daic.runtime.isolation import Workers
from daic_service.files.envelope import Envelope
from daic_service.migration.keeping import Keeper
from daic_service.migration.state import Record, State, Step
from daic_service.migration.targets import Changeable, Target

_SURVEYED_AT_ONCE = 16


@dataclass(frozen=True)
class File:
    path: Path
    member: Member


@dataclass
class Plan:
    steps: list[Step] = field(default_factory=list)
    #: The file that each UID was coded from.
    sources: dict[str, Path] = field(default_factory=dict)
    #: What has no step: it failed, or needs a person.
    troubles: list[Decision] = field(default_factory=list)
    review_on: str | None = None


@dataclass(frozen=True)
class _Series:
    fetched: Sequence[File]
    #: What earlier runs made of it, by the source's UID.
    records: dict[str, Record]
    #: True if all of it can be made again, and what stands can be removed.
    replaceable: bool


def survey(paths: Sequence[Path], engine: Engine, *, sources: bool) -> list[File]:
    chunks = [
        (paths[n : n + _SURVEYED_AT_ONCE], sources) for n in range(0, len(paths), _SURVEYED_AT_ONCE)
    ]
    found = [
        File(*e)
        for (chunk, _), done in engine.map(_survey, chunks)
        for e in zip(chunk, done.result(), strict=True)
    ]
    return sorted(found, key=lambda each: each.member.uid)


def _survey(chunk: tuple[Sequence[Path], bool], workers: Workers) -> list[Member]:
    return jobs.survey(chunk[0], workers, sources=chunk[1])


class Planner:
    """For one study. With no target it is a dry run."""

    def __init__(
        self, state: State, target: Target | None, keeper: Keeper | None, job: Job, study: str
    ) -> None:
        """There is a keeper of originals only where the source is changed in place."""
        self._state, self._target, self._keeper, self._study = state, target, keeper, study
        self._job = replace(job, scratch=state.scratch if target else None)
        self._known = {each.uid: each for each in state.records(study)}

    def plan(self, files: Sequence[File], engine: Engine, *, stale: bool) -> Plan:
        self._plan = Plan()
        self._referenced = {uid for each in files for uid in each.member.references}
        works = [self._work(series, stale=stale) for series in self._by_series(files)]
        while works:
            again = []
            for work in run_series(works, engine):
                try:
                    if work.plan.kind == "lossy" and work.tally.held_by and work.about.replaceable:
                        again.append(self._work(work.about, stale=True, afresh=True))
                    else:
                        self._complete(work)
                finally:
                    work.discard()
            works = again
        return self._plan

    def _by_series(self, files: Sequence[File]) -> Iterator[_Series]:
        standing = [each for each in self._known.values() if each.decision]
        renamed = {each.result_uid: each for each in standing if each.result_uid != each.uid}
        groups: dict[str, list[File]] = defaultdict(list)
        for file in files:
            own = renamed.get(file.member.uid)
            groups[own.series if own else file.member.series].append(file)
        for uid, fetched in groups.items():
            there = {each.member.uid for each in fetched}
            records = {
                e.uid: e for e in standing if e.series == uid and there & {e.uid, e.result_uid}
            }
            lossy = [each for each in records.values() if each.is_lossy]
            pinned = any(each.uid != each.result_uid in self._referenced for each in lossy)
            kept = not self._keeper or all(each.original for each in lossy)
            removable = isinstance(self._target, Changeable)
            yield _Series(fetched, records, removable and kept and not pinned)

    def _work(self, series: _Series, *, stale: bool, afresh: bool = False) -> Work[_Series, File]:
        records = series.records
        lossy = any(each.is_lossy for each in records.values())
        images = any(
            (e.decided and e.decided.reason_code) != ReasonCode.NOT_IMAGE for e in records.values()
        )
        # A series that is lossy is made again only to take it back, never to lose anew.
        standing = (
            Standing(lossy, series.replaceable, afresh or (stale and not lossy)) if images else None
        )
        members = [each.member for each in series.fetched] + [
            Member(uid=uid) for uid in records if lossy
        ]
        plan = plan_series(members, self._referenced.__contains__, standing)
        if plan.kind == "lossy" and any(
            r.uid != r.result_uid and r.uid in self._referenced for r in records.values()
        ):
            self._trouble(series.fetched[0], "lossy", ReasonCode.BROKEN_REFERENCE)
        if plan.kind in ("alone", "trial") and not records and self._is_there(series):
            plan = SeriesPlan("lossless", ReasonCode.SERIES_AT_DESTINATION)
        whole = plan.kind in ("alone", "trial") or (lossy and plan.kind == "lossless")
        todo = list(self._inputs(series, whole=whole))
        referenced = self._referenced
        return Work(
            series,
            plan,
            (
                (f, replace(self._job, source=f.path, referenced=f.member.uid in referenced))
                for f in todo
            ),
        )

    def _is_there(self, series: _Series) -> bool:
        first = series.fetched[0].member
        return bool(self._target and not self._keeper and self._target.has(first.series, first.uid))

    def _inputs(self, series: _Series, *, whole: bool) -> Iterator[File]:
        results = {e.result_uid: e for e in series.records.values() if e.is_lossy and self._keeper}
        there = {each.member.uid for each in series.fetched}
        for file in series.fetched:
            uid, record = file.member.uid, series.records.get(file.member.uid)
            if (own := results.get(uid)) and self._keeper:
                if whole and (own.uid == uid or own.uid not in there):
                    member = replace(file.member, uid=own.uid, series=own.series)
                    yield File(self._keeper.original(own), member)
            elif whole or not record or (self._keeper and record.is_lossy):  # The last came again.
                yield file

    def _complete(self, work: Work[_Series, File]) -> None:
        for _, error in work.failed:
            raise error
        done = list(work.done)
        if any(outcome.decision.action in ("failed", "skipped") for _, outcome in done):
            for file, _ in done:
                self._trouble(file, "failed", ReasonCode.SERIES_UNREADABLE)
            return
        fetched = {each.member.uid: each.path for each in work.about.fetched}
        moves: list[tuple[Path, Path]] = []
        for file, outcome in done:
            self._plan.sources[file.member.uid] = file.path
            self._plan.steps.append(self._step(file, outcome, work.about, fetched, moves))
            if outcome.decision.action != "lossy":
                days = (self._plan.review_on, outcome.decision.review_on)
                self._plan.review_on = min(filter(None, days), default=None)
        publish_all(moves)

    def _step(
        self,
        file: File,
        outcome: Outcome,
        series: _Series,
        fetched: dict[str, Path],
        moves: list[tuple[Path, Path]],
    ) -> Step:
        decision, member = replace(outcome.decision, probes=()), file.member
        earlier, uid = series.records.get(member.uid), decision.result_uid or member.uid
        record = Record(
            self._study,
            member.uid,
            member.series,
            decision.result_series_uid or member.series,
            uid,
            Envelope.of(outcome.file).digest() if outcome.file else None,
            json.dumps(decision.to_dict()),
            time.time(),
        )
        olds: dict[str, tuple[str, str, str | None]] = {}
        if earlier and (not self._keeper or earlier.result_uid in fetched):
            olds[earlier.result_uid] = earlier.result_series, earlier.result_uid, earlier.digest
        if self._keeper and member.uid in fetched:
            olds[member.uid] = member.series, member.uid, Envelope.of(fetched[member.uid]).digest()
        exact_both = decision.action != "lossy" and not (earlier and earlier.is_lossy)
        if not outcome.file or (
            olds and exact_both and (decision.action == "unchanged" or not self._keeper)
        ):
            kept = self._known.get(member.uid)
            return Step(earlier or (_with_original(record, kept) if kept else record))
        if self._keeper:
            is_ours = earlier and (
                file.path not in fetched.values() or olds[member.uid][2] == earlier.digest
            )
            record = (
                _with_original(record, earlier)
                if earlier and is_ours and earlier.original
                else self._keeper.keep(record, file.path)
            )
        if uid in olds and len(olds) > 1:  # It is there already, beside a twin that must go.
            del olds[uid]
        moves.append((outcome.file, self._state.work(self._study) / outcome.file.stem.lstrip(".")))
        return Step(record, str(moves[-1][1].relative_to(self._state.root)), tuple(olds.values()))

    def _trouble(self, file: File, action: Action, reason: ReasonCode) -> None:
        found = Decision.of(action, reason, needs_attention=True, study_uid=self._study)
        self._plan.troubles.append(
            replace(found, series_uid=file.member.series, source_uid=file.member.uid)
        )


def _with_original(record: Record, kept: Record) -> Record:
    return replace(
        record,
        original=kept.original,
        original_sha256=kept.original_sha256,
        original_bytes=kept.original_bytes,
        pack=kept.pack,
    )
