"""The retained originals of lossy results: bringing them back, and purging them in time."""

import logging
import time
from pathlib import Path

from daic.errors import DaicError
from daic.runtime.files import copy_into, make_folder, publish
from daic_service.filing import is_intact, place
from daic_service.node.archive import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Stored

_log = logging.getLogger("daic.node")
_DAY = 86400
_RECHECK_SECONDS = 3600
_AT_ONCE = 100


class GoneError(DaicError):
    """The original is no longer held."""


class Originals:
    def __init__(self, archive: Archive, ledger: Ledger) -> None:
        self._archive, self._ledger = archive, ledger

    def restore(self, row: Stored) -> Path:
        """Into the archive and the queue for forwarding. The lossy result stays beside it, as it
        does at the destination, unless the two share a UID."""
        root = self._archive.root
        with self._ledger.transaction():
            row = self._ledger.objects.fresh(row)
            source, sha256 = self._held(row), str(row.original_sha256)
            if row.original == "restored":
                return source
            same_uid = row.result_uid == row.source_uid
            path = Path(str(row.path)) if same_uid else _place(root, row)
            publish(copy_into(self._archive.scratch, source), root / path)
            self._ledger.objects.restore(row, path)
            self._ledger.deliveries.queue(row, path, sha256)
        source.unlink()
        return root / path

    def export(self, row: Stored, folder: Path) -> Path:
        """A copy of the original, which changes nothing in the archive."""
        source, target = self._held(row), folder / _place(folder, row)
        make_folder(target.parent)
        publish(copy_into(target.parent, source), target)
        return target

    def restore_wanted(self) -> bool:
        """Those that an object has referred to since they were compressed."""
        rows = self._ledger.objects.wanted_back(_AT_ONCE)
        for row in rows:
            try:
                self.restore(row)
                _log.info("%s: restored, since another object refers to it", row.source_uid)
            except GoneError as error:
                flag = f"another object refers to it, but {error}; send it again"
                self._ledger.objects.give_up_restoring(row, flag)
                _log.error("%s: %s", row.source_uid, flag)
        return bool(rows)

    def purge(self, keep_days: float) -> bool:
        """Only where the result has been delivered, and still has the checksum that was judged."""
        rows = self._ledger.objects.expired(time.time() - keep_days * _DAY, _AT_ONCE)
        for row in rows:
            verified = is_intact(self._archive.file(row.path), row.result_sha256)
            with self._ledger.transaction():
                if self._ledger.objects.fresh(row) != row:
                    continue
                if verified:
                    self._archive.original(row.source_sha256).unlink(missing_ok=True)
                    self._ledger.objects.purge_original(row)
                else:
                    flag = "its result is missing or damaged, so its original is kept; restore it"
                    self._ledger.objects.postpone(row, flag, _RECHECK_SECONDS)
        return bool(rows)

    def _held(self, row: Stored) -> Path:
        if row.original == "purged":
            raise GoneError("its original has been purged")
        path = self._archive.original(row.source_sha256)
        if row.original == "restored":
            path = self._archive.file(row.restored_path)
        if not is_intact(path, row.original_sha256):
            raise GoneError("its original is missing or damaged")
        return path


def _place(root: Path, row: Stored) -> Path:
    uids = (row.study_uid, row.series_uid, row.source_uid)
    return place(root, *uids, str(row.original_sha256))
