"""Removes objects from the ledger, and then from its free pages and its log."""

import json
from collections.abc import Sequence

from daic.errors import UsageError
from daic_service.node.ledger.connection import Connection
from daic_service.node.ledger.records import Request, Stored

#: An object that names no study counts as a study of its own.
_STUDY = "CASE study_uid WHEN '' THEN source_sha256 ELSE study_uid END"


class Erasing:
    def __init__(self, db: Connection) -> None:
        self._db = db

    def studies(self) -> list[str]:
        return self._db.column(f"SELECT DISTINCT {_STUDY} FROM objects")

    def labelled(self, patient: str | None, accession: str | None) -> list[str]:
        """The studies that have an object with either digest."""
        query = f"SELECT DISTINCT {_STUDY} FROM objects WHERE patient = ? OR accession = ?"
        return self._db.column(query, patient, accession)

    def unlabelled(self, *, by_patient: bool) -> list[str]:
        """The studies that have an object whose header was never read for that digest."""
        column = "patient" if by_patient else "accession"
        query = f"SELECT DISTINCT {_STUDY} FROM objects WHERE coalesce({column}, '') = ''"
        return self._db.column(query)

    def suspects(self, stored: Stored) -> list[str]:
        return self._db.column("SELECT path FROM strays WHERE object = ?", stored.id)

    def remove(self, rows: Sequence[Stored]) -> None:
        """Call it inside a transaction."""
        run = self._db.run
        for row in rows:
            # The totals leave out what waits, and their trigger sees only this change.
            run("UPDATE instances SET state = 'waiting' WHERE id = ?", row.id)
            run("DELETE FROM deliveries WHERE object = ?", row.id)
            run("DELETE FROM strays WHERE object = ?", row.id)
            run("DELETE FROM instances WHERE id = ?", row.id)
        own = {uid for e in rows for uid in (e.study_uid, e.series_uid, e.source_uid, e.result_uid)}
        for uid in own | {row.frame_uid for row in rows}:
            if self._is_orphan(uid):
                run("DELETE FROM referenced WHERE uid = ?", uid)
        for study in {row.study_uid for row in rows}:
            run("DELETE FROM urgent WHERE study_uid = ?", study)
        for request in self._db.all(Request, "SELECT * FROM requests"):
            # One that also names other instances is answered, with a failure for these.
            if own.issuperset(uid for _, uid in json.loads(request.wanted)):
                run("DELETE FROM requests WHERE transaction_uid = ?", request.transaction_uid)

    def compact(self) -> None:
        """SQLite leaves deleted rows, and earlier versions of them, in its files until this."""
        self._db.run("VACUUM")
        if self._db.column("PRAGMA wal_checkpoint(TRUNCATE)")[0]:
            raise UsageError("another program is reading the ledger; close it, and run this again")

    def _is_orphan(self, uid: str | None) -> bool:
        """A reference stays if it also protects an object of another study."""
        if not self._db.column("SELECT 1 FROM referenced WHERE uid = ?", uid):
            return False
        return not any(
            self._db.column(f"SELECT 1 FROM objects WHERE {column} = ? LIMIT 1", uid)
            for column in ("source_uid", "result_uid", "series_uid", "frame_uid")
        )
