"""The four things that `daic migrate` does: migrate, estimate, undo and purge."""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from daic.batch.warming import warm
from daic.cli import terminal
from daic.runtime.wording import counted, size
from daic_service.migration.lanes import Lane, Shared, Trip
from daic_service.migration.listing import Listing
from daic_service.migration.report import Teller
from daic_service.migration.scheduler import Runner
from daic_service.migration.state import Study
from daic_service.pacs.query import Found


@dataclass
class Session:
    """Each method says whether all went well."""

    shared: Shared
    runner: Runner
    #: For use while the runner is idle.
    lane: Lane
    teller: Teller

    def migrate(self, patience: float, sample: int | None, seed: int, *, dry_run: bool) -> bool:
        self._resume()
        with closing(Listing(self.lane.source, self.shared.selection)) as listing:
            if sample:
                self._estimate(listing, sample, seed)
            else:
                self._tell(self.runner.migrate(listing, patience), len(listing))
        notes = [
            f"Cannot be sure that every study was found: {each}." for each in listing.doubts[:20]
        ]
        if self.runner.out_of_hours:
            notes.append("It is outside --hours, so the rest is left for the next run.")
        if self.lane.keeper:
            notes += self._originals()
        self.teller.conclude(self.shared.policy, notes, dry_run=dry_run)
        return not (listing.doubts or self.teller.outcomes["failed"])

    def undo(self) -> bool:
        self._resume()
        before = self.teller.summary.written.files
        self._tell(self.runner.each(Lane.undo, self._chosen()), sum(1 for _ in self._chosen()))
        terminal.say(f"{counted(self.teller.summary.written.files - before, 'original')} put back.")
        self.teller.studies()
        return not self.teller.outcomes["failed"]

    def purge(self, keep_days: float, packs: Path | None) -> bool:
        keeper, state, stayed = self.lane.keeper, self.shared.state, 0
        assert keeper
        self._resume()
        before, unfinished = state.original_bytes(), state.unfinished()
        for study in (each for each in self._chosen() if each.uid not in unfinished):
            keeper.target.open(study.uid)
            for records, why in keeper.expired(study, keep_days):
                if why:
                    stayed += 1
                    terminal.say(f"Series {records[0].series} keeps its originals: {why}.")
                elif packs:
                    keeper.pack(records, packs, self.shared.engine)
                else:
                    keeper.purge(records)
        left = state.original_bytes()
        moved = f", less what their packs take in {packs}" if packs else ""
        terminal.say(
            f"Freed {size(before - left)}{moved}. The originals that are left take {size(left)}."
        )
        return not (stayed or unfinished)

    def _resume(self) -> None:
        """Whatever was chosen this time, no series stays half changed."""
        for trip in self.runner.each(Lane.resume, self.shared.state.unfinished(), any_hour=True):
            self.teller.add(trip)

    def _estimate(self, listing: Listing, most: int, seed: int) -> None:
        from daic_service.migration.estimate import Sample

        look = self.lane.source.look
        known = (
            e if e.modalities else look(e.uid)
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

    def _tell(self, trips: Iterable[Trip], total: int) -> None:
        for trip in terminal.progress(trips, total, "Studies"):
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
