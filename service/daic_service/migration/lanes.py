"""One study's trip: fetch, code, store. A few run at once, so no core waits for the server."""

import json
import math
import shutil
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from itertools import count
from pathlib import Path
from typing import TypeVar

from daic.pipeline.decision import Decision
from daic.reasons import ReasonCode
from daic_service.files.tree import name_of, series_folder
from daic_service.migration import flags
from daic_service.migration.outage import OutageError
from daic_service.migration.plan import File, Plan, Planner, survey
from daic_service.migration.records import Record, Step, Study
from daic_service.migration.steps import Steps
from daic_service.migration.trip import Shared, Trip
from daic_service.net.errors import RefusedError, RequestError, UnreachableError
from daic_service.originals.store import Originals
from daic_service.pacs.folder import Folder
from daic_service.pacs.interface import Instance, Pacs
from daic_service.pacs.query import Found
from daic_service.replacement.change import ObstacleError
from daic_service.replacement.exchange import Site
from daic_service.replacement.references import References

T = TypeVar("T")

#: How often a study that changes under daic's hands is planned in one run.
_PLANS = 3
#: A plan that one of these stops was made for a study that has changed since.
_OUTDATED = (
    *(ReasonCode.CORRECTED_IN_PACS, ReasonCode.DELETED_IN_PACS),
    *(ReasonCode.REFERENCED_IN_PACS, ReasonCode.CHANGED_IN_PACS),
)


class Lane:
    def __init__(self, shared: Shared, source: Pacs, site: Site) -> None:
        self.shared, self._state, self.source, self.site = shared, shared.state, source, site
        self.originals = Originals(shared.state.root, shared.state.scratch)
        self.steps = Steps(shared, site, self.originals)

    def close(self) -> None:
        self.originals.close()

    def migrate(self, found: Found, *, watched: bool = False) -> Trip:
        """`watched` says that `found` is an earlier look, with time enough since."""

        def work(trip: Trip) -> None:
            if now := self._due(trip, watched=watched):
                self._migrate(trip, now, counted=True)

        trip = self.visit(found, work)
        if trip.outcome in ("done", "failed"):
            self.shared.budget.note(unstored=trip.cut_off and bool(self._state.steps(found.uid)))
        return trip

    def protect(self, uid: str) -> Trip:
        """Takes a study up again if another one has come to refer to its originals."""

        def work(trip: Trip) -> None:
            known = self._state.study(uid)
            lossy = (each.uid for each in self._state.records(uid) if each.is_lossy)
            assert known
            new = self._state.referenced_outside(uid, lossy) - set(json.loads(known.refers_to))
            due = (new or known.policy is None) and not self._state.steps(uid)
            if due and (now := self.source.look(uid)):
                self._migrate(trip, now, counted=False)

        return self.visit(Found(uid), work)

    def resume(self, uid: str) -> Trip:
        """The steps that an earlier run left."""
        return self.visit(Found(uid), self._resume)

    def visit(self, found: Found, work: Callable[[Trip], None]) -> Trip:
        """After an outage it goes on as a new run would. Any other fault fails only this study."""
        trip, began, tries = Trip(found), time.monotonic(), count()

        def attempt() -> None:
            if next(tries) and not self.shared.dry_run:
                self._resume(trip)
            work(trip)

        try:
            self.patiently(attempt)
        except OutageError:
            raise
        except RequestError as error:
            trip.fail(error)
            trip.cut_off = isinstance(error, UnreachableError)
        if trip.outcome in ("other", "earlier") and trip.entries:
            failed = any(each.decision.action == "failed" for each in trip.entries)
            trip.outcome = "failed" if failed else "done"
        trip.seconds = time.monotonic() - began
        return trip

    def patiently(self, work: Callable[[], T]) -> T:
        return self.shared.outage.ride_out(list({self.source, self.site.pacs}), work)

    def _resume(self, trip: Trip) -> None:
        known, steps = self._state.study(trip.study.uid), self._state.steps(trip.study.uid)
        if known and steps:
            self.store(trip, known, steps, self.steps.references(known))

    def store(
        self,
        trip: Trip,
        study: Study,
        todo: Sequence[Step],
        references: References,
        fetched: Mapping[Instance, Path] | None = None,
    ) -> bool:
        """Carries out steps that are written down. False if it must be planned again."""
        current, standing = True, {e.uid for e in self._state.records(study.uid) if e.decision}
        for steps, outcome in self.steps.run(study, todo, references, fetched):
            first, error = steps[0].record, outcome.error
            undoing = not first.decision
            if isinstance(error, ObstacleError) and error.code in _OUTDATED and outcome.whole:
                current = False
                if outcome.optional:
                    error = None
            if error:
                trip.fail(error, first.series)
            elif undoing and (gone := outcome.deleted & standing):
                trip.fail(ObstacleError(ReasonCode.DELETED_IN_PACS, min(gone)), first.series)
            elif outcome.deleted and not undoing:
                trip.flag(ObstacleError(ReasonCode.DELETED_IN_PACS), first.series, "unchanged")
                trip.notes.append(
                    f"Series {first.series}: someone deleted {len(outcome.deleted):,} of its "
                    "instances from the PACS while daic was changing it. What was deleted stays "
                    "deleted, and its originals are kept."
                )
            for record in (each.record for each in steps if not outcome.error):
                done = record.uid in standing | outcome.changed if undoing else True
                if done and record.uid not in outcome.deleted:
                    self.report(trip, record)
        self.originals.close()
        self.note_size()
        return current

    def report(self, trip: Trip, record: Record) -> None:
        size, form = record.original_bytes, (record.result_series, record.result_uid)
        if not (decision := record.decided):
            form = record.series, record.uid
            decision = Decision.of(
                "unchanged", ReasonCode.ORIGINAL_RESTORED, bytes_in=size, bytes_out=size
            )
            decision = replace(decision, result_uid=record.uid)
        root = self.site.pacs.root if isinstance(self.site.pacs, Folder) else Path()
        output = root / series_folder(record.study, form[0]) / name_of(form[1])
        decision = replace(
            decision, study_uid=record.study, series_uid=record.series, source_uid=record.uid
        )
        trip.report(decision, None if self.shared.dry_run else output)

    def note_size(self) -> None:
        if math.isfinite(largest := self.site.quota.largest) and not self.shared.dry_run:
            self._state.remember(largest=str(largest))

    def _due(self, trip: Trip, *, watched: bool) -> Found | None:
        found, known = trip.study, self._state.study(trip.study.uid)
        fresh = known and not known.is_stale(self.shared.policy.id)
        was_begun = trip.is_counted  # Before an outage. The recent changes are then daic's own.
        if self._state.erasures.refuses(found.uid):
            trip.outcome = "other"
            trip.notes.append(f"Study {found.uid} was erased from daic, so it is left as it is.")
        elif known and fresh and _is_same(known, found):
            trip.outcome = "earlier"
        elif self._state.steps(found.uid):
            trip.outcome = "other"  # It was tried at the start of this run, and reported.
        elif not (now := self.source.look(found.uid)):
            trip.outcome = "gone"
            trip.notes.append(
                f"The server listed study {found.uid}, and then did not find it. If someone has "
                "just deleted it, the next run will not mention it."
            )
        elif not self.shared.selection.takes(now):
            trip.outcome = "other"
        elif known and fresh and _is_same(known, now):
            trip.outcome = "earlier"
            if now.steady and not known.stamp:
                self._state.note(replace(known, stamp=now.stamp))
        elif not (self.shared.dry_run or was_begun or _is_steady(found, now, watched=watched)):
            trip.study, trip.outcome = now, "changing"
        else:
            trip.study = now
            return now
        return None

    def _migrate(self, trip: Trip, now: Found, *, counted: bool) -> None:
        for number in range(_PLANS):
            if self._try(trip, now, counted=counted and not number) or trip.outcome != "done":
                return
            if not (again := self.source.look(now.uid)):
                return
            now = again
        trip.fail(RefusedError("it keeps changing in the PACS; run the same command again"))

    def _try(self, trip: Trip, now: Found, *, counted: bool) -> bool:
        """False if the study has changed meanwhile."""
        shared, state, known = self.shared, self._state, self._state.study(now.uid)
        files, fetched = self._fetch(trip, now)
        if counted and not shared.budget.take(trip, sum(e.path.stat().st_size for e in files)):
            trip.outcome = "other"
            return True
        own = {uid for each in state.records(now.uid) for uid in (each.uid, each.result_uid)}
        own |= {uid for e in files for uid in (e.member.uid, e.member.frame_of_reference)}
        inside = {uid for each in files for uid in each.member.references}
        referenced = inside | state.referenced_outside(now.uid, own)
        stale = not known or known.is_stale(shared.policy.id)
        planner = Planner(shared, self.site, self.originals, now.uid)
        plan = planner.plan(files, referenced, stale=stale)
        if not (shared.dry_run or _is_as(now, self.source.look(now.uid))):
            shutil.rmtree(state.work(now.uid), ignore_errors=True)
            trip.outcome = "changing" if counted else "done"
            return False
        if len(files) < (now.count or 1):
            raise RefusedError(f"the server sent {len(files)} of its {now.count} objects")
        for decision in plan.troubles:
            trip.report(decision)
        flags.keep(shared, trip, "migrate")  # Some are found only once, and a kill may come.
        for record in (each.record for each in plan.steps):
            name = series_folder(record.study, record.series) / name_of(record.uid)
            trip.files[name] = plan.sources[record.uid]
            if shared.dry_run:
                self.report(trip, record)
        if shared.dry_run:
            return True
        day, modalities = str(now.day) if now.day else None, "\\".join(now.modalities or ())
        study = Study(now.uid, day, modalities, json.dumps(sorted(referenced)))
        state.announce(study, (each.record for each in plan.steps), inside - own)
        self.originals.keep(plan.originals)
        state.note(study, plan.steps)
        seen = (each.member.uid for each in files)
        references = References(seen, referenced, sources=shared.policy.protect_sources)
        current = self.store(
            trip, study, plan.steps, references, fetched if shared.in_place else {}
        )
        if any(each.decision.action == "failed" for each in trip.entries):
            return True
        return current and self._finish(study, now, plan, None if stale else known)

    def _fetch(self, trip: Trip, now: Found) -> tuple[Sequence[File], dict[Instance, Path]]:
        shared, source = self.shared, self.source
        trip.folder = trip.folder or Path(tempfile.mkdtemp(dir=self._state.scratch))
        folder = Path(tempfile.mkdtemp(dir=trip.folder))
        named = source.fetch(now.uid, folder, shared.pace)
        files = survey(list(folder.iterdir()), shared.engine, sources=shared.policy.protect_sources)
        # Asked for a series, a server may also send another study's that has the same UID.
        files = [each for each in files if each.member.study in (now.uid, "")]
        if any(each.member.study != now.uid or not each.member.uid for each in files):
            raise RefusedError("the UIDs of one of its objects cannot be read")
        if shared.tests_senders or (shared.in_place and not shared.dry_run):
            files = [replace(each, sender=source.sender(named[each.path])) for each in files]
        if shared.compresses:
            files = [replace(e, size_on_disk=source.size_on_disk(named[e.path])) for e in files]
        return files, {instance: path for path, instance in named.items()}

    def _finish(self, study: Study, now: Found, plan: Plan, known: Study | None) -> bool:
        """Notes how the study looks, so that the next run can tell whether it has changed."""
        stamp = now.stamp
        if self.shared.in_place:
            if not (after := self.source.look(study.uid)):
                return True
            results = {each.result_uid for each in self._state.records(study.uid) if each.decision}
            held = [each.uid for each in self.source.instances(study.uid)]
            if len(results.intersection(held)) < len(held):
                return False
            now, stamp = after, None  # A stamp counts only once the study is steady.
        review_on = min(
            filter(None, (known.review_on if known else None, plan.review_on)), default=None
        )
        study = replace(study, count=now.count, size=now.size, stamp=stamp, review_on=review_on)
        self._state.note(replace(study, policy=self.shared.policy.id))
        return True


def _is_same(known: Study, found: Found) -> bool:
    if known.stamp and found.stamp:
        return known.stamp == found.stamp
    same_size = known.size is None or known.size == found.size
    return found.count is not None and known.count == found.count and same_size


def _is_as(before: Found, now: Found | None) -> bool:
    return now is not None and (now.count, now.stamp) == (before.count, before.stamp)


def _is_steady(earlier: Found, now: Found, *, watched: bool) -> bool:
    """Where the server cannot say, a recent study must look the same twice."""
    if now.steady is not None:
        return bool(now.steady)
    recent = now.day is not None and now.day >= date.today() - timedelta(1)
    return earlier.count in (None, now.count) and (watched or not recent)
