"""Finds objects, and names each change of state that one can go through.

waiting → archived → restored. The original of a lossy result: kept → purged or restored.
"""

import json
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from daic.pipeline.decision import Decision
from daic_service.node.ledger.connection import Connection
from daic_service.node.ledger.records import Content, Stored

_RECORDED = ("action", "reason", "policy", "model", "verdict", "bytes_out")
_SETTLED = """
SELECT * FROM objects AS o INDEXED BY waiting WHERE state = 'waiting' AND next_try <= ?
AND study_uid IN (
    SELECT study_uid FROM objects WHERE state = 'waiting'
    GROUP BY study_uid HAVING max(received_at) <= ?
)
AND NOT EXISTS (
    SELECT 1 FROM objects INDEXED BY by_source
    WHERE source_uid = o.source_uid AND id < o.id AND state = 'waiting'
)
ORDER BY id LIMIT ?"""
_EXPIRED = """original = 'kept' AND kept_at <= ? AND next_try <= ?
AND state = 'archived' AND NOT wanted
AND NOT EXISTS (SELECT 1 FROM deliveries WHERE object = o.id AND delivered_at IS NULL)
LIMIT ?"""


class Objects:
    def __init__(self, db: Connection) -> None:
        self._db = db

    def fresh(self, stored: Stored) -> Stored:
        return self._where("id = ?", stored.id)[0]

    def with_checksum(self, sha256: str) -> Stored | None:
        return next(iter(self._where("source_sha256 = ?", sha256)), None)

    def matching(self, study: str | None, series: str | None, instance: str | None) -> list[Stored]:
        """All that is given must match. An instance is known by its old UID or its new one."""
        tests = {"study_uid = ?1": study, "series_uid = ?2": series}
        tests["(source_uid = ?3 OR result_uid = ?3)"] = instance
        given = " AND ".join(test for test, uid in tests.items() if uid)
        return self._where(f"{given} LIMIT ?4", study, series, instance, -1)

    def earlier_twins(self, stored: Stored) -> list[Stored]:
        """Archived objects that have, or had, its UID."""
        test = "(source_uid = ?1 OR result_uid = ?1) AND ?1 != '' AND id < ?2"
        return self._where(f"{test} AND state != 'waiting'", stored.source_uid, stored.id)

    def settled(self, quiet_since: float, most: int) -> list[Stored]:
        """Waiting objects of studies that have had no arrival since then."""
        return self._db.all(Stored, _SETTLED, time.time(), quiet_since, most)

    def wanted_back(self, most: int) -> list[Stored]:
        return self._where("wanted LIMIT ?", most)

    def expired(self, kept_before: float, most: int) -> list[Stored]:
        """Those whose original has had its time, and whose result has been delivered."""
        return self._where(_EXPIRED, kept_before, time.time(), most)

    def is_referenced(self, uid: str) -> bool:
        return bool(self._db.column("SELECT 1 FROM referenced WHERE uid = ?", uid))

    def enter(
        self, content: Content, at: float, sender: str, study: str, series: str, instance: str
    ) -> None:
        self._db.insert(
            "objects",
            state="waiting",
            source_sha256=content.sha256,
            bytes_in=content.size,
            received_at=at,
            sender=sender,
            study_uid=study,
            series_uid=series,
            source_uid=instance,
        )

    def protect(self, uids: Iterable[str]) -> None:
        """Another object refers to these, so any that are lossy are wanted back."""
        for uid in uids:
            self._db.run("INSERT OR IGNORE INTO referenced VALUES (?)", uid)
            self._db.run(
                "UPDATE objects SET wanted = 1 "
                "WHERE source_uid = ? AND state = 'archived' AND action = 'lossy'",
                uid,
            )

    def forget(self, stored: Stored) -> None:
        """It has turned out to be a copy of another."""
        self._db.run("DELETE FROM objects WHERE id = ?", stored.id)

    def claim(self, stored: Stored, path: Path) -> None:
        """Before the file is written, so that one left by a kill is known."""
        self._set(stored, path=str(path))

    def postpone(self, stored: Stored, why: str, seconds: float) -> None:
        self._set(stored, flag=why, next_try=time.time() + seconds)

    def archive(
        self,
        stored: Stored,
        decision: Decision,
        path: Path,
        sha256: str,
        *,
        original: Content | None,
        shadow_bytes: int | None,
        flag: str | None,
    ) -> None:
        self._set(
            stored,
            state="archived",
            flag=flag,
            path=str(path),
            result_uid=decision.result_uid or stored.source_uid,
            result_sha256=sha256,
            archived_at=time.time(),
            decision=json.dumps(replace(decision, probes=()).to_dict()),
            shadow_bytes=shadow_bytes,
            wanted=bool(original) and self.is_referenced(stored.source_uid),
            **_kept(original),
            **{key: getattr(decision, key) for key in _RECORDED},
        )

    def wait_again(self, stored: Stored) -> None:
        self._set(stored, state="waiting", flag=None, wanted=0)

    def regain_original(self, stored: Stored, original: Content) -> None:
        wanted = stored.state == "restored" or self.is_referenced(stored.source_uid)
        self._set(stored, wanted=wanted, **_kept(original))

    def restore(self, stored: Stored, path: Path) -> None:
        self._set(
            stored,
            state="restored",
            original="restored",
            restored_path=str(path),
            wanted=0,
            flag=None,
        )

    def give_up_restoring(self, stored: Stored, why: str) -> None:
        self._set(stored, wanted=0, flag=why)

    def purge_original(self, stored: Stored) -> None:
        self._set(stored, original="purged")

    def _where(self, test: str, *values: Any) -> list[Stored]:
        return self._db.all(Stored, f"SELECT * FROM objects AS o WHERE {test}", *values)

    def _set(self, stored: Stored, **values: Any) -> None:
        self._db.update("objects", stored.id, **values)


def _kept(original: Content | None) -> dict[str, Any]:
    return {
        "original": original and "kept",
        "original_sha256": original and original.sha256,
        "original_bytes": original and original.size,
        "kept_at": original and time.time(),
    }
