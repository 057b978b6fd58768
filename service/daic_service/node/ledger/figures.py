"""The counts and short lists behind the status. Each is cheap in an archive of any size."""

from dataclasses import dataclass

from daic.runtime.wording import counted
from daic_service.node.ledger.connection import Connection
from daic_service.node.ledger.schema import MOVING

_LISTED = 20
_QUEUED = "FROM deliveries INDEXED BY queued WHERE delivered_at IS NULL"
_FAILING = f"FROM deliveries INDEXED BY failing WHERE {MOVING} AND error IS NOT NULL"
_QUEUES = f"""SELECT target, state, objects, CASE state
WHEN 'queued' THEN (SELECT min(queued_at) FROM deliveries INDEXED BY oldest_queued
    WHERE {MOVING} AND target = q.target)
WHEN 'uncommitted' THEN (SELECT min(queued_at) FROM deliveries INDEXED BY oldest_uncommitted
    WHERE commitment = 'awaited' AND target = q.target)
END AS since FROM queues AS q WHERE objects"""
_STUDY = """SELECT study_uid, datetime(max(received_at), 'unixepoch') AS utc, max(sender) AS sender,
count(*) AS objects, count(DISTINCT series_uid) AS series, total(state = 'waiting') AS waiting,
total(state = 'archived' AND action = 'lossy') AS lossy, total(state = 'restored') AS restored,
count(pruned_at) AS pruned, count(flag) AS flagged, total(bytes_in) AS bytes_in,
total(CASE state WHEN 'restored' THEN original_bytes ELSE bytes_out END) AS bytes_out
FROM objects WHERE study_uid = ?"""
_LINES = """SELECT target, study_uid, kind, max(d.urgent) AS urgent, count(*) AS objects,
coalesce(stopped, CASE WHEN delivered_at IS NULL THEN 'queued' WHEN commitment = 'awaited'
THEN 'uncommitted' ELSE 'delivered' END) AS state, min(queued_at) AS since, max(error) AS error,
min(uid) AS example FROM deliveries AS d JOIN objects AS o ON o.id = d.object
WHERE {} GROUP BY target, study_uid, kind, 6 ORDER BY min(d.id)"""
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
class Queue:
    """All the deliveries to one destination that are in one state."""

    target: str
    #: `queued`, `held`, `deferred` or `uncommitted`.
    state: str
    objects: int
    #: When the oldest was queued. None for those that are held or deferred.
    since: float | None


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


@dataclass(frozen=True)
class Line:
    """The deliveries of one study to one destination that are in one state."""

    target: str
    study_uid: str
    kind: str
    urgent: int
    objects: int
    state: str
    since: float
    error: str | None
    #: The UID of one of them.
    example: str

    @property
    def summary(self) -> str:
        states = {
            "uncommitted": "delivered, not yet committed",
            "deferred": "waiting for an age limit",
        }
        state = states.get(self.state, self.state)
        return f"{counted(self.objects, self.kind)} {state}{', urgent' * self.urgent}"


@dataclass(frozen=True)
class Study:
    study_uid: str
    utc: str
    sender: str
    objects: int
    series: int
    waiting: float
    lossy: float
    restored: float
    pruned: int
    flagged: int
    bytes_in: float
    bytes_out: float

    @property
    def summary(self) -> str:
        exact = self.objects - self.waiting - self.lossy - self.restored
        names = ("waiting", "lossy", "restored", "pruned", "flagged")
        counts = {"exact": exact} | {name: getattr(self, name) for name in names}
        return ", ".join(f"{count:,.0f} {name}" for name, count in counts.items() if count)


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
        with self._db.lock:
            moving = [each for each in self.queues() if each.state == "queued"]
            (stuck,) = self._db.column(f"SELECT count(*) {_FAILING}")
        oldest = min((each.since for each in moving if each.since), default=None)
        return Backlog(sum(each.objects for each in moving), stuck, oldest)

    def queues(self) -> list[Queue]:
        return self._db.all(Queue, _QUEUES)

    def holds(self) -> list[Line]:
        held = "deliveries INDEXED BY held WHERE delivered_at IS NULL AND stopped = 'held'"
        return self._db.all(Line, _LINES.format(f"d.id IN (SELECT id FROM {held})"))

    def failures(self) -> list[Failure]:
        return self._db.all(
            Failure,
            "SELECT error, count(*) AS objects, max(attempts) AS attempts, min(path) AS example "
            f"{_FAILING} GROUP BY error ORDER BY 2 DESC, error DESC LIMIT {_LISTED}",
        )

    def outstanding(self) -> list[Line]:
        """It reads every open delivery, so it is for `daic queue` and not for the status."""
        queued = f"SELECT id {_QUEUED} AND stopped IS NOT 'cancelled'"
        awaited = "SELECT id FROM deliveries INDEXED BY uncommitted WHERE commitment = 'awaited'"
        return self._db.all(Line, _LINES.format(f"d.id IN ({queued} UNION ALL {awaited})"))

    def lines_of(self, study: str) -> list[Line]:
        """Of each file, only its latest trip counts."""
        latest = "SELECT max(id) FROM deliveries WHERE object = o.id AND target = d.target"
        return self._db.all(
            Line,
            _LINES.format(
                f"study_uid = ? AND d.id = ({latest} AND kind = d.kind) AND delivered_at IS NOT 0"
            ),
            study,
        )

    def studies(self, uid: str = "") -> list[Study]:
        """The newest, or those in which a study, series or instance has this UID."""
        found = (
            "objects WHERE study_uid = ?1 OR series_uid = ?1 OR source_uid = ?1 OR result_uid = ?1"
        )
        found += " GROUP BY study_uid ORDER BY max(id)"
        newest = "studies WHERE ?1 = '' ORDER BY newest"
        query = f"SELECT study_uid FROM {found if uid else newest} DESC LIMIT {_LISTED}"
        uids = self._db.column(query, uid)
        return [self._db.all(Study, _STUDY, each)[0] for each in uids]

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
