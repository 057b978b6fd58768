"""Frees the node's disk: of files that nothing names, and of series that every destination has."""

import json
import time
from collections import defaultdict
from collections.abc import Sequence

from daic.reasons import ReasonCode
from daic.runtime.files import sync
from daic_service.node.commitment.custody import is_held_for
from daic_service.node.context import Parts
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Delivery, Stored, original_path

_DAY = 86400
_AT_ONCE = 2000


def is_promised(row: Stored, ledger: Ledger) -> bool:
    """Whether a commitment rests on the copy that is here."""
    if not row.committed:
        return False
    askers = json.loads(row.promised_to)
    return not askers or not all(is_held_for(each, row, ledger) for each in askers)


class Housekeeper:
    def __init__(self, parts: Parts) -> None:
        self._parts, self._archive, self._ledger = parts, parts.archive, parts.ledger

    def sweep(self) -> None:
        """Hold the ledger's lock from before a file is suspected until this has run."""
        objects = self._ledger.objects
        with self._ledger.transaction():
            suspects = objects.suspects()
            for _, key, path in suspects:
                row, file = objects.with_id(key), self._archive.root / path
                if file == self._archive.original(row.source_sha256):
                    if row.original != "kept":
                        self._archive.originals().purge([original_path(row.source_sha256)])
                elif path not in (row.path, row.restored_path):
                    file.unlink(missing_ok=True)
            for path in {path.rpartition("/")[0]: path for _, _, path in suspects}.values():
                self._archive.tidy(path)
            for entry, _, _ in suspects:
                objects.clear(entry)

    def empty_outbox(self) -> bool:
        """Of what the ledger put there and no longer needs. A file that it does not know stays."""
        inventory = self._ledger.inventory
        if not inventory.posted(1):
            return False
        with self._ledger.transaction():
            needed = self._ledger.deliveries.needed_paths()
            replaced = self._ledger.deliveries.replaced_checksums()
            needed |= {self._archive.name_of(self._archive.outbox / each) for each in replaced}
            spent = [e for e in inventory.posted(len(needed) + _AT_ONCE) if e not in needed]
            for path in spent:
                self._archive.file(path).unlink(missing_ok=True)
                inventory.unpost(path)
            if spent:
                sync(self._archive.outbox)
        return False

    def prune(self) -> bool:
        """One whole series, the longest delivered first."""
        config, objects = self._parts.setup.config, self._ledger.objects
        mark = config.prune_disk_percent
        days = 0 if mark and self._archive.used_percent() > mark else config.prune_days
        if days is None or not (first := objects.to_prune(before := time.time() - days * _DAY)):
            return False
        with self._ledger.lock:
            with self._ledger.transaction():
                rows = [row for row in objects.series_of(first) if not row.pruned_at]
                since = self._safe_since(rows) if rows else None
                for row in (first, *rows):
                    objects.spare(row, since if since and since > before else None)
                for row in rows if since and since <= before else ():
                    objects.suspect(row, str(row.current[0]))
                    objects.prune(row)
                    self._parts.story.add(row.study_uid, "pruned")
            self.sweep()
        return True

    def _safe_since(self, rows: Sequence[Stored]) -> float | None:
        """When the last destination got the last of them. None if they must stay."""
        history: dict[int, list[Delivery]] = defaultdict(list)
        for each in self._ledger.deliveries.of_series(rows[0]):
            history[each.object].append(each)
        reviews = self._parts.setup.config.review_hours is not None
        routes, latest = self._ledger.routes(), 0.0
        for row in rows:
            flagged = row.was_flagged and row.flag_code != ReasonCode.DOUBLED_IN_PACS
            busy = row.state == "waiting" or flagged or row.wanted or (reviews and row.review_on)
            if busy or is_promised(row, self._ledger) or any(e.is_open for e in history[row.id]):
                return None
            having = [each for each in history[row.id] if each.there and each.is_settled]
            results = (e for e in routes if e.send == "result" and e.title != row.sender)
            owed = {route.name for route in results if route.takes(row)}
            if not having or owed - {each.target for each in having}:
                return None
            latest = max(latest, *(each.delivered_at or 0 for each in having))
        return latest
