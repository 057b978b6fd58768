"""The four things that `daic migrate` does: migrate, estimate, undo and purge."""

import shlex
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import date
from functools import partial
from itertools import takewhile

from daic.batch.warming import warm
from daic.cli import terminal
from daic.packs.places import Place
from daic.runtime.wording import counted, size
from daic_service.migration import flags
from daic_service.migration.findings import findings
from daic_service.migration.lanes import Lane
from daic_service.migration.listing import Listing
from daic_service.migration.purge import Purge
from daic_service.migration.records import Study
from daic_service.migration.report import Teller
from daic_service.migration.scheduler import Runner
from daic_service.migration.trip import Shared, Trip
from daic_service.migration.undo import undo
from daic_service.pacs.query import Found


@dataclass
class Session:
    """Each method says whether all went well."""

    shared: Shared
    runner: Runner
    #: For use while the runner is idle.
    lane: Lane
    teller: Teller

    def migrate(self, patience: float, sample: int | None, seed: int) -> bool:
        self._begin("migrate", uploads=self.shared.in_place)
        listing = self.lane.patiently(lambda: Listing(self.lane.source, self.shared.selection))
        with closing(listing):
            if sample:
                self._estimate(listing, sample, seed)
            else:
                self._tell("migrate", self.runner.migrate(listing, patience), len(listing))
        named = self.shared.state.named_outside()
        for trip in self.runner.each(Lane.protect, named, any_hour=True):
            flags.keep(self.shared, trip, "migrate")
            self.teller.add(trip, counted=trip.outcome == "failed")
        notes = [
            f"Cannot be sure that every study was found: {each}." for each in listing.doubts[:20]
        ]
        notes += self._left() + self._originals()
        self.teller.conclude(
            self.shared.policy, self.shared.selection, notes, dry_run=self.shared.dry_run
        )
        return not (listing.doubts or self.teller.failed)

    def undo(self) -> bool:
        self._begin("undo", uploads=True)
        before, known = self.teller.summary.written.files, self._all_known()
        self._tell("undo", self.runner.each(undo, self._chosen()), sum(1 for _ in self._chosen()))
        count = counted(self.teller.summary.written.files - before, "original")
        terminal.say(f"{count} {'would be ' * self.shared.dry_run}put back.")
        self.teller.studies()
        for note in self._left():
            terminal.say(note)
        return known and not self.teller.failed

    def purge(self, keep_days: float, packs: Place | None) -> bool:
        self._begin("purge", uploads=False)
        known, purge = self._all_known(), Purge(self.lane, keep_days, packs)
        before, budget = self.shared.state.original_bytes(), self.shared.budget
        for study in takewhile(lambda _: not budget.is_spent, self._chosen()):
            flags.keep(self.shared, trip := purge.study(study), "purge", whole=True)
            self.teller.add(trip)
        moved = f", less what their packs take in {packs}" if packs else ""
        would = self.shared.dry_run
        terminal.say(
            f"{'Would free' if would else 'Freed'} {size(purge.freed)}{moved}. The originals "
            f"that are left {'would ' * would}take {size(before - purge.freed)}."
        )
        for note in self._left():
            terminal.say(note)
        return known and not (purge.stayed or self.teller.failed)

    def _begin(self, job: flags.Job, *, uploads: bool) -> None:
        """Whatever was chosen this time, no series stays half changed."""
        shared, state, site = self.shared, self.shared.state, self.lane.site
        if state.behind:
            terminal.say(
                f"The database was older than the record files, for {state.behind:,} of the "
                "studies. It has been brought up to date from them."
            )
        measure = partial(site.quota.measure, site.pacs) if shared.in_place else None
        storage = self.lane.patiently(measure or self.lane.source.storage)
        shared.compresses = bool(storage and storage.compresses)
        if not shared.compresses:  # A state of format 1 knows only the sizes of the files.
            earlier = int(state.settings().get("largest_uncompressed", 0))
            site.quota.largest = max(site.quota.largest, earlier)
        self.lane.note_size()
        for line in findings(storage, site.quota, shared) if storage and uploads else ():
            terminal.say(line)
        unfinished = state.unfinished()
        if shared.dry_run and unfinished:
            terminal.say(
                f"A real run first finishes the changes to {len(unfinished):,} of the studies."
            )
        for trip in self.runner.each(
            Lane.resume, [] if shared.dry_run else unfinished, any_hour=True
        ):
            flags.keep(shared, trip, job)
            self.teller.add(trip)

    def _all_known(self) -> bool:
        uids, state = self.shared.selection.uids, self.shared.state
        unknown = sorted(
            uid for uid in uids if not (state.study(uid) or state.erasures.refuses(uid))
        )
        for uid in unknown:
            terminal.say(f"This migration has no study {uid}; check the UID, and --state.")
        return not unknown

    def _left(self) -> list[str]:
        notes = [self.shared.budget.spent_on] if self.shared.budget.spent_on else []
        if self.runner.out_of_hours:
            notes.append("It is outside --hours, so the rest is left for the next run.")
        if flags.exist(root := self.shared.state.root):
            listing = shlex.join(["daic", "flags", "--state", str(root)])
            notes.append(f"Some studies need a person. `{listing}` lists them.")
        return notes

    def _estimate(self, listing: Listing, most: int, seed: int) -> None:
        from daic_service.migration.estimate import Sample

        known = (
            e if e.modalities else self.lane.patiently(partial(self.lane.source.look, e.uid))
            for e in terminal.progress(listing, len(listing), "Listing")
        )
        sample = Sample((e for e in known if e and self.shared.selection.takes(e)), most, seed)
        for warming in warm(self.shared.job.policy, self.shared.engine):
            warming.result()
        began = time.monotonic()
        trips = self.runner.migrate(sample.studies, 0)
        for trip in terminal.progress(trips, len(sample.studies), "Sampling"):
            self.teller.add(trip)
            sample.add(trip)
        self.teller.estimate(sample.rows(time.monotonic() - began))

    def _tell(self, job: flags.Job, trips: Iterable[Trip], total: int) -> None:
        for trip in terminal.progress(trips, total, "Studies"):
            flags.keep(self.shared, trip, job, whole=True)
            self.teller.add(trip)

    def _chosen(self) -> Iterator[Study]:
        for each in self.shared.state.studies():
            day, modalities = (
                date.fromisoformat(each.day) if each.day else None,
                each.modalities.split("\\"),
            )
            if self.shared.selection.takes(Found(each.uid, day, modalities=tuple(modalities))):
                yield each

    def _originals(self) -> list[str]:
        if not (kept := self.shared.state.original_bytes()):
            return []
        return [
            f"The originals of all runs take {size(kept)} under {self.shared.state.originals}. "
            "Count that against the saving until you --purge them."
        ]
