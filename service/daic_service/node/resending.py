"""Puts objects in a queue again at a person's request: `resend`, and `retry` after `cancel`."""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from daic.errors import UsageError
from daic.runtime.files import make_folder, sync
from daic_service.node.archive.restore import Restorer
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Route, Stored
from daic_service.node.routing import Dispatcher
from daic_service.originals.store import GoneError


class Resender:
    """It works a series at a time."""

    def __init__(self, archive: Archive, ledger: Ledger, target: str | None) -> None:
        self._archive, self._ledger = archive, ledger
        self._dispatcher = Dispatcher(archive, ledger)
        self._routes = [each for each in ledger.routes() if target in (None, each.name)]
        self.queued = self.missing = 0
        #: Why the first original that could not be read could not.
        self.cause: str | None = None
        make_folder(archive.outbox)
        archive.give_to_owner(archive.outbox)

    def resend(self, study: str) -> None:
        for rows in self._series(study):
            for route in self._routes:
                self._queue([row for row in rows if route.takes(row) and not row.rejected], route)

    def undo_cancel(self, study: str) -> None:
        for rows in self._series(study):
            for route in self._routes:
                with self._ledger.transaction():
                    fileless = self._reopen(rows[0], route)
                self._queue(fileless, route)

    def _series(self, study: str) -> Iterator[list[Stored]]:
        objects = self._ledger.objects
        for key in self._ledger.studies.series(study):
            with suppress(IndexError):  # The node has just found it to be a copy of another.
                rows = objects.series_of(objects.with_id(key))
                # An accepted correction lives on in the first object under its UID.
                yield [e for e in rows if not (e.pruned_at and objects.earlier_twins(e))] or rows

    def _reopen(self, member: Stored, route: Route) -> list[Stored]:
        """Gives the objects whose file has left the outbox since they were cancelled."""
        history = [e for e in self._ledger.deliveries.of_series(member) if e.target == route.name]
        there, fileless = {each.object for each in history if each.there}, []
        for each in (e for e in history if e.stopped == "cancelled" and e.delivered_at is None):
            if each.replaces and each.object not in there:
                continue  # The node cancelled it, since someone deleted it there. That stands.
            row, file = self._ledger.objects.with_id(each.object), self._archive.root / each.path
            if each.kind == "withdrawal" or file.is_file():
                waits = route.final_only and bool(row.review_on) and each.asked != "resend"
                self._ledger.studies.reopen(each, deferred=waits and each.kind == "result")
            elif file.parent == self._archive.outbox:
                fileless.append(row)
            else:
                self.missing += 1
        return fileless

    def _queue(self, rows: Sequence[Stored], route: Route) -> None:
        while rows:
            with TemporaryDirectory(dir=self._archive.scratch) as folder:
                # Unpacking takes seconds, for which the node must not be shut out of its ledger.
                originals = self._originals(rows, route, Path(folder))
                with self._ledger.transaction():
                    now = [self._ledger.objects.with_checksum(e.source_sha256) for e in rows]
                    if [e and e.current for e in now] == [e.current for e in rows]:
                        queued = self._dispatcher.resend(list(filter(None, now)), route, originals)
                        sync(self._archive.outbox)
                        self.queued += queued
                        self.missing += len(rows) - queued
                        return
            rows = list(filter(None, now))

    def _originals(self, rows: Sequence[Stored], route: Route, folder: Path) -> dict[int, Path]:
        """As `daic restore` gives them: out of their pack, and in the site's lossless codec."""
        found = {}
        lossy = [row for row in rows if row.is_lossy]
        with closing(Restorer(self._archive, self._ledger)) as restorer:
            for row in lossy if lossy and self._dispatcher.gets_originals(rows[0], route) else ():
                if row.kept and not self._archive.has_room(row.bytes_in):
                    raise UsageError(
                        f"the archive's disk has no room for more copies of originals, after "
                        f"{self.queued:,} were queued. Let the node deliver them, and send the "
                        "rest in smaller parts with --since and --until"
                    )
                try:
                    found[row.id] = restorer.export(row, folder)
                except GoneError as error:
                    self.cause = self.cause or str(error)
        self._archive.give_to_owner(*found.values())
        return found
