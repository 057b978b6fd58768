"""Enters archived files that no record knows in the ledger, as they are.

They are not compressed again: a destination may have them, and another decision would double them.
"""

import glob
import json
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from daic.batch import jobs
from daic.dicom.derivation import derived_uid
from daic.errors import ImageError
from daic.packs.places import Place
from daic.packs.s3 import StoreError
from daic.pipeline.decision import Decision
from daic.pipeline.members import origin_of
from daic.reasons import ReasonCode
from daic.runtime.isolation import WorkerLostError, Workers
from daic_service.files.header import pixel_digest
from daic_service.files.tree import ASIDE, series_folder
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Content, Stored
from daic_service.node.receive.identity import Identity, Questions, identify, identify_unread
from daic_service.node.recovery.survey import files_in

#: No file has it, so a result that is entered with it is never delivered or relied on.
_NO_CHECKSUM = "damaged"


class Adopter:
    def __init__(
        self, archive: Archive, ledger: Ledger, workers: Workers, packs: Collection[Place]
    ) -> None:
        self._archive, self._objects = archive, ledger.objects
        self._workers, self._packs = workers, packs
        self._questions = Questions(archive.scratch, False, None, {}, ())
        self._files_in = lru_cache(16)(files_in)
        self._packs_named = lru_cache(16)(self._search)
        #: The kept originals that no row names, by SOP Instance UID.
        self._originals: dict[str, Path] = {}

    def offer_original(self, file: Path) -> None:
        self._originals[identify_unread(file, self._questions).member.uid] = file

    def read(self, file: Path) -> tuple[Identity, str | None]:
        """With the UID of its source, if it is a lossy result."""
        with suppress(WorkerLostError):
            return self._workers.call(_read, file, self._questions, timeout=jobs.DEFAULT_TIMEOUT)
        return identify_unread(file, self._questions), None

    def row_for(self, identity: Identity, source_uid: str | None) -> Stored | None:
        """The object that this file stands for, if the ledger has it."""
        if source_uid is None and identity.envelope.file.is_relative_to(self._archive.root / ASIDE):
            return self._objects.with_checksum(identity.sha256)
        uid = source_uid or identity.member.uid
        rows = self._objects.matching(None, None, uid) if uid else []
        # A lossy result that came from elsewhere was stored under its own UID.
        rows += self._objects.matching(None, None, identity.member.uid) if source_uid else []
        unfiled = [row for row in rows if not self.has_file(row)]
        if unfiled or (source_uid and rows):
            return (unfiled or rows)[0]
        return self._objects.with_checksum(identity.sha256)

    def has_file(self, row: Stored) -> bool:
        return row.state != "waiting" and (self._archive.root / (row.current[0] or "")).is_file()

    def enter(self, identity: Identity, source_uid: str | None) -> Stored:
        member, sha256, file = identity.member, identity.sha256, identity.envelope.file
        if source_uid and (original := self._originals.get(source_uid)):
            # A result may have a series of its own, and an original is named by its checksum.
            member, sha256, file = self.read(original)[0].member, original.name, original
        member = replace(member, uid=source_uid or member.uid)
        siblings = self._objects.matching(member.study, None, None) if member.study else []
        routes = next((e.routes for e in siblings if e.series_uid == member.series), "[]")
        row = self._objects.enter(
            Content(sha256, file.stat().st_size),
            file.stat().st_mtime,
            identity.envelope.sender,
            member,
            **identity.labels,
            routes=json.dumps(None) if identity.is_note else routes,
        )
        self._objects.protect(() if identity.is_note else member.references, frames=True)
        return row

    def file_as(self, row: Stored, identity: Identity, source_uid: str | None) -> Stored:
        """Makes this file the one that stands for the object."""
        file, member = identity.envelope.file, identity.member
        path, size = file.relative_to(self._archive.root), file.stat().st_size
        if source_uid is None and row.action == "lossy":
            self._objects.restore(row, path, Content(identity.file_sha256, size))
            return self._objects.fresh(row)
        is_lossy = source_uid == row.source_uid
        decision = Decision.of(
            "lossy" if is_lossy else "unchanged",
            ReasonCode.RECOVERED,
            bytes_in=row.bytes_in,
            bytes_out=size,
            result_uid=member.uid,
            result_series_uid=member.series if member.series != row.series_uid else None,
        )
        is_damaged = is_lossy and not _has_its_pixels(file, row.source_uid, member.uid)
        kept = self._archive.original(row.source_sha256)
        original = self.content_of(kept) if is_lossy and kept.is_file() else None
        self._objects.archive(
            row,
            decision,
            path,
            _NO_CHECKSUM if is_damaged else identity.file_sha256,
            original=original,
            shadow_bytes=None,
        )
        if is_damaged:
            self._objects.flag(row, ReasonCode.RESULT_DAMAGED)
        if is_lossy and not original and not self.find_packed(row):
            self._objects.purge_original(row)
        return self._objects.fresh(row)

    def content_of(self, file: Path) -> Content:
        return Content(identify_unread(file, self._questions).file_sha256, file.stat().st_size)

    def find_packed(self, row: Stored) -> bool:
        """Records the pack that holds its original, if there is one."""
        pattern = f"{glob.escape(series_folder(None, row.series_uid).name)}-*.zip"
        for pack in self._packs_named(pattern, row.pack):
            file = self._files_in(pack).get(row.name_in_pack)
            if file and (not row.pack or file.sha256 == row.original_sha256):
                self._objects.pack_original(row, str(pack), Content(file.sha256, file.size))
                return True
        return False

    def _search(self, pattern: str, moved_from: str | None) -> list[Place]:
        """The place that a pack has moved from may no longer answer. Any other must."""
        found: list[Place] = []
        for folder in self._packs:
            with suppress(*[StoreError] * bool(moved_from)):
                found += sorted(folder.glob(pattern), key=str)
        return found


def _has_its_pixels(result: Path, source_uid: str, uid: str) -> bool:
    """A new UID is a digest of the pixels that were judged."""
    with suppress(ImageError):
        return uid in (source_uid, derived_uid(source_uid, pixel_digest(result)))
    return False


def _read(file: Path, questions: Questions) -> tuple[Identity, str | None]:
    with file.open("rb") as opened:
        standing, source_uid = origin_of(opened)
    return identify([file], questions)[0], source_uid if standing and standing.lossy else None
