"""Walks through studies, for the commands that work on many, and finds what was cancelled."""

import time
from collections.abc import Iterator
from datetime import date

from daic_service.node.ledger.connection import Connection
from daic_service.node.ledger.records import Delivery

_ARRIVAL = "strftime('%Y%m%d', received_at, 'unixepoch', 'localtime')"
_STUDY_DATE = f"CASE length(study_date) WHEN 8 THEN study_date ELSE {_ARRIVAL} END"
_CANCELLED = """SELECT object FROM deliveries INDEXED BY queued
WHERE delivered_at IS NULL AND stopped = 'cancelled' AND (?1 IS NULL OR target = ?1)"""


class Studies:
    def __init__(self, db: Connection) -> None:
        self._db = db

    def has(self, study: str) -> bool:
        return bool(self._db.column("SELECT 1 FROM objects WHERE study_uid = ? LIMIT 1", study))

    def labels(self, study: str) -> tuple[list[str], str]:
        """Its modalities, and its date as the header has it."""
        query = "SELECT DISTINCT modality, study_date FROM objects WHERE study_uid = ?"
        pairs = self._db.all(lambda modality, study_date: (modality, study_date), query, study)
        return sorted({e[0] for e in pairs} - {""}), max((e[1] for e in pairs), default="")

    def between(
        self, since: date | None, until: date | None, *, arrived: bool, only: str | None = None
    ) -> Iterator[str]:
        """One at a time, so that neither memory nor a read transaction grows with the archive."""
        days = [str(each).replace("-", "") for each in (since or date.min, until or date.max)]
        query = (
            "SELECT study_uid FROM objects WHERE study_uid {} ? AND "
            f"{_ARRIVAL if arrived else _STUDY_DATE} BETWEEN ? AND ? ORDER BY study_uid LIMIT 1"
        )
        found = self._db.column(query.format(">=" if only is None else "="), only or "", *days)
        while found:
            yield found[0]
            found = self._db.column(query.format(">"), found[0], *days) if only is None else []

    def series(self, study: str) -> list[int]:
        """The first object of each. One that names no series is alone."""
        groups = "series_uid, CASE series_uid WHEN '' THEN id END"
        query = f"SELECT min(id) FROM objects WHERE study_uid = ? GROUP BY {groups} ORDER BY 1"
        return self._db.column(query, study)

    def with_cancelled(self, target: str | None) -> list[str]:
        query = f"SELECT DISTINCT study_uid FROM objects WHERE id IN ({_CANCELLED})"
        return self._db.column(query, target)

    def reopen(self, delivery: Delivery, *, deferred: bool) -> None:
        """Undoes its cancellation."""
        stopped = "deferred" if deferred else None
        self._db.update(
            "deliveries", delivery.id, stopped=stopped, error=None, queued_at=time.time()
        )
