"""The requests for Storage Commitment that the node has yet to answer."""

import json
import time
from collections.abc import Sequence

from daic_service.node.ledger.connection import Connection
from daic_service.node.ledger.records import Request


class Requests:
    def __init__(self, db: Connection) -> None:
        self._db = db

    def enter(self, transaction: str, sender: str, wanted: Sequence[tuple[str, str]]) -> None:
        columns = "transaction_uid, sender, wanted, received_at"
        values = (transaction, sender, json.dumps(wanted), time.time())
        self._db.run(f"INSERT OR REPLACE INTO requests ({columns}) VALUES (?, ?, ?, ?)", *values)

    def due(self, received_before: float) -> list[Request]:
        query = (
            "SELECT * FROM requests WHERE next_try <= ? AND received_at < ? ORDER BY received_at"
        )
        return self._db.all(Request, query, time.time(), received_before)

    def troubles(self) -> list[str]:
        return self._db.column("SELECT DISTINCT error FROM requests WHERE error IS NOT NULL")

    def postpone(self, request: Request, wait: float, why: str | None = None) -> None:
        change = "UPDATE requests SET next_try = ?, error = ? WHERE transaction_uid = ?"
        self._db.run(change, time.time() + wait, why, request.transaction_uid)

    def close(self, request: Request) -> None:
        self._db.run("DELETE FROM requests WHERE transaction_uid = ?", request.transaction_uid)
