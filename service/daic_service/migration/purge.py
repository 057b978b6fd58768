"""Deletes the originals that have had their time, or moves them into packs."""

import time
from collections.abc import Sequence

from daic.packs.places import Place
from daic.packs.s3 import StoreError
from daic.reasons import ReasonCode
from daic_service.migration.lanes import Lane
from daic_service.migration.records import Record, Study
from daic_service.migration.steps import by_series
from daic_service.migration.trip import Trip
from daic_service.migration.undo import put_back
from daic_service.originals.store import GoneError
from daic_service.pacs.query import Found
from daic_service.replacement.change import Change, Form, ObstacleError, Swap
from daic_service.replacement.references import References
from daic_service.replacement.series import Replacement

_DAY = 86400


class Purge:
    def __init__(self, lane: Lane, keep_days: float, packs: Place | None) -> None:
        self._lane, self._shared, self._state = lane, lane.shared, lane.shared.state
        self._kept_before, self._packs = time.time() - keep_days * _DAY, packs
        #: Bytes, and the number of series that had to keep their originals.
        self.freed = self.stayed = 0

    def study(self, study: Study) -> Trip:
        return self._lane.visit(Found(study.uid), lambda trip: self._study(trip, study))

    def _study(self, trip: Trip, study: Study) -> None:
        records = self._state.records(study.uid)
        expired = [
            series
            for series in by_series(each for each in records if each.kept)
            if max(each.at for each in series) <= self._kept_before
            and any(not each.pack for each in series)
        ]
        size = sum(each.original_bytes for series in expired for each in series)
        if not expired or self._state.steps(study.uid) or not self._shared.budget.take(trip, size):
            if any(each.kept and not each.pack for each in records):
                trip.outcome = "other"  # It was not looked at, so its flags stay.
            return
        references = self._lane.steps.references(study)
        for series in expired:
            whole = [e for e in records if e.series == series[0].series and (e.kept or e.is_lossy)]
            error: Exception | None = self._verify(study, whole, references)
            if isinstance(error, ObstacleError) and error.code == ReasonCode.REFERENCED_IN_PACS:
                trip.notes.append(
                    f"Series {series[0].series} keeps its originals: an object in the PACS refers "
                    f"to them, so they {'would be' if self._shared.dry_run else 'are'} put back."
                )
                put_back(self._lane, trip, study, whole)
                continue
            try:
                if not error:
                    self._purge([each for each in series if not each.pack])
            except (GoneError, StoreError) as gone:
                error = gone
            if error:
                self.stayed += 1
                trip.flag(error, series[0].series)
                trip.notes.append(f"Series {series[0].series} keeps its originals: {error}.")
        self._lane.originals.close()

    def _verify(
        self, study: Study, records: Sequence[Record], references: References
    ) -> Exception | None:
        """Reads every result of the series back, just before its originals go."""
        steps, swaps = self._lane.steps, []
        for each in records:
            original = None if each.pack else steps.original_of(each)
            result = Form(each.result_series, each.result_uid, None, each.digest, each.pixels)
            swaps.append(Swap(each.uid, result, (Form(each.series, each.uid, original),), original))
        frames = steps.new_frames(study, swaps[0].original) if records[0].is_lossy else frozenset()
        change = Change(study.uid, swaps, self._state.work(study.uid), protected=frames)
        return Replacement(self._lane.site, change, references).verify().error

    def _purge(self, records: Sequence[Record]) -> None:
        if not self._shared.dry_run:
            after = [each.keeping(None) for each in records]
            if self._packs:
                named = [
                    (e.kept, e.kept.path.removeprefix("originals/")) for e in records if e.kept
                ]
                packed = self._lane.originals.pack(
                    named, records[0].series, self._packs, self._shared.engine
                )
                after = [record.keeping(each) for record, each in zip(records, packed, strict=True)]
            self._state.settle(records[0].study, after)
            self._state.purge_strays(records[0].study)
        self.freed += sum(each.original_bytes for each in records)
