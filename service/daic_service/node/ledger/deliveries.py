"""Each destination's queue, and its history."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from daic_service.node.ledger.connection import Connection
from daic_service.node.ledger.records import Delivery, Stored, Target
from daic_service.node.ledger.schema import MOVING, NEEDS_OUTBOX

_DUE = f"""SELECT * FROM deliveries INDEXED BY due
WHERE {MOVING} AND target = ? AND urgent = ? AND next_try <= ? ORDER BY next_try, id LIMIT ?"""
_OF_SERIES = """SELECT d.* FROM objects AS o JOIN deliveries AS d ON d.object = o.id
WHERE o.series_uid = ?1 AND +o.study_uid = ?2 AND (?1 != '' OR o.id = ?3)"""


class Deliveries:
    def __init__(self, db: Connection) -> None:
        self._db = db

    def of(self, stored: Stored) -> list[Delivery]:
        return self._db.all(
            Delivery, "SELECT * FROM deliveries WHERE object = ? ORDER BY id", stored.id
        )

    def of_series(self, stored: Stored) -> list[Delivery]:
        return self._db.all(Delivery, _OF_SERIES, stored.series_uid, stored.study_uid, stored.id)

    def due(self, target: str, most: int) -> list[Delivery]:
        """The urgent first. Asked for apart, neither kind is read past the last that is due."""
        with self._db.lock:
            urgent = self._db.all(Delivery, _DUE, target, 1, time.time(), most)
            return urgent + self._db.all(Delivery, _DUE, target, 0, time.time(), most - len(urgent))

    def fresh(self, delivery: Delivery) -> Delivery | None:
        found = self._db.all(Delivery, "SELECT * FROM deliveries WHERE id = ?", delivery.id)
        return next(iter(found), None)

    def has_withdrawn(self, study: str) -> bool:
        test = "kind = 'withdrawal' AND object IN (SELECT id FROM objects WHERE study_uid = ?)"
        return bool(self._db.column(f"SELECT 1 FROM deliveries WHERE {test} LIMIT 1", study))

    def needed_paths(self) -> set[str]:
        """The files in the outbox that are yet to be sent, or may have to be sent again."""
        query = f"SELECT path FROM deliveries INDEXED BY in_outbox WHERE {NEEDS_OUTBOX}"
        return set(self._db.column(query))

    def replaced_checksums(self) -> set[str]:
        """Of the files that destinations hold, and that are about to be replaced there."""
        busy = "SELECT object FROM deliveries INDEXED BY replacing WHERE replaces"
        busy += " AND delivered_at IS NULL AND stopped IS NOT 'cancelled'"
        return set(
            self._db.column(f"SELECT sha256 FROM deliveries WHERE there AND object IN ({busy})")
        )

    def add(
        self,
        stored: Stored,
        target: str,
        kind: str,
        path: Path | str,
        sha256: str,
        uid: str,
        *,
        deferred: bool = False,
        replaces: bool = False,
        asked: str | None = None,
    ) -> None:
        urgent = self._db.column("SELECT 1 FROM urgent WHERE study_uid = ?", stored.study_uid)
        self._db.insert(
            "deliveries",
            object=stored.id,
            target=target,
            kind=kind,
            path=str(path),
            sha256=sha256,
            uid=uid,
            urgent=len(urgent),
            stopped="deferred" if deferred else None,
            queued_at=time.time(),
            replaces=replaces,
            asked=asked,
        )

    def drop(self, delivery: Delivery) -> None:
        """Something else takes its place. One that may have arrived is remembered for that."""
        if delivery.there:
            self._set(delivery, delivered_at=0, stopped=None, error=None)
        else:
            self._db.run("DELETE FROM deliveries WHERE id = ?", delivery.id)

    def name(self, delivery: Delivery, uid: str) -> Delivery:
        """For a prior, once it is known in which form it goes."""
        self._set(delivery, uid=uid)
        return replace(delivery, uid=uid)

    def hand_over(self, copy: Stored, first: Stored) -> None:
        self._db.run("UPDATE deliveries SET object = ? WHERE object = ?", first.id, copy.id)

    def hurry(self, study: str) -> None:
        if self._db.run("INSERT OR IGNORE INTO urgent VALUES (?)", study):
            self._db.run(f"UPDATE deliveries SET urgent = 1 WHERE {_chosen(study)}", None, study)

    def rename(self, target: str, name: str) -> None:
        self._db.run("UPDATE deliveries SET target = ? WHERE target = ?", name, target)

    def undefer(self, stored: Stored | None = None) -> None:
        """Of one object, or of all."""
        test = "delivered_at IS NULL AND stopped = 'deferred'"
        test += f" AND object = {stored.id}" if stored else ""
        self._db.run(
            f"UPDATE deliveries SET stopped = NULL, queued_at = ? WHERE {test}", time.time()
        )

    # What the forwarder reports.

    def begin(self, deliveries: Iterable[Delivery]) -> list[Delivery]:
        """Those that are still wanted. From here on the destination may have them."""
        mark = "UPDATE deliveries SET there = kind != 'withdrawal' WHERE id = ?"
        mark += " AND delivered_at IS NULL"
        with self._db.transaction():
            return [
                each for each in deliveries if self._db.run(f"{mark} AND stopped IS NULL", each.id)
            ]

    def succeed(self, delivery: Delivery, address: str, *, awaited: bool) -> None:
        now = time.time()
        commitment = "awaited" if awaited else None
        with self._db.transaction():
            done = {"delivered_at": now, "destination": address, "commitment": commitment}
            self._set(delivery, **done, error=None, stopped=None, next_try=now)
            self._db.run("UPDATE instances SET settled_at = ? WHERE id = ?", now, delivery.object)
            self.update_target(delivery.target, delivered_at=now, error=None, next_try=0)
            if delivery.kind == "withdrawal":
                gone = "UPDATE deliveries SET there = 0 WHERE object = ? AND target = ? AND uid = ?"
                self._db.run(gone, delivery.object, delivery.target, delivery.uid)

    def postpone(self, delivery: Delivery, wait: float, why: str | None = None) -> None:
        """It was not the destination's answer, so it had no chance to arrive."""
        attempts, there = delivery.attempts + bool(why), delivery.there
        self._set(delivery, attempts=attempts, next_try=time.time() + wait, error=why, there=there)

    def fail(self, delivery: Delivery, why: str, wait: float, *, hold: bool) -> None:
        counts = {"attempts": delivery.attempts + 1, "failures": delivery.failures + 1}
        with self._db.transaction():
            if (now := self.fresh(delivery)) and now.delivered_at is None and not now.stopped:
                stopped = "held" if hold else None
                self._set(
                    delivery, **counts, next_try=time.time() + wait, error=why, stopped=stopped
                )

    def block(
        self, delivery: Delivery, why: str, *, how: str = "held", arrived: bool = False
    ) -> None:
        """Until a person acts. `arrived` says that the destination may have it all the same."""
        if (now := self.fresh(delivery)) and now.delivered_at is None:
            self._set(
                delivery, stopped=how, error=why, there=now.there if arrived else delivery.there
            )

    def lose(self, delivery: Delivery, why: str) -> None:
        """Someone has deleted the instance at the destination, so it is not sent again."""
        self.block(delivery, why, how="cancelled")
        own, key = "object = ? AND target = ?", (delivery.object, delivery.target)
        self._db.run(f"UPDATE deliveries SET there = 0 WHERE {own}", *key)
        due = "kind = 'withdrawal' AND delivered_at IS NULL"
        self._db.run(f"DELETE FROM deliveries WHERE {own} AND {due}", *key)

    def target(self, name: str) -> Target:
        return next(
            iter(self._db.all(Target, "SELECT * FROM targets WHERE name = ?", name)), Target(name)
        )

    def update_target(self, name: str, **values: object) -> None:
        self._db.run("INSERT OR IGNORE INTO targets (name) VALUES (?)", name)
        columns = ", ".join(f"{column} = ?" for column in values)
        self._db.run(f"UPDATE targets SET {columns} WHERE name = ?", *values.values(), name)

    # Storage Commitment, as the one who asks.

    def uncommitted(self, target: str, before: float, most: int) -> list[Delivery]:
        test = "commitment = 'awaited' AND target = ? AND next_try <= ? LIMIT ?"
        return self._db.all(
            Delivery, f"SELECT * FROM deliveries WHERE {test}", target, before, most
        )

    def asked(self, deliveries: Sequence[Delivery], transaction: str | None, wait: float) -> None:
        """With no transaction it could not be asked, and a report on the last one still counts."""
        with self._db.transaction():
            for each in deliveries:
                latest = transaction or each.transaction_uid
                self._set(each, transaction_uid=latest, next_try=time.time() + wait)

    def in_transaction(self, transaction: str) -> list[Delivery]:
        test = "commitment = 'awaited' AND transaction_uid = ?"
        return self._db.all(
            Delivery,
            f"SELECT * FROM deliveries INDEXED BY by_transaction WHERE {test}",
            transaction,
        )

    def settle(self, delivery: Delivery, *, committed: bool) -> None:
        self._set(delivery, commitment="given" if committed else None)
        self._db.run(
            "UPDATE instances SET settled_at = ? WHERE id = ?", time.time(), delivery.object
        )

    def undo(self, delivery: Delivery) -> None:
        """The destination says that it does not have it after all."""
        self._set(delivery, delivered_at=None, commitment=None, transaction_uid=None)

    # What a person asks for. Each gives the number that it changed.

    def retry(
        self, target: str | None = None, study: str | None = None, *, held: bool = False
    ) -> int:
        self._db.run("UPDATE targets SET next_try = 0 WHERE ?1 IS NULL OR name = ?1", target)
        again = (
            "UPDATE deliveries INDEXED BY uncommitted SET next_try = 0 WHERE commitment = 'awaited'"
        )
        self._db.run(f"{again} AND (?1 IS NULL OR target = ?1)", target)
        if not held:
            table = "deliveries INDEXED BY due" if study is None else "deliveries"
            test = f"{_chosen(study)} AND stopped IS NULL"
            return self._db.run(f"UPDATE {table} SET next_try = 0 WHERE {test}", target, study)
        afresh = "next_try = 0, stopped = NULL, failures = 0, "
        afresh += "asked = coalesce(asked, CASE WHEN stopped = 'held' THEN 'replace' END)"
        test = f"{_chosen(study)} AND coalesce(stopped, 'held') = 'held'"
        return self._db.run(f"UPDATE deliveries SET {afresh} WHERE {test}", target, study)

    def stop(self, how: str, target: str | None, study: str | None) -> int:
        test = f"{_chosen(study)} AND stopped IS NOT 'cancelled' AND stopped IS NOT ?3"
        return self._db.run(f"UPDATE deliveries SET stopped = ?3 WHERE {test}", target, study, how)

    def _set(self, delivery: Delivery, **values: object) -> None:
        self._db.update("deliveries", delivery.id, **values)


def _chosen(study: str | None) -> str:
    """The undelivered, for destination ?1 and study ?2. An OR would keep SQLite from the index."""
    of_study = "object IN (SELECT id FROM objects WHERE study_uid = ?2)"
    test = "?2 IS NULL" if study is None else of_study
    return f"delivered_at IS NULL AND (?1 IS NULL OR target = ?1) AND {test}"
