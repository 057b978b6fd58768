"""Finds objects, and names each change of state that one can go through.

waiting → archived → restored. A review archives it anew, and pruning takes only its file. The
original of a lossy result: kept → purged or restored.
"""

import json
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from daic.pipeline.decision import Decision
from daic.pipeline.series import Member
from daic.reasons import ReasonCode
from daic_service.node.ledger import decisions
from daic_service.node.ledger.connection import Connection
from daic_service.node.ledger.records import Content, Stored
from daic_service.node.ledger.schema import PAGE_SIZE

_LAST_PAGE = f"(SELECT coalesce(max(id), 0) / {PAGE_SIZE} FROM objects)"
_RECORDED = ("action", "reason", "policy", "model", "verdict", "bytes_out")
_SETTLED = """
SELECT * FROM objects WHERE id IN (
    SELECT min(id) FROM instances INDEXED BY waiting WHERE state = 'waiting' AND study_uid IN (
        SELECT study_uid FROM objects WHERE state = 'waiting'
        GROUP BY study_uid HAVING max(received_at) <= ?2
    )
    GROUP BY study_uid, CASE series_uid WHEN '' THEN id ELSE series_uid END
    HAVING max(next_try) <= ?1
)
ORDER BY id LIMIT ?3"""
_EXPIRED = """original = 'kept' AND kept_at <= ? AND next_try <= ?
AND state = 'archived'
AND NOT EXISTS (
    SELECT 1 FROM instances INDEXED BY wanted WHERE wanted AND series_uid = o.series_uid
)
AND NOT EXISTS (
    SELECT 1 FROM deliveries WHERE object = o.id
    AND (delivered_at IS NULL OR commitment = 'awaited')
)
LIMIT ?"""


class Objects:
    def __init__(self, db: Connection) -> None:
        self._db = db

    def fresh(self, stored: Stored) -> Stored:
        return self.with_id(stored.id)

    def with_id(self, key: int) -> Stored:
        return self._where("id = ?", key)[0]

    def study_of(self, key: int) -> str:
        return next(iter(self._db.column("SELECT study_uid FROM objects WHERE id = ?", key)), "")

    def with_accession(self, digest: str) -> list[Stored]:
        return self._where("accession = ?", digest)

    def without_accession(self) -> list[Stored]:
        """One object of each study that an earlier daic entered, and made lossy."""
        firsts = "SELECT min(id) FROM objects WHERE accession IS NULL AND action = 'lossy'"
        return self._where(f"id IN ({firsts} GROUP BY study_uid)")

    def note_accession(self, stored: Stored, digest: str) -> None:
        change = "UPDATE instances SET accession = ? WHERE study_uid = ? AND +accession IS NULL"
        self._db.run(change, digest, stored.study_uid)

    def with_checksum(self, sha256: str) -> Stored | None:
        return next(iter(self._where("source_sha256 = ?", sha256)), None)

    def matching(self, study: str | None, series: str | None, instance: str | None) -> list[Stored]:
        """All that is given must match. An instance is known by its old UID or its new one."""
        tests = {"study_uid = ?1": study, "series_uid = ?2": series}
        tests["(source_uid = ?3 OR result_uid = ?3)"] = instance
        given = " AND ".join(test for test, uid in tests.items() if uid)
        return self._where(f"{given} LIMIT ?4", study, series, instance, -1)

    def series_of(self, stored: Stored) -> list[Stored]:
        """Every object of its series. One that names no series is alone."""
        if not stored.series_uid:
            return self._where("id = ?", stored.id)
        test = "series_uid = ? AND +study_uid = ? ORDER BY id"
        return self._where(test, stored.series_uid, stored.study_uid)

    def acquisitions(self, stored: Stored) -> Iterator[str]:
        """Of every object of its study that has come so far. They are read only if needed."""
        query = "SELECT acquisition FROM objects WHERE study_uid = ?"
        yield from self._db.column(query, stored.study_uid) if stored.study_uid else ()

    def earlier_twins(self, stored: Stored) -> list[Stored]:
        """Objects that have, or had, its UID."""
        test = "(source_uid = ?1 OR result_uid = ?1) AND ?1 != '' AND id < ?2"
        return self._where(test, stored.source_uid, stored.id)

    def settled(self, quiet_since: float, most: int) -> list[Stored]:
        """One waiting object for each series of the studies that have had no arrival since then."""
        return self._db.all(Stored, _SETTLED, time.time(), quiet_since, most)

    def wanted_back(self, most: int) -> list[Stored]:
        return self._where("wanted AND wanted = 1 LIMIT ?", most)

    def expired(self, kept_before: float, most: int) -> list[Stored]:
        """Those whose original has had its time, and whose result is surely delivered."""
        return self._where(_EXPIRED, kept_before, time.time(), most)

    def to_review(self, today: str) -> Stored | None:
        test = "review_on <= ? AND next_try <= ? ORDER BY review_on LIMIT 1"
        return next(iter(self._where(test, today, time.time())), None)

    def to_prune(self, settled_before: float) -> Stored | None:
        test = "settled_at <= ? ORDER BY settled_at LIMIT 1"
        return next(iter(self._where(test, settled_before)), None)

    def is_referenced(self, uid: str) -> bool:
        return bool(self._db.column("SELECT 1 FROM referenced WHERE uid = ?", uid))

    def enter(
        self, content: Content, at: float, sender: str, member: Member, **more: str
    ) -> Stored:
        self._db.insert(
            "instances",
            state="waiting",
            source_sha256=content.sha256,
            bytes_in=content.size,
            received_at=at,
            sender=sender,
            study_uid=member.study,
            series_uid=member.series,
            source_uid=member.uid,
            frame_uid=member.frame_of_reference,
            acquisition=member.acquisition,
            **more,
        )
        return self._where("source_sha256 = ?", content.sha256)[0]

    def reroute(self, stored: Stored, routes: Iterable[str]) -> None:
        """It has come again, and may meet the conditions of other destinations now."""
        if (known := json.loads(stored.routes)) is not None:
            self._set(stored, routes=json.dumps(sorted({*known, *routes})))

    def protect(self, uids: Iterable[str], *, frames: bool) -> None:
        """Another object refers to these, so any lossy series among them is wanted back.

        With `frames`, so is one whose frame of reference is among them.
        """
        for uid in uids:
            self._db.run(f"INSERT OR IGNORE INTO referenced VALUES (?, {_LAST_PAGE})", uid)
            for column in ("source_uid", "frame_uid")[: 1 + frames]:
                test = f"{column} = ? AND state = 'archived' AND action = 'lossy'"
                self._db.run(f"UPDATE instances SET wanted = 1 WHERE {test}", uid)

    def want_back(self, stored: Stored, *, asked: bool = False) -> None:
        """`asked` says that a person has asked for it, which a kill must not make daic forget."""
        self._set(stored, wanted=1, asked=int(asked or stored.asked))

    def forget(self, stored: Stored) -> None:
        """It has turned out to be a copy of another."""
        self._db.run("DELETE FROM instances WHERE id = ?", stored.id)

    def claim(self, stored: Stored, path: Path) -> None:
        """Before the file is written, so that one left by a kill is known."""
        self._set(stored, path=str(path))

    def flag(self, stored: Stored, code: ReasonCode, detail: str = "") -> None:
        why = f"{code.sentence} ({detail})" if detail else code.sentence
        self._set(stored, flag=why, flag_code=str(code))

    def flag_decision(self, stored: Stored, decision: Decision) -> None:
        """A plugin's reason may have a sentence of its own."""
        self._set(stored, flag=decision.explanation, flag_code=str(decision.reason_code))

    def archive(
        self,
        stored: Stored,
        decision: Decision,
        path: Path,
        sha256: str,
        *,
        original: Content | None,
        shadow_bytes: int | None,
        restore_codec: str | None = None,
    ) -> None:
        record = json.dumps(replace(decision, probes=()).to_dict())
        with self._db.transaction():
            self._set(
                stored,
                state="archived",
                flag=None,
                flag_code=None,
                path=str(path),
                result_uid=decision.result_uid or stored.source_uid,
                result_sha256=sha256,
                archived_at=time.time(),
                shadow_bytes=shadow_bytes,
                restore_codec=restore_codec,
                review_on=None if decision.action == "lossy" else decision.review_on,
                settled_at=time.time(),
                pruned_at=None,
                **_kept(original),
                **{key: getattr(decision, key) for key in _RECORDED},
            )
            self._db.run(decisions.STORE, record, stored.id)
        if decision.rule and not stored.archived_at:
            self._db.run("INSERT OR IGNORE INTO rules VALUES (?, 0)", decision.rule)
            self._db.run("UPDATE rules SET objects = objects + 1 WHERE name = ?", decision.rule)

    def conflict_from(self, senders: Sequence[str], now: float) -> Stored | None:
        flagged = "SELECT id FROM instances INDEXED BY flagged WHERE flag IS NOT NULL"
        test = f"flag_code = ? AND next_try <= ? AND sender IN ({', '.join('?' * len(senders))})"
        values = ReasonCode.UID_CONFLICT.value, now, *senders
        return next(iter(self._where(f"id IN ({flagged} AND {test} LIMIT 1)", *values)), None)

    def correct(self, stored: Stored, like: Stored, path: Path, content: Content) -> None:
        """Its file now has the header of another object."""
        values: dict[str, Any] = {"path": str(path), "result_sha256": content.sha256}
        values["bytes_out"] = content.size
        if stored.state == "restored":
            values = {"restored_path": str(path), "original_sha256": content.sha256}
            values["original_bytes"] = content.size
        labels = {key: getattr(like, key) for key in ("accession", "patient", "study_date")}
        # `state` has the totals follow.
        self._set(stored, state=stored.state, corrected=like.source_sha256, **values, **labels)

    def reject(self, stored: Stored) -> None:
        self._set(stored, rejected=1)

    def retire(self, stored: Stored) -> None:
        """A conflict that has been accepted. Its row stays, with no file and no saving."""
        self.prune(stored)
        cleared = dict.fromkeys(("flag", "flag_code", "review_on"))
        reason = "it was accepted as a correction, and has replaced the earlier version"
        self._set(stored, state=stored.state, bytes_in=0, bytes_out=0, reason=reason, **cleared)

    def wait_again(self, stored: Stored) -> None:
        self._set(stored, state="waiting", flag=None, flag_code=None, wanted=0)

    def regain_original(self, stored: Stored, original: Content) -> None:
        """A restore that had to be given up may now succeed."""
        self._set(stored, **_kept(original))
        if stored.state == "restored" or self.is_referenced(stored.source_uid):
            self.want_back(stored)
        retry = "UPDATE instances SET wanted = 1 WHERE wanted AND series_uid = ?"
        self._db.run(retry, stored.series_uid)

    def restore(self, stored: Stored, path: Path, content: Content) -> None:
        self._set(
            stored,
            state="restored",
            original="restored",
            original_sha256=content.sha256,
            original_bytes=content.size,
            restored_path=str(path),
            path=None,
            bytes_out=0,
            wanted=0,
            flag=None,
            flag_code=None,
            settled_at=time.time(),
            pruned_at=None,
        )

    def give_up_restoring(self, stored: Stored, why: str) -> None:
        self._set(stored, wanted=2, flag=why, flag_code=str(ReasonCode.BROKEN_REFERENCE))

    def purge_original(self, stored: Stored) -> None:
        self._set(stored, original="purged", pack=None)

    def pack_original(self, stored: Stored, pack: str, unpacked: Content) -> None:
        content = {"original_sha256": unpacked.sha256, "original_bytes": unpacked.size}
        self._set(stored, original="purged", pack=pack, **content)

    def review_again(self, stored: Stored, day: str | None) -> None:
        self._set(stored, review_on=day, settled_at=time.time())

    def review_all(self, day: str) -> None:
        """Under another policy, what was waiting for its day may be due sooner."""
        self._db.run("UPDATE instances SET review_on = ?1 WHERE review_on > ?1", day)

    def try_later(self, stored: Stored, seconds: float) -> None:
        self._set(stored, next_try=time.time() + seconds)

    def commit(self, stored: Stored, asker: str) -> None:
        now = self.fresh(stored)
        askers = json.loads(now.promised_to)
        if askers or not now.committed:  # A promise to an unknown sender stays as it is.
            self._set(stored, committed=1, promised_to=json.dumps(sorted({*askers, asker})))

    def spare(self, stored: Stored, until_settled_at: float | None = None) -> None:
        """Pruning looks at it again when a delivery settles, or as if one had at that time."""
        self._set(stored, settled_at=until_settled_at)

    def prune(self, stored: Stored) -> None:
        self._set(stored, path=None, restored_path=None, settled_at=None, pruned_at=time.time())

    def suspect(self, stored: Stored, path: Path | str) -> None:
        """Before a change to its files, so that a kill leaves none that nothing names."""
        self._db.insert("strays", object=stored.id, path=str(path))

    def suspects(self) -> list[tuple[int, int, str]]:
        """Each entry's number, its object and its path."""
        query = "SELECT rowid AS entry, object, path FROM strays"
        return self._db.all(lambda entry, object, path: (entry, object, path), query)

    def clear(self, entry: int) -> None:
        self._db.run("DELETE FROM strays WHERE rowid = ?", entry)

    def _where(self, test: str, *values: Any) -> list[Stored]:
        return self._db.all(Stored, f"SELECT * FROM objects AS o WHERE {test}", *values)

    def _set(self, stored: Stored, **values: Any) -> None:
        self._db.update("instances", stored.id, **values)


def _kept(original: Content | None) -> dict[str, Any]:
    return {
        "original": original and "kept",
        "original_sha256": original and original.sha256,
        "original_bytes": original and original.size,
        "kept_at": original and time.time(),
    }
