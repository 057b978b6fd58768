"""Codes a study that has been fetched, and turns the results into steps."""

import json
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from daic.batch import jobs
from daic.batch.executors import Engine
from daic.batch.jobs import Job, Outcome
from daic.batch.series import Work, run_series
from daic.pipeline.decision import Action, Decision
from daic.pipeline.series import Member, SeriesPlan, Standing, plan_series
from daic.reasons import ReasonCode
from daic.runtime.files import checksum, publish_all
from daic.runtime.isolation import Workers
from daic_service.files.envelope import Envelope
from daic_service.files.header import pixel_digest
from daic_service.files.tree import place
from daic_service.migration.records import Record, Step
from daic_service.migration.trip import Shared
from daic_service.net.errors import UnsupportedError
from daic_service.originals.store import GoneError, Original, Originals, OutOfReachError
from daic_service.replacement.change import ObstacleError
from daic_service.replacement.exchange import Site

_SURVEYED_AT_ONCE = 16


@dataclass(frozen=True)
class File:
    path: Path
    member: Member
    #: What the source says of it, if it can.
    sender: str | None = None
    size_on_disk: int | None = None


@dataclass
class Plan:
    steps: list[Step] = field(default_factory=list)
    #: The file that each UID was coded from.
    sources: dict[str, Path] = field(default_factory=dict)
    #: Each file that is to be kept as an original, and its path below the state folder.
    originals: list[tuple[Path, str]] = field(default_factory=list)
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
    #: True if the source also holds daic's results under the UIDs of some of these.
    twice: bool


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
    """For one study."""

    def __init__(self, shared: Shared, site: Site, originals: Originals, study: str) -> None:
        self._shared, self._state, self._study = shared, shared.state, study
        self._target, self._originals = None if shared.dry_run else site.pacs, originals
        self._decoder = site.decoder
        self._in_place = shared.in_place and not shared.dry_run
        self._job = replace(shared.job, scratch=None if shared.dry_run else shared.state.scratch)
        self._known = {each.uid: each for each in shared.state.records(study)}

    def plan(self, files: Sequence[File], referenced: set[str], *, stale: bool) -> Plan:
        self._plan, self._referenced, works = Plan(), referenced, []
        self._acquisitions = [each.member.acquisition for each in files]
        for series in self._by_series(files):
            try:
                works.append(self._work(series, stale=stale))
            except GoneError as error:
                self._fail(series.fetched[0], str(error))
            except ObstacleError as error:
                self._trouble(series.fetched[0], "failed", error.code, error.detail)
        while works:
            again = []
            for work in run_series(works, self._shared.engine):
                try:
                    if work.plan.kind == "lossy" and work.tally.held_by and work.about.replaceable:
                        again.append(self._work(work.about, stale=True, afresh=True))
                    else:
                        self._complete(work)
                except GoneError as error:
                    self._fail(work.about.fetched[0], str(error))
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
            if not (distinct := self._distinct(fetched)):
                self._fail(fetched[0], "the server holds two instances under one UID; delete one")
                continue
            there = {each.member.uid for each in distinct}
            records = {
                e.uid: e for e in standing if e.series == uid and there & {e.uid, e.result_uid}
            }
            lossy = [each for each in records.values() if each.is_lossy]
            pinned = any(each.uid != each.result_uid in self._referenced for each in lossy)
            # An original that has been sent again serves as well as a kept one.
            kept = not self._in_place or all(
                each.original or (each.uid != each.result_uid and each.uid in there)
                for each in lossy
            )
            removable = bool(self._target and self._target.deletes)
            twice = len(distinct) < len(fetched)
            yield _Series(distinct, records, removable and kept and not pinned, twice)

    def _distinct(self, files: Sequence[File]) -> list[File]:
        """Orthanc files an instance twice if it comes again for another patient.

        daic's own result then gives way. Empty if a person must choose.
        """
        counts = Counter(each.member.uid for each in files)
        left = [e for e in files if counts[e.member.uid] == 1 or not self._is_result(e)]
        return left if sorted(each.member.uid for each in left) == sorted(counts) else []

    def _is_result(self, file: File) -> bool:
        """Whether it is what daic stored under the UID of the original, with any header."""
        record = self._known.get(file.member.uid) if self._in_place else None
        if not (record and record.decided and record.result_uid == record.uid):
            return False
        if record.decided.action == "unchanged":
            return False
        if record.pixels:
            return pixel_digest(file.path) == record.pixels
        return Envelope.of(file.path).syntax == record.decided.transfer_syntax

    def _work(self, series: _Series, *, stale: bool, afresh: bool = False) -> Work[_Series, File]:
        self._check_pixels(series)
        records = series.records
        lossy = any(each.is_lossy for each in records.values())
        codes = (each.decided and each.decided.reason_code for each in records.values())
        images = any(each != ReasonCode.NOT_IMAGE for each in codes)
        # A series that is lossy is made again only to take it back, never to lose anew.
        standing = (
            Standing(lossy, series.replaceable, afresh or (stale and not lossy)) if images else None
        )
        members = [each.member for each in series.fetched] + [
            Member(uid=uid) for uid in records if lossy
        ]
        plan = plan_series(members, self._referenced.__contains__, standing, self._acquisitions)
        if plan.kind == "lossy" and any(
            r.uid != r.result_uid and r.uid in self._referenced for r in records.values()
        ):
            self._trouble(series.fetched[0], "lossy", ReasonCode.BROKEN_REFERENCE)
        if plan.kind in ("alone", "trial") and not lossy and (why := self._stays_exact(series)):
            plan = SeriesPlan("lossless", why)
        whole = plan.kind in ("alone", "trial") or (lossy and plan.kind == "lossless")
        todo = [(file, self._job_for(file)) for file in self._inputs(series, whole=whole)]
        return Work(series, plan, todo)

    def _check_pixels(self, series: _Series) -> None:
        """An instance that has come again takes the place of its kept original. It must be it."""
        for file in series.fetched if self._in_place else ():
            known = self._known.get(file.member.uid)
            if (
                known
                and known.kept
                and self._came_again(file, known)
                and self._is_sound(known.kept)
            ):
                original = self._originals.fetch(known.kept)
                same = pixel_digest(file.path) == pixel_digest(original)
                if not (same or self._decoder.same_pixels(file.path, original)):
                    why = f"its original is {known.pack or original}"
                    raise ObstacleError(ReasonCode.CHANGED_IN_PACS, why)

    def _job_for(self, file: File) -> Job:
        referenced = file.member.uid in self._referenced
        return replace(
            self._job, source=file.path, referenced=referenced, sender=self._sender(file) or None
        )

    def _sender(self, file: File) -> str | None:
        """What daic has stored has no sender in the PACS. None if that was not recorded."""
        known = self._known.get(file.member.uid)
        replaced = known and (
            known.kept or not known.decided or known.decided.action != "unchanged"
        )
        return (
            known.sender
            if known and replaced and self._in_place and not file.sender
            else file.sender
        )

    def _stays_exact(self, series: _Series) -> ReasonCode | None:
        if self._shared.tests_senders and None in map(self._sender, series.fetched):
            return ReasonCode.SENDER_UNKNOWN
        if self._target and not (self._in_place or series.records):
            first = series.fetched[0].member
            # One that can never be asked takes what it is sent. One that fails to answer does not.
            with suppress(UnsupportedError):
                if self._target.locate(self._study, first.series, first.uid):
                    return ReasonCode.SERIES_AT_DESTINATION
        return None

    def _inputs(self, series: _Series, *, whole: bool) -> Iterator[File]:
        results = {e.result_uid: e for e in series.records.values() if e.is_lossy}
        there = {each.member.uid for each in series.fetched}
        for file in series.fetched:
            uid, record = file.member.uid, series.records.get(file.member.uid)
            own = results.get(uid) if self._in_place else None
            if own and (own.uid != uid or self._is_result(file)):
                if whole and own.kept and (own.uid == uid or own.uid not in there):
                    member = replace(file.member, uid=own.uid, series=own.series)
                    yield File(self._originals.fetch(own.kept), member)
            elif whole or not record or (self._in_place and self._came_again(file, record)):
                yield file

    def _came_again(self, file: File, record: Record) -> bool:
        return Envelope.of(file.path).digest() != record.digest and not self._is_result(file)

    def _complete(self, work: Work[_Series, File]) -> None:
        for _, error in work.failed:
            raise error
        done = list(work.done)
        if any(outcome.decision.action in ("failed", "skipped") for _, outcome in done):
            for file, _ in done:
                self._trouble(file, "failed", ReasonCode.SERIES_UNREADABLE)
            return
        if work.plan.kind == "lossy" and work.tally.held_by:
            self._trouble(work.about.fetched[0], "lossy", ReasonCode.SERIES_SPLIT)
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
        member, earlier = file.member, series.records.get(file.member.uid)
        record = self._record(file, outcome)
        olds: list[tuple[str, str, str | None]] = []
        is_new = fetched.get(member.uid) == file.path and not self._is_result(file)
        if earlier and (not self._in_place or earlier.result_uid in fetched):
            overwritten = self._in_place and earlier.result_uid == member.uid and is_new
            if series.twice or not overwritten:
                olds.append((earlier.result_series, earlier.result_uid, earlier.digest))
        if self._in_place and is_new:
            olds.append((member.series, member.uid, Envelope.of(file.path).digest()))
        action = outcome.decision.action
        exact_both = action != "lossy" and not (earlier and earlier.is_lossy)
        idle = (action == "unchanged" and len(olds) < 2) or not self._in_place
        known = self._known.get(member.uid)
        if not outcome.file or (olds and exact_both and idle):
            return Step(earlier or record.keeping(known.kept if known else None))
        if self._in_place:
            kept = earlier.kept if earlier and not is_new else None
            record = record.keeping(kept if kept and self._is_sound(kept) else self._keep(file))
        moves.append((outcome.file, self._state.work(self._study) / outcome.file.stem.lstrip(".")))
        return Step(record, str(moves[-1][1].relative_to(self._state.root)), tuple(olds))

    def _record(self, file: File, outcome: Outcome) -> Record:
        decision, member, result = replace(outcome.decision, probes=()), file.member, outcome.file
        if (size := file.size_on_disk) is not None:
            same = decision.action == "unchanged" and self._shared.in_place
            decision = replace(
                decision, bytes_in=size, bytes_out=size if same else decision.bytes_out
            )
        recoded = result and self._in_place and decision.action != "unchanged"
        return Record(
            self._study,
            member.uid,
            member.series,
            decision.result_series_uid or member.series,
            decision.result_uid or member.uid,
            Envelope.of(result).digest() if result else None,
            json.dumps(decision.to_dict()),
            time.time(),
            pixels=pixel_digest(result) if result and recoded else None,
            sender=self._sender(file),
        )

    def _is_sound(self, kept: Original) -> bool:
        try:
            return bool(self._originals.fetch(kept))
        except OutOfReachError:
            raise
        except GoneError:
            return False

    def _keep(self, file: File) -> Original:
        root, sha256, member = self._state.originals, checksum(file.path), file.member
        path = root / place(root, self._study, member.series, member.uid, sha256)
        self._plan.originals.append((file.path, name := str(path.relative_to(self._state.root))))
        return Original(name, sha256, file.path.stat().st_size)

    def _fail(self, file: File, why: str) -> None:
        self._trouble(file, "failed", ReasonCode.SERIES_UNFINISHED, why)

    def _trouble(self, file: File, action: Action, code: ReasonCode, detail: str = "") -> None:
        found = Decision.of(action, code, detail, needs_attention=True, study_uid=self._study)
        self._plan.troubles.append(
            replace(found, series_uid=file.member.series, source_uid=file.member.uid)
        )
