"""Finds all that a node's archive has of some studies, and removes it."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from math import inf
from pathlib import Path

from daic.errors import ImageError, UsageError
from daic.packs.places import Place, remove_partial
from daic_service.files.envelope import Envelope
from daic_service.files.labels import Label, label_of
from daic_service.files.tree import ASIDE
from daic_service.node.erasure.pause import paused
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Stored
from daic_service.node.query import catalog
from daic_service.node.receive.identity import accession_digest, patient_digest
from daic_service.node.recovery.record_files import write_records
from daic_service.originals import erasing
from daic_service.originals.erasing import files_under, study_folder
from daic_service.originals.erasures import Erasure


class Eraser:
    def __init__(self, archive: Archive, ledger: Ledger, packs: Place | None = None) -> None:
        self._archive, self._ledger, self._packs = archive, ledger, packs
        self.erasures, self._state = archive.erasures, archive.ledger.parent
        #: By path and time of change, so that little is read while the node is paused.
        self._read: dict[tuple[Path, int], Label | None] = {}

    def search(self, patient: str | None, accession: str | None) -> tuple[set[str], set[str]]:
        """The studies that have it, and those of which no header can be read any more."""
        digests = patient and patient_digest(patient), accession and accession_digest(accession)
        found, unread = set(self._ledger.erasing.labelled(*digests)), set()
        for study in self._ledger.erasing.unlabelled(by_patient=bool(patient)):
            if not (labels := self._labels(self._rows(study))):
                unread.add(study)
            elif any(each.has(patient, accession) for each in labels):
                found.add(study)
        found |= {e.study for _, e in self._loose() if e.study and e.has(patient, accession)}
        return found, unread - found

    def patients(self, studies: Collection[str]) -> Iterator[tuple[str, str, str]]:
        """Each study with each patient that it names, as a digest, and the ID's issuer."""
        for study in studies:
            rows = self._rows(study)
            named = {row.patient for row in rows} - {patient_digest("")}
            yield from ((study, each, "") for each in named if each)
            yield from _named(replace(each, study=study) for each in self._labels(rows))
        yield from _named(label for _, label in self._loose() if label.study in studies)

    def survey(self, studies: set[str]) -> Erasure:
        found = self._in_archive(studies)
        found.packs |= erasing.packs_with(found, self._pack_folders())
        return found

    def erase(self, surveyed: Erasure) -> Erasure:
        """The rows go first and at once, so after a kill the node misses no file."""
        archive, ledger = self._archive, self._ledger
        with paused(archive):
            earlier = self.erasures.unfinished() or Erasure()
            studies = surveyed.studies | earlier.studies
            # A name in the survey may be another study's by now.
            now = self._in_archive(studies) | surveyed.model_copy(update={"files": set()})
            erasure = self.erasures.begin(now)
            folders = self._pack_folders() | erasing.folders_of(erasure.packs)
            self._remove([row for each in studies for row in self._rows(each)], erasure)
            for folder in folders:
                remove_partial(folder)
            write_records(archive, ledger, inf)
            ledger.erasing.compact()
        erasing.remove_from_packs(erasure, archive.scratch)
        self.erasures.finish(erasure)
        return erasure

    def forget_erased(self) -> bool:
        """For a ledger that may be older than an erasure, while no stage of the node runs."""
        if not self.erasures.exist():
            return False
        studies, rows = self._ledger.erasing.studies(), []
        refused = set(filter(self.erasures.refuses, studies))
        for study in studies:
            if study in refused:
                rows += self._rows(study)
            elif at := self.erasures.allowed_at(study):
                rows += [row for row in self._rows(study) if row.received_at < at]
        erasure = self._named_by_rows(refused)
        with suppress(UsageError):  # A damaged journal must not keep the node from starting.
            if self.erasures.unfinished():
                erasure = self.erasures.begin(erasure)
                rows += [row for each in erasure.studies - refused for row in self._rows(each)]
        self._remove(rows, erasure)
        return bool(rows)

    def _remove(self, rows: list[Stored], erasure: Erasure) -> None:
        archive, ledger = self._archive, self._ledger
        with ledger.transaction():
            ledger.erasing.remove(rows)
            for name in erasure.files:
                ledger.inventory.unpost(name)
        catalog.forget(archive.catalog, {*erasure.studies, *(row.study_uid for row in rows)}, rows)
        spared = (archive.incoming, archive.spool, archive.outbox, archive.scratch, archive.kept)
        # The node or a repair may have given one of these names to another study since a kill.
        reusable = archive.name_of(self._state / "set-aside")
        names = {e for e in erasure.files if not e.startswith(reusable) or self._is_of(e, erasure)}
        erasing.remove_files(archive.root, names, spared)
        for folder in self._folders(erasure.studies):
            erasing.remove_empty(folder)

    def _is_of(self, name: str, erasure: Erasure) -> bool:
        file = self._archive.root / name
        label = self._label(file)
        if label and label.patient is not None:
            return label.study in erasure.studies
        return erasing.mentions(file, erasure.studies)

    def _in_archive(self, studies: set[str]) -> Erasure:
        found, name_of = self._named_by_rows(studies), self._archive.name_of
        copies = [*self._state.glob("ledger.sqlite.format-*"), *self._state.glob(".*.part")]
        for file, label in self._loose():
            if label.study in studies:
                found.files.add(name_of(file))
            elif ".sqlite" in file.name or file.name.endswith(".json.gz"):
                copies.append(file)
        found.files |= {name_of(each) for each in copies if erasing.mentions(each, studies)}
        return found

    def _named_by_rows(self, studies: set[str]) -> Erasure:
        archive, ledger, found = self._archive, self._ledger, Erasure(studies=studies)
        files = set(files_under(*self._folders(studies)))
        for row in (row for study in studies for row in self._rows(study)):
            found.instances += 1
            found.series.add(row.series_uid)
            files |= {*self._files(row), *map(archive.file, ledger.erasing.suspects(row))}
            files |= {archive.outbox / row.result_sha256} if row.result_sha256 else set()
            if row.pack:
                found.packs.add(row.pack)
                found.members.add(row.name_in_pack)
            for each in ledger.deliveries.of(row):
                files.add(archive.outbox / each.sha256)
                found.holders |= {each.target} if each.there else set()
                found.interrupts |= bool(each.replaces and each.there and each.is_open)
        found.files = {archive.name_of(each) for each in files if each.is_file()}
        return found

    def _folders(self, studies: Iterable[str]) -> list[Path]:
        root = self._archive.root
        return [top / study_folder(each) for each in studies for top in (root, root / ASIDE)]

    def _rows(self, study: str) -> list[Stored]:
        objects = self._ledger.objects
        alone = objects.with_checksum(study)
        return [alone] if alone and not alone.study_uid else objects.matching(study, None, None)

    def _files(self, row: Stored) -> list[Path]:
        archive = self._archive
        named = [archive.file(each) for each in (row.path, row.restored_path) if each]
        return [archive.spool / row.source_sha256, archive.original(row.source_sha256), *named]

    def _labels(self, rows: list[Stored]) -> list[Label]:
        """From a pack, which takes seconds to decode, only where no other file can be read."""
        labels = (label_of(file) for row in rows for file in self._files(row))
        if found := [each for each in labels if each and each.patient is not None]:
            return found
        packed = {row.pack: row.name_in_pack for row in rows if row.pack}
        inside = (erasing.label_in_pack(*each, self._archive.scratch) for each in packed.items())
        return list(filter(None, inside))

    def _loose(self) -> Iterator[tuple[Path, Label]]:
        """The files that no row may name, in the order in which a file passes through them."""
        archive, known = self._archive, self._ledger.objects.with_checksum
        others = (archive.outbox, self._state / "replacing", self._state / "set-aside")
        files = [*files_under(archive.scratch, archive.incoming, *others)]
        files += (e for e in files_under(archive.spool, archive.kept) if not known(e.name))
        return ((file, label) for file in files if (label := self._label(file)))

    def _label(self, file: Path) -> Label | None:
        try:
            key = file, file.stat().st_ctime_ns
        except FileNotFoundError:
            return None
        if key not in self._read:
            label = label_of(file)
            if label and label.patient and not label.study:
                with suppress(OSError, ImageError):
                    label = replace(label, study=Envelope.of(file).digest())
            self._read[key] = label
        return self._read[key]

    def _pack_folders(self) -> set[Place]:
        folders = erasing.folders_of(self._ledger.inventory.packs())
        return folders | ({self._packs.absolute()} if self._packs else set())


def _named(labels: Iterable[Label]) -> Iterator[tuple[str, str, str]]:
    return ((e.study, patient_digest(e.patient), e.issuer) for e in labels if e.patient)
