"""The state of an archive, read from its ledger. The command, page and metrics all show this."""

import json
import time
from dataclasses import dataclass

from daic_service.node.archive import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.figures import Failure, Flagged, Recent, Total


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
    reasons: list[Total]
    errors: list[Failure]
    flags: list[Flagged]
    recent: list[Recent]
    #: How often each rule of the policy has matched.
    rules: dict[str, int]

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
    # In the order in which objects move, so that none on its way is missed.
    waiting = len(archive.arrivals()) + ledger.figures.waiting()
    totals, backlog = ledger.figures.totals(), ledger.figures.backlog()
    matched = ledger.figures.rules()
    return Status(
        running=archive.is_served(),
        policy=ledger.setting("policy"),
        shadow=bool(ledger.setting("shadow")),
        forward=ledger.setting("forward"),
        free_bytes=archive.free_bytes(),
        archived=sum(each.objects for each in totals),
        bytes_in=sum(each.bytes_in for each in totals),
        bytes_out=sum(each.bytes_out for each in totals),
        original_bytes=sum(each.original_bytes for each in totals),
        shadow_saving=sum(each.shadow_saving for each in totals),
        waiting=waiting,
        queued=backlog.queued,
        stuck=backlog.stuck,
        oldest_queued_seconds=round(time.time() - backlog.oldest, 1) if backlog.oldest else 0,
        flagged=ledger.figures.flagged(),
        reasons=totals,
        errors=ledger.figures.failures(),
        flags=ledger.figures.flags(),
        recent=ledger.figures.recent(),
        rules={name: matched.get(name, 0) for name in json.loads(ledger.setting("rules") or "[]")},
    )
