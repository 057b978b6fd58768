"""The counts and short lists behind the status. Each is cheap in an archive of any size."""

from dataclasses import dataclass

from daic_service.node.ledger.connection import Connection

_LISTED = 20
_QUEUED = "FROM deliveries INDEXED BY queued WHERE delivered_at IS NULL"
_FLAGGED = "FROM objects WHERE flag IS NOT NULL"


@dataclass(frozen=True)
class Total:
    action: str
    reason: str
    objects: int
    bytes_in: int
    bytes_out: int
    shadow_saving: int
    original_bytes: int


@dataclass(frozen=True)
class Backlog:
    queued: int
    stuck: int
    oldest: float | None


@dataclass(frozen=True)
class Failure:
    error: str
    objects: int
    attempts: int
    example: str


@dataclass(frozen=True)
class Flagged:
    source_uid: str
    path: str | None
    flag: str


@dataclass(frozen=True)
class Recent:
    utc: str
    sender: str
    source_uid: str
    result_uid: str
    state: str
    action: str
    reason: str
    bytes_in: int
    bytes_out: int


class Figures:
    def __init__(self, db: Connection) -> None:
        self._db = db

    def waiting(self) -> int:
        return int(self._db.column("SELECT count(*) FROM objects WHERE state = 'waiting'")[0])

    def totals(self) -> list[Total]:
        return self._db.all(Total, "SELECT * FROM totals WHERE objects ORDER BY objects DESC")

    def rules(self) -> dict[str, int]:
        """How often each has matched."""
        return dict(self._db.all(lambda name, objects: (name, objects), "SELECT * FROM rules"))

    def backlog(self) -> Backlog:
        columns = "count(*) AS queued, count(error) AS stuck, min(queued_at) AS oldest"
        return self._db.all(Backlog, f"SELECT {columns} {_QUEUED}")[0]

    def failures(self) -> list[Failure]:
        return self._db.all(
            Failure,
            "SELECT error, count(*) AS objects, max(attempts) AS attempts, min(path) AS example "
            f"{_QUEUED} AND error IS NOT NULL GROUP BY error ORDER BY 2 DESC LIMIT {_LISTED}",
        )

    def flagged(self) -> int:
        return int(self._db.column(f"SELECT count(*) {_FLAGGED}")[0])

    def flags(self) -> list[Flagged]:
        query = f"SELECT source_uid, path, flag {_FLAGGED} ORDER BY id DESC LIMIT {_LISTED}"
        return self._db.all(Flagged, query)

    def recent(self) -> list[Recent]:
        return self._db.all(
            Recent,
            "SELECT datetime(archived_at, 'unixepoch') AS utc, sender, source_uid, result_uid, "
            "state, action, reason, bytes_in, bytes_out FROM objects "
            f"WHERE archived_at IS NOT NULL ORDER BY archived_at DESC LIMIT {_LISTED}",
        )
