"""Reads the whole archive back once in `scrub_days`, a little at a time, and flags damage."""

import time

from daic.batch import jobs
from daic.packs.places import Place
from daic.runtime.isolation import Workers
from daic_service.files.findings import Fault
from daic_service.files.integrity import PackContent, Reader, read_pack
from daic_service.node.context import Parts
from daic_service.node.ledger.records import Stored
from daic_service.node.log import log
from daic_service.node.recovery.mending import flag_for
from daic_service.node.recovery.survey import Survey

_DAY = 86400
#: With a pause of a second between steps, even a pass that is late leaves the disk mostly idle.
_STEP_SECONDS = 0.1
#: A restart repeats at most this much.
_SAVE_SECONDS = 300


class Scrubber:
    def __init__(self, parts: Parts) -> None:
        self._parts, self._ledger = parts, parts.ledger
        #: When the pass began, and the last object that it has read.
        self._began = float(self._ledger.setting("scrub_began") or 0)
        self._after = int(self._ledger.setting("scrub_after") or 0)
        self._saved, self._reader = time.monotonic(), Reader(100, self._read_pack)

    def step(self) -> bool:
        days, inventory = self._parts.setup.config.scrub_days, self._ledger.inventory
        if not (days and (last := inventory.last_id())):
            return False
        if not 0 < self._began <= time.time():
            self._begin()
        share = (time.time() - self._began) / (days * _DAY)
        deadline, due = time.monotonic() + _STEP_SECONDS, int(last * min(share, 1))
        if due > self._after:
            survey = Survey(self._parts.archive, self._ledger, reader=self._reader)
            for row in inventory.objects(self._after):
                if row.id > due:
                    self._after = due
                    break
                self._after = row.id  # First, so that an error on one file does not stop the pass.
                self._verify(row, survey)
                if time.monotonic() > deadline:
                    break
            if time.monotonic() > self._saved + _SAVE_SECONDS:
                self._save()
        if share >= 1 and self._after >= last:
            self._ledger.record_settings(scrubbed_at=str(time.time()))
            self._begin()
        return False

    def _begin(self) -> None:
        self._began, self._after = time.time(), 0
        self._reader = Reader(100, self._read_pack)
        self._save()

    def _save(self) -> None:
        with self._ledger.transaction():
            self._ledger.record_settings(scrub_began=str(self._began), scrub_after=str(self._after))
        self._saved = time.monotonic()

    def _verify(self, row: Stored, survey: Survey) -> None:
        faults = (each for each in survey.faults_of(row) if not each.code.is_out_of_reach)
        if row.state == "waiting" or not any(faults):
            return
        with self._ledger.transaction():  # No stage is half-way through a change now.
            now = self._ledger.objects.with_checksum(row.source_sha256)
            if not now or now.state == "waiting":
                return
            for each in [e for e in survey.faults_of(now) if not e.code.is_out_of_reach][:1]:
                log.error("%s: %s; run `daic check --read-data --repair`", each.path, each.words)
                if not now.flag and each.code is not Fault.PACK_INDEX_DAMAGED:
                    self._ledger.objects.flag(now, flag_for(each.code), each.words)

    def _read_pack(self, path: Place, thorough: bool) -> PackContent:
        """Among the workers that compress, since those yield the processor."""
        content: PackContent = self._parts.engine.submit(_in_worker, path).result()
        return content


def _in_worker(path: Place, workers: Workers) -> PackContent:
    return workers.call(read_pack, path, True, timeout=100 * jobs.DEFAULT_TIMEOUT)
