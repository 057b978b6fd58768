"""Finds all that a migration's state has of some studies, and removes it."""

from collections.abc import Collection, Iterator
from pathlib import Path

from daic.errors import UsageError
from daic.packs.places import Place, remove_partial
from daic_service.files.labels import Label, label_of
from daic_service.migration.arguments import IN_PLACE
from daic_service.migration.record_files import folder_name
from daic_service.migration.records import Record
from daic_service.migration.state import FILE, State
from daic_service.originals import erasing
from daic_service.originals.erasing import files_under, study_folder
from daic_service.originals.erasures import Erasure


class Eraser:
    def __init__(self, state: State) -> None:
        self._state, self.erasures = state, state.erasures

    def search(self, patient: str | None, accession: str | None) -> tuple[set[str], set[str]]:
        """The studies that have it, and those of which no header can be read any more."""
        found, unread = set(), set()
        for study in (each.uid for each in self._state.studies()):
            if not (labels := self._labels(study)):
                unread.add(study)
            elif any(each.has(patient, accession) for each in labels):
                found.add(study)
        return found, unread

    def patients(self, studies: Collection[str]) -> Iterator[tuple[str, str, str]]:
        """Each study with each patient that it names, and the ID's issuer."""
        for study in studies:
            yield from ((study, e.patient, e.issuer) for e in self._labels(study) if e.patient)

    def survey(self, studies: set[str]) -> Erasure:
        state, found = self._state, Erasure(studies=studies)
        copies = (*state.root.glob(f"{FILE}.format-*"), *state.root.glob(".*.part"))
        files = {each for each in copies if erasing.mentions(each, studies)}
        for study in studies:
            files |= self._files(study)
            records = self._records(study)
            found.instances += len({each.uid for each in records})
            found.series |= {each.series for each in records}
            found.packs |= {each.pack for each in records if each.pack}
            found.members |= {str(each.original) for each in records if each.pack}
            found.interrupts |= bool(state.steps(study))
        found.files = {str(each.relative_to(state.root)) for each in files}
        found.packs |= erasing.packs_with(found, self._pack_folders())
        ends = {state.settings().get(each, IN_PLACE) for each in ("source", "to")}
        found.holders = ends - {IN_PLACE}
        return found

    def erase(self, surveyed: Erasure) -> Erasure:
        """Once it has begun, every run that opens the state drops the studies' rows."""
        if earlier := self.erasures.unfinished():  # A run may have added to them since the kill.
            surveyed |= self.survey(earlier.studies)
        state, erasure = self._state, self.erasures.begin(surveyed)
        folders = self._pack_folders() | erasing.folders_of(erasure.packs)
        erasing.remove_files(state.root, erasure.files, [state.originals])
        for study in erasure.studies:
            erasing.remove_empty(state.originals / study_folder(study))
        if not state.forget_erased():
            raise UsageError(f"another program is reading {FILE}; close it, and run this again")
        for folder in folders:
            remove_partial(folder)
        erasing.remove_from_packs(erasure, state.scratch)
        self.erasures.finish(erasure)
        return erasure

    def _records(self, study: str) -> list[Record]:
        return self._state.records(study) + [each.record for each in self._state.steps(study)]

    def _files(self, study: str) -> set[Path]:
        state = self._state
        named = {state.root / e.original for e in self._records(study) if e.original and not e.pack}
        folders = state.originals / study_folder(study), state.work(study)
        named.add(state.root / "flags" / f"{folder_name(study)}.json")
        return {*files_under(*folders), *filter(Path.is_file, named)}

    def _labels(self, study: str) -> list[Label]:
        """From a pack, which takes seconds to decode, only where no other file can be read."""
        labels = map(label_of, self._files(study))
        if found := [each for each in labels if each and each.patient is not None]:
            return found
        packed = {e.pack: str(e.original) for e in self._records(study) if e.pack}
        inside = (erasing.label_in_pack(*each, self._state.scratch) for each in packed.items())
        return list(filter(None, inside))

    def _pack_folders(self) -> set[Place]:
        return erasing.folders_of(self._state.packs())
