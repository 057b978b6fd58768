"""The queue for forwarding, and its history."""

import time
from pathlib import Path

from daic_service.node.ledger.connection import Connection
from daic_service.node.ledger.records import Delivery, Stored


class Deliveries:
    def __init__(self, db: Connection) -> None:
        self._db = db

    def queue(self, stored: Stored, path: Path, sha256: str) -> None:
        """Takes the place of anything of this object's that has not been delivered."""
        undelivered = "DELETE FROM deliveries WHERE object = ? AND delivered_at IS NULL"
        if self._db.run(undelivered, stored.id) or self._db.setting("forward"):
            self._db.insert(
                "deliveries", object=stored.id, path=str(path), sha256=sha256, queued_at=time.time()
            )

    def due(self, most: int) -> list[Delivery]:
        return self._db.all(
            Delivery,
            "SELECT * FROM deliveries WHERE delivered_at IS NULL AND next_try <= ? "
            "ORDER BY next_try, id LIMIT ?",
            time.time(),
            most,
        )

    def retry_all(self) -> None:
        self._db.run("UPDATE deliveries SET next_try = 0 WHERE delivered_at IS NULL")

    def succeed(self, delivery: Delivery, destination: str) -> None:
        self._db.update(
            "deliveries", delivery.id, delivered_at=time.time(), destination=destination, error=None
        )

    def fail(self, delivery: Delivery, why: str, wait: float) -> None:
        attempts, next_try = delivery.attempts + 1, time.time() + wait
        self._db.update("deliveries", delivery.id, attempts=attempts, next_try=next_try, error=why)
