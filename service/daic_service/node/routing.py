"""Decides what goes into each destination's queue. Call it inside a transaction."""

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from daic.runtime.files import checksum
from daic_service.files.tree import ASIDE, is_intact
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Delivery, Route, Stored
from daic_service.node.log import Story

#: A PACS that sends everything back under another title would otherwise keep an object circling.
_MOST_TRIPS, _TRIPS_SECONDS = 5, 3600


class Dispatcher:
    def __init__(self, archive: Archive, ledger: Ledger, story: Story | None = None) -> None:
        self._archive, self._ledger, self._story = archive, ledger, story or Story()
        self._deliveries = ledger.deliveries

    def original(self, row: Stored, file: Path, sha256: str, sender: str) -> None:
        """An object as it has just come. Sync the outbox before the transaction ends."""
        routes = [e for e in self._routes("original") if e.takes(row) and e.title != sender]
        twins = self._ledger.objects.earlier_twins(row) if routes else []
        if source := next((e for e in twins if e.source_uid != row.source_uid), None):
            for route in (
                () if source.rejected else routes
            ):  # One of the node's own lossy results has come back.
                trips = [each for each in self._deliveries.of(source) if each.target == route.name]
                if not self._would_circle(source, route, trips, sender):
                    path = self._archive.post(file, sha256)
                    self._deliveries.add(source, route.name, "prior", path, sha256, "")
            return
        for route in routes:
            trips = [
                delivery
                for each in (*twins, row)
                for delivery in self._deliveries.of(each)
                if delivery.target == route.name
            ]
            if not self._would_circle(row, route, trips, sender):
                self._post(row, route, file, sha256)

    def results(
        self, rows: Sequence[Stored], *, only_if_new: bool = False, asked: bool = False
    ) -> None:
        """Objects of one series, which have just been archived, reviewed or restored."""
        for route in self._routes("result"):
            self._queue_series(
                rows, route, only_if_new=only_if_new, asked="replace" if asked else None
            )

    def corrected(self, rows: Sequence[Stored]) -> None:
        """Objects of one series with a new header, for where they are or were to go."""
        for route in self._routes("result"):
            history = self._history(rows[0], route)
            owed = [
                row
                for row in rows
                if any(e.there or (e.is_open and e.stopped != "cancelled") for e in history[row.id])
            ]
            self._queue_series(owed, route, asked="correct")

    def results_again(self, rows: Sequence[Stored], sender: str) -> None:
        """Objects of one series, which have been sent again."""
        for route in self._routes("result"):
            wanted = []
            for row in rows:
                trips = [each for each in self._deliveries.of(row) if each.target == route.name]
                if not self._would_circle(row, route, trips, sender):
                    wanted.append(row)
            self._queue_series(wanted, route, asked="resend")

    def resend(
        self, rows: Sequence[Stored], route: Route, originals: Mapping[int, Path] | None = None
    ) -> int:
        """Objects of one series, at a person's request. Gives the number that could be queued.

        `originals` has a copy for each lossy object by its ID, if the route `gets_originals`.
        Without it, a kept original goes as it is, and one in a pack does not go.
        """
        if route.send == "result":
            return self._queue_series(rows, route, now=True, asked="resend", originals=originals)
        found = [
            (
                row,
                originals.get(row.id)
                if row.is_lossy and originals is not None
                else self._exact_file(row),
            )
            for row in rows
            if route.takes(row)
        ]
        for row, file in found:
            if file:
                self._post(row, route, file, checksum(file))
        return sum(file is not None for _, file in found)

    def gets_originals(self, member: Stored, route: Route) -> bool:
        """Whether the destination gets this series exact, though the archive holds it lossy."""
        if route.send == "original":
            return True
        return self._keeps_exact(member, route, self._history(member, route))

    def holding_lossy(self, rows: Sequence[Stored]) -> list[Route]:
        """The destinations that may have one of these lossy results."""
        names = {
            delivery.target
            for row in rows
            for delivery in self._deliveries.of(row)
            if row.is_lossy and delivery.there and delivery.sha256 == row.result_sha256
        }
        return [route for route in self._routes("result") if route.name in names]

    def _routes(self, send: str) -> list[Route]:
        return [route for route in self._ledger.routes() if route.send == send]

    def _would_circle(self, row: Stored, route: Route, trips: list[Delivery], sender: str) -> bool:
        if trips and sender == route.title:
            return True
        recent = time.time() - _TRIPS_SECONDS
        if sum(each.queued_at > recent for each in trips) < _MOST_TRIPS:
            return False
        self._story.add(row.study_uid, "looping", destination=route.name)
        return True

    def _post(self, row: Stored, route: Route, file: Path, sha256: str) -> None:
        path = self._archive.post(file, sha256)
        for each in self._deliveries.of(row):
            if (each.target, each.delivered_at) == (route.name, None):
                self._deliveries.drop(each)
        self._deliveries.add(row, route.name, "original", path, sha256, row.source_uid)

    def _exact_file(self, row: Stored) -> Path | None:
        if row.state == "waiting":
            spooled = self._archive.spool / row.source_sha256
            return spooled if spooled.is_file() else None
        path, sha256, _ = self._retained(row, None) if row.is_lossy else row.current
        file = self._archive.root / (path or "")
        return file if is_intact(file, sha256) else None

    def _retained(
        self, row: Stored, copies: Mapping[int, Path] | None
    ) -> tuple[str | None, str | None, str]:
        if copies is None:
            path = self._archive.name_of(self._archive.original(row.source_sha256))
            return path if row.original == "kept" else None, row.original_sha256, row.source_uid
        if not (copy := copies.get(row.id)):
            return None, None, row.source_uid
        sha256 = checksum(copy)
        return str(self._archive.post(copy, sha256)), sha256, row.source_uid

    def _history(self, member: Stored, route: Route) -> dict[int, list[Delivery]]:
        history = defaultdict(list)
        for each in self._deliveries.of_series(member):
            if each.target == route.name:
                history[each.object].append(each)
        return history

    def _keeps_exact(
        self, member: Stored, route: Route, history: dict[int, list[Delivery]]
    ) -> bool:
        """Where the exact series cannot be withdrawn it stays, and a late slice joins it exact."""
        series = self._ledger.objects.series_of(member)
        trips = [(row, each) for row in series for each in history[row.id]]
        if any(row.sender == route.title for row in series) and all(
            each.uid == row.source_uid for row, each in trips
        ):
            return True  # It sent the series, and the node has given it no other form.
        return not route.withdraws and any(
            row.is_lossy and each.there and each.uid == row.source_uid != row.result_uid
            for row, each in trips
        )

    def _queue_series(
        self,
        rows: Sequence[Stored],
        route: Route,
        *,
        only_if_new: bool = False,
        now: bool = False,
        asked: str | None = None,
        originals: Mapping[int, Path] | None = None,
    ) -> int:
        rows = [row for row in rows if row.state != "waiting" and route.takes(row)]
        if not rows:
            return 0
        history = self._history(rows[0], route)
        keeps_exact, queued = self._keeps_exact(rows[0], route, history), 0
        for row in rows:
            if keeps_exact and row.sender == route.title and not (now or history[row.id]):
                self._story.add(row.study_uid, "not returned", destination=route.name)
                continue
            exact = keeps_exact and row.is_lossy
            path, sha256, uid = self._retained(row, originals) if exact else row.current
            if not (path and sha256) or Path(path).is_relative_to(ASIDE):
                continue
            earlier = history[row.id]
            for each in earlier:
                if each.delivered_at is None:
                    self._deliveries.drop(each)
                elif each.is_open and each.uid != uid:
                    self._deliveries.settle(each, committed=False)
            if row.rejected and earlier:
                continue  # No other form of it may follow the note.
            there = {each.uid for each in earlier if each.there}
            old = old_forms(row, earlier, uid, sha256)
            arrived = any(e.there and e.delivered_at and e.sha256 == sha256 for e in earlier)
            replaces = bool(old) and (route.withdraws or not arrived)
            # The lossy form may never have got there, and the exact one have been corrected since.
            replaces |= row.state == "restored" and uid in there and asked != "resend"
            replaces |= asked == "correct" and uid in there
            if not (only_if_new and uid in there):
                deferred = route.final_only and bool(row.review_on) and not now
                self._deliveries.add(
                    *(row, route.name, "result", path, sha256, uid),
                    deferred=deferred,
                    replaces=replaces,
                    asked=asked,
                )
                queued += 1
            for other in there - {uid} if route.withdraws else ():
                self._deliveries.add(
                    *(row, route.name, "withdrawal", series_of(row, other), "", other),
                    replaces=True,
                    asked=asked,
                )
        return queued


def old_forms(row: Stored, history: Sequence[Delivery], uid: str, sha256: str) -> list[Delivery]:
    """One delivery for each other form of the instance that a destination may hold."""
    keeps_uid = row.action == "lossy" and row.result_uid == row.source_uid
    there = (each for each in history if each.there and each.kind == "result")
    return list(
        {e.uid: e for e in there if e.uid != uid or (keeps_uid and e.sha256 != sha256)}.values()
    )


def series_of(row: Stored, uid: str) -> str:
    """The series in which one of its forms is."""
    return (uid != row.source_uid and row.record.get("result_series_uid")) or row.series_uid
