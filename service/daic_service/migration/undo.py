"""Puts the originals of a study back, in whole series."""

from collections.abc import Sequence
from dataclasses import replace

from daic.reasons import ReasonCode
from daic_service.migration.lanes import Lane
from daic_service.migration.records import Record, Step, Study
from daic_service.migration.steps import by_series
from daic_service.migration.trip import Trip
from daic_service.originals.store import GoneError
from daic_service.pacs.query import Found
from daic_service.replacement.change import ObstacleError
from daic_service.replacement.series import Replacement


def undo(lane: Lane, study: Study) -> Trip:
    return lane.visit(Found(study.uid), lambda trip: _undo(lane, trip, study))


def _undo(lane: Lane, trip: Trip, study: Study) -> None:
    """A series that is recorded as undone is looked at too: a backup may have brought it back."""
    state = lane.shared.state
    replaced = [
        each
        for each in state.records(study.uid)
        if each.kept or (each.decided and each.decided.action != "unchanged")
    ]
    standing = [each for each in replaced if each.decision]
    size = sum(each.original_bytes for each in standing)
    # One that has steps was tried at the start of this run.
    if state.steps(study.uid) or (standing and not lane.shared.budget.take(trip, size)):
        trip.outcome = "other"
        return
    for records in by_series(replaced):
        put_back(lane, trip, study, records)
    if not trip.entries:
        trip.outcome = "earlier"


def put_back(lane: Lane, trip: Trip, study: Study, records: Sequence[Record]) -> None:
    """One series."""
    try:
        for each in records:
            if not each.kept:
                raise GoneError("its original has been purged")
            lane.originals.fetch(each.kept)
    except GoneError as error:
        if any(each.decision for each in records):
            trip.fail(error, records[0].series)
        return
    steps = [
        Step(replace(e, decision=None), None, ((e.result_series, e.result_uid, e.digest),))
        for e in records
    ]
    references = lane.steps.references(study)
    if not lane.shared.dry_run:
        lane.shared.state.note(replace(study, policy=None), steps)
        lane.store(trip, study, steps, references, {})
        return
    change = lane.steps.change(study, steps, {each.uid: each for each in records})
    outcome = Replacement(lane.site, change, references).inspect()
    lane.originals.close()
    gone = outcome.deleted & {each.uid for each in records if each.decision}
    if outcome.error or gone:
        trip.fail(
            outcome.error or ObstacleError(ReasonCode.DELETED_IN_PACS, min(gone)), records[0].series
        )
    for step in (each for each in steps if each.record.uid in outcome.changed):
        lane.report(trip, step.record)
