"""The state of an archive, read from its ledger. The command, page and metrics all show this."""

import time
from dataclasses import dataclass
from typing import Any

from daic_service.node.archive import Archive
from daic_service.node.ledger import Ledger

_LISTED = 20
_QUEUED = "FROM deliveries INDEXED BY queued WHERE delivered_at IS NULL"
_FLAGGED = "FROM objects WHERE flag IS NOT NULL"

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Status:
    running: bool
    policy: str | None
    shadow: bool
    forward: str | None
    free_bytes: int
    #: Objects in the archive.
    archived: int
    bytes_in: int
    bytes_out: int
    #: What retained originals take up on top of `bytes_out`.
    original_bytes: int
    #: How much less `bytes_out` would be without shadow mode.
    shadow_saving: int
    #: Acknowledged, and not yet archived.
    waiting: int
    #: Archived, and not yet delivered.
    queued: int
    #: Of those queued, how many have failed at least once.
    stuck: int
    oldest_queued_seconds: float
    flagged: int
    reasons: Rows
    errors: Rows
    flags: Rows
    recent: Rows

    @property
    def saved(self) -> int:
        return self.bytes_in - self.bytes_out

    @property
    def saved_share(self) -> float:
        return self.saved / max(self.bytes_in, 1)

    @property
    def shadow_share(self) -> float:
        return (self.saved + self.shadow_saving) / max(self.bytes_in, 1)


def read_status(archive: Archive, ledger: Ledger) -> Status:
    def rows(sql: str) -> Rows:
        return [dict(row) for row in ledger.run(sql)]

    # In the order in which objects move, so that none on its way is missed.
    arriving = len(archive.arrivals())
    waiting = ledger.run("SELECT count(*) FROM objects WHERE state = 'waiting'")[0][0]
    reasons = rows("SELECT * FROM totals WHERE objects ORDER BY objects DESC")
    queued, stuck, oldest = ledger.run(f"SELECT count(*), count(error), min(queued_at) {_QUEUED}")[
        0
    ]
    sums = ("bytes_in", "bytes_out", "original_bytes", "shadow_saving")
    return Status(
        running=archive.is_served(),
        policy=ledger.setting("policy"),
        shadow=bool(ledger.setting("shadow")),
        forward=ledger.setting("forward"),
        free_bytes=archive.free_bytes(),
        archived=sum(row["objects"] for row in reasons),
        **{key: sum(row[key] for row in reasons) for key in sums},
        waiting=arriving + waiting,
        queued=queued,
        stuck=stuck,
        oldest_queued_seconds=round(time.time() - oldest, 1) if oldest else 0,
        flagged=ledger.run(f"SELECT count(*) {_FLAGGED}")[0][0],
        reasons=reasons,
        errors=rows(
            f"SELECT error, count(*) AS objects, max(attempts) AS attempts, min(path) AS example "
            f"{_QUEUED} AND error IS NOT NULL GROUP BY error ORDER BY 2 DESC LIMIT {_LISTED}"
        ),
        flags=rows(f"SELECT source_uid, path, flag {_FLAGGED} ORDER BY id DESC LIMIT {_LISTED}"),
        recent=rows(
            "SELECT datetime(archived_at, 'unixepoch') AS utc, sender, source_uid, result_uid, "
            "state, action, reason, bytes_in, bytes_out FROM objects "
            f"WHERE archived_at IS NOT NULL ORDER BY archived_at DESC LIMIT {_LISTED}"
        ),
    )
