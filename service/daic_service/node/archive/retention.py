"""Purges the originals that have had their time, or moves them into packs, a series at a time."""

import time
from collections.abc import Sequence
from itertools import zip_longest

from daic.packs.s3 import FrozenError, StoreError
from daic.reasons import ReasonCode
from daic_service.files.tree import is_intact
from daic_service.net.errors import RefusedError, UnreachableError
from daic_service.node.archive.pruning import Housekeeper
from daic_service.node.context import Parts
from daic_service.node.deliver.destination import verify_results
from daic_service.node.ledger.records import Content, Stored
from daic_service.node.log import log
from daic_service.originals.store import GoneError, Original
from daic_service.replacement.change import ObstacleError

_DAY, _RECHECK_SECONDS, _STORE_REST_SECONDS = 86400, 3600, 20


class Purger:
    def __init__(self, parts: Parts) -> None:
        self._parts, self._archive, self._ledger = parts, parts.archive, parts.ledger
        self._originals = parts.archive.originals()
        #: Why an upload failed, and until when no pack is made, since that takes a core.
        self._outage: tuple[str, float] | None = None

    def step(self) -> bool:
        """Only where every result of the series has been delivered, and has just been verified."""
        if self._outage and time.monotonic() < self._outage[1]:
            raise StoreError(self._outage[0])
        config, objects = self._parts.setup.config, self._ledger.objects
        kept_before = time.time() - config.keep_days * _DAY
        if not (found := objects.expired(kept_before, 1)):
            return False
        rows = objects.series_of(found[0])
        kept = [row for row in rows if row.original == "kept"]
        if self._is_busy(rows) or any((row.kept_at or 0) > kept_before for row in kept):
            self._put_off(kept)
        elif self._has_results(rows, kept):
            try:
                self._purge(rows, kept, self._packed(kept) if config.packs else [])
            except GoneError as error:
                self._keep(kept, kept[0], ReasonCode.ORIGINAL_DAMAGED, str(error))
            except FrozenError as error:  # An earlier try has left this pack. The others go on.
                log.warning("Series %s keeps its originals for now: %s", rows[0].series_uid, error)
                self._put_off(kept, _RECHECK_SECONDS)
            except StoreError as error:
                self._outage = str(error), time.monotonic() + _STORE_REST_SECONDS
                raise
        return True

    def _is_busy(self, rows: Sequence[Stored]) -> bool:
        """A cancelled delivery counts too: that destination never got the result."""
        undelivered = any(each.is_open for each in self._ledger.deliveries.of_series(rows[0]))
        unsure = any(row.flag and row.flag_code == ReasonCode.DELIVERY_UNKNOWN for row in rows)
        return undelivered or unsure or any(row.state == "waiting" or row.wanted for row in rows)

    def _has_results(self, rows: Sequence[Stored], kept: Sequence[Stored]) -> bool:
        lossy = [row for row in rows if row.is_lossy]
        for row in (each for each in lossy if not each.pruned_at):
            if not is_intact(self._archive.file(row.path), row.result_sha256):
                return self._keep(kept, row, ReasonCode.RESULT_DAMAGED)
        if not (pruned := [row for row in lossy if row.pruned_at and not row.rejected]):
            return True
        setup, history = self._parts.setup, self._ledger.deliveries.of_series(pruned[0])
        holders = {
            each.target for each in history if each.there and each.uid == pruned[0].result_uid
        }
        for to in (each for each in setup.config.targets if each.name in holders):
            try:
                verify_results(self._parts, setup, to, pruned)
            except ObstacleError as error:
                return self._keep(kept, pruned[0], error.code, f"at {to.name}")
            except (UnreachableError, RefusedError) as error:
                log.warning("Series %s keeps its originals for now: %s", rows[0].series_uid, error)
                self._put_off(kept)
                return False
        return True

    def _packed(self, kept: Sequence[Stored]) -> list[Original]:
        named = [(row.kept, row.name_in_pack) for row in kept if row.kept]
        folder = self._parts.setup.config.packs
        assert folder
        return self._originals.pack(named, kept[0].series_uid, folder, self._parts.engine)

    def _purge(self, rows: list[Stored], kept: Sequence[Stored], packed: list[Original]) -> None:
        """One transaction records it for the whole series. The sweep then deletes the files."""
        objects, root = self._ledger.objects, self._archive.root
        with self._ledger.lock:
            with self._ledger.transaction():
                if objects.series_of(rows[0]) != rows or self._is_busy(rows):
                    return
                for row, inside in zip_longest(kept, packed):
                    objects.suspect(
                        row, self._archive.original(row.source_sha256).relative_to(root)
                    )
                    if inside:
                        objects.pack_original(
                            row, str(inside.pack), Content(inside.sha256, inside.size)
                        )
                    else:
                        objects.purge_original(row)
            Housekeeper(self._parts).sweep()

    def _put_off(self, kept: Sequence[Stored], seconds: float | None = None) -> None:
        """By default the longer it has waited, the longer it waits."""
        age = time.time() - max(row.kept_at or 0 for row in kept)
        age -= self._parts.setup.config.keep_days * _DAY
        with self._ledger.transaction():
            for row in kept:
                wait = seconds or min(1 + abs(age) / 10, _RECHECK_SECONDS)
                self._ledger.objects.try_later(row, wait)

    def _keep(
        self, kept: Sequence[Stored], row: Stored, code: ReasonCode, detail: str = ""
    ) -> bool:
        with self._ledger.transaction():
            if self._ledger.objects.fresh(row) == row:
                self._ledger.objects.flag(row, code, detail)
            self._put_off(kept, _RECHECK_SECONDS)
        return False
