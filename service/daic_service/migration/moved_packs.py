"""Follows packs that someone has moved to another folder, or to object storage."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

from daic.packs.places import Place, place_of
from daic.packs.s3 import StoreError
from daic_service.files.integrity import read_pack
from daic_service.migration.records import Record
from daic_service.migration.state import State


def follow_packs(state: State, folder: Place) -> dict[str, str]:
    """Gives each new place by the old one. A pack that is still in its old place is left alone."""
    moved: dict[str, str] = {}

    @lru_cache(64)
    def look(old: str) -> tuple[str, frozenset[str]]:
        new = folder.absolute() / place_of(old).name
        with suppress(StoreError):  # A bucket that has been given up does not answer.
            if place_of(old).exists():
                return old, frozenset()
        return str(new), read_pack(new, thorough=False).listed

    def followed(record: Record) -> Record:
        if not (record.pack and record.original_sha256 in look(record.pack)[1]):
            return record
        moved[record.pack] = look(record.pack)[0]
        return replace(record, pack=moved[record.pack])

    for study in state.studies():
        records, steps = state.records(study.uid), state.steps(study.uid)
        if (new_steps := [replace(e, record=followed(e.record)) for e in steps]) != steps:
            state.note(study, new_steps)
        if (new_records := list(map(followed, records))) != records:
            state.settle(study.uid, new_records)
    return moved
