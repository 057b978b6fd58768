"""Enters acknowledged objects in the ledger, and recognises those that were sent before."""

import logging
import time
from contextlib import suppress
from pathlib import Path

from daic.batch import jobs
from daic.policy.schema import Policy
from daic.runtime.files import checksum, copy_into, publish, sync
from daic.runtime.isolation import WorkerLostError, Workers
from daic_service.filing import is_intact
from daic_service.node.archive import Archive
from daic_service.node.inspection import Identity, identify, identify_unread
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Content, Stored

_log = logging.getLogger("daic.node")
_AT_ONCE = 32


class Intake:
    def __init__(self, archive: Archive, ledger: Ledger, workers: Workers, policy: Policy) -> None:
        self._archive, self._ledger, self._workers = archive, ledger, workers
        self.policy = policy
        #: Everything acknowledged before this time is in the ledger.
        self.complete_until = 0.0
        self._recover()

    def step(self) -> bool:
        began, arrivals = time.time(), self._archive.arrivals()
        for first in range(0, len(arrivals), _AT_ONCE):
            paths = arrivals[first : first + _AT_ONCE]
            self._admit(dict(zip(paths, self._identify(paths), strict=True)))
        self.complete_until = began
        return False  # A pause lets arrivals gather, and each batch costs the same few syncs.

    def _recover(self) -> None:
        """A crash may have come between moving a file and recording it. Such a file comes again."""
        for path in self._archive.spool.iterdir():
            row = self._known(path.name)
            if row is None or row.state != "waiting":
                publish(path, self._archive.incoming / path.name)

    def _identify(self, paths: list[Path]) -> list[Identity]:
        with suppress(WorkerLostError):
            arguments = (paths, self._archive.scratch, self.policy.protect_sources)
            return self._workers.call(identify, *arguments, timeout=jobs.DEFAULT_TIMEOUT * 2)
        if len(paths) == 1:
            return [identify_unread(paths[0])]
        return [identity for path in paths for identity in self._identify([path])]

    def _admit(self, arrivals: dict[Path, Identity]) -> None:
        """Files leave `incoming` only after the commit, so a failure here can be tried again."""
        with self._ledger.lock:
            with self._ledger.transaction():
                for path, identity in arrivals.items():
                    if row := self._known(identity.sha256):
                        self._sent_again(row, path)
                    else:
                        self._enter(path, identity)
            for path, identity in arrivals.items():
                row, spooled = self._known(identity.sha256), self._archive.spool / identity.sha256
                if row and row.state == "waiting" and not spooled.exists():
                    path.replace(spooled)
                else:
                    path.unlink()
        sync(self._archive.spool)

    def _known(self, sha256: str) -> Stored | None:
        return self._ledger.objects.with_checksum(sha256)

    def _enter(self, path: Path, identity: Identity) -> None:
        status = path.stat()
        content, at = Content(identity.sha256, status.st_size), min(status.st_mtime, time.time())
        self._ledger.objects.enter(content, at, identity.sender, identity.member)
        frames = not all(
            "shared-frame" in each.allow for each in (self.policy, *self.policy.variants)
        )
        self._ledger.objects.protect(identity.member.references, frames=frames)

    def _sent_again(self, row: Stored, path: Path) -> None:
        """It changes nothing, unless the archive has lost something that this copy can replace."""
        retained = self._archive.original(row.source_sha256)
        if row.state == "archived" and not is_intact(
            self._archive.file(row.path), row.result_sha256
        ):
            _log.warning("%s was missing or damaged, and is made again", row.path)
            self._ledger.objects.wait_again(row)
        elif row.state != "waiting" and row.action == "lossy":
            exact = self._archive.file(row.restored_path) if row.state == "restored" else retained
            if not is_intact(exact, row.original_sha256):
                publish(copy_into(self._archive.scratch, path), retained)
                original = Content(checksum(retained), retained.stat().st_size)
                self._ledger.objects.regain_original(row, original)
