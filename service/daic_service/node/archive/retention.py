"""Deletes the originals that have had their time, or moves them into packs."""

import time
from collections.abc import Sequence
from pathlib import Path

from daic.packs.run import Order, pack
from daic_service.files.tree import is_intact
from daic_service.node.archive.pruning import Housekeeper
from daic_service.node.archive.restore import name_in_pack
from daic_service.node.context import Parts
from daic_service.node.ledger.records import Content, Stored

_DAY, _RECHECK_SECONDS = 86400, 3600
_AT_ONCE, _MOST_PACKED = 100, 5000


class Purger:
    def __init__(self, parts: Parts) -> None:
        self._parts, self._archive, self._ledger = parts, parts.archive, parts.ledger

    def step(self) -> bool:
        """Only where the result has been delivered, and still has the checksum that was judged."""
        config, objects = self._parts.setup.config, self._ledger.objects
        most = _MOST_PACKED if config.packs else _AT_ONCE
        rows = objects.expired(time.time() - config.keep_days * _DAY, most)
        if rows and config.packs:
            return self._pack(rows, config.packs.absolute())
        for row in filter(self._has_result, rows):
            with self._ledger.transaction():
                if objects.fresh(row) == row:
                    self._archive.original(row.source_sha256).unlink(missing_ok=True)
                    objects.purge_original(row)
        return bool(rows)

    def _pack(self, expired: Sequence[Stored], folder: Path) -> bool:
        objects, original, ids = (
            self._ledger.objects,
            self._archive.original,
            {e.id for e in expired},
        )
        for first in {(row.study_uid, row.series_uid or row.id): row for row in expired}.values():
            rows = [row for row in objects.series_of(first) if row.original == "kept"]
            if len(expired) < _MOST_PACKED and any(e.id not in ids and not e.flag for e in rows):
                continue  # The rest of its series is about to expire too.
            rows = [
                row
                for row in rows
                if row.id in ids and self._has_result(row) and self._is_whole(row)
            ]
            if rows:
                sources = [(original(row.source_sha256), name_in_pack(row)) for row in rows]
                packed = self._parts.engine.submit(
                    pack, Order(sources, folder, first.series_uid)
                ).result()
                inside = {each.path: Content(each.sha256, each.size) for each in packed.files}
                with self._ledger.lock:
                    with self._ledger.transaction():
                        for row in (each for each in rows if objects.fresh(each) == each):
                            objects.suspect(
                                row, original(row.source_sha256).relative_to(self._archive.root)
                            )
                            objects.pack_original(row, packed.path, inside[name_in_pack(row)])
                    Housekeeper(self._parts).sweep()
            return True
        return False

    def _has_result(self, row: Stored) -> bool:
        """A result is pruned only after it has been checked, and delivered."""
        if row.pruned_at or is_intact(self._archive.file(row.path), row.result_sha256):
            return True
        return self._flag(
            row, "its result is missing or damaged, so its original is kept; restore it"
        )

    def _is_whole(self, row: Stored) -> bool:
        whole = is_intact(self._archive.original(row.source_sha256), row.original_sha256)
        return whole or self._flag(row, "its original is missing or damaged; send it again")

    def _flag(self, row: Stored, why: str) -> bool:
        with self._ledger.transaction():
            if self._ledger.objects.fresh(row) == row:
                self._ledger.objects.postpone(row, why, _RECHECK_SECONDS)
        return False
