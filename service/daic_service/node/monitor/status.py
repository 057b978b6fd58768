"""The state of an archive, read from its ledger. The command, page and metrics all show this."""

import json
import time
from collections.abc import Iterator
from dataclasses import dataclass

from daic.runtime.wording import counted, duration
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.figures import Failure, Flagged, Line, Queue, Recent, Study, Total
from daic_service.node.ledger.records import Route

#: A queue that is older than this needs a person, whatever the cause.
_PATIENCE_SECONDS = 3600


@dataclass(frozen=True)
class DestinationStatus:
    name: str
    #: Both are None for one that is no longer in the settings.
    address: str | None
    send: str | None
    #: Why it takes nothing just now.
    error: str | None
    queued: int
    held: int
    #: Waiting for a rule on age.
    deferred: int
    #: Delivered, and not yet committed to.
    uncommitted: int
    oldest_seconds: float

    @property
    def state(self) -> str:
        if self.address is None:
            return "no longer in the settings"
        return "down" if self.error else "sending" if self.queued else "idle"


@dataclass(frozen=True)
class StudyStatus:
    study: Study
    deliveries: list[Line]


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
    #: Taken out of the queue until a person retries or cancels them.
    held: int
    holds: list[Line]
    destinations: list[DestinationStatus]
    studies: list[StudyStatus]
    #: What needs a person, in plain words.
    attention: list[str]

    @property
    def saved(self) -> int:
        return self.bytes_in - self.bytes_out

    @property
    def saved_share(self) -> float:
        return self.saved / max(self.bytes_in, 1)

    @property
    def shadow_share(self) -> float:
        return (self.saved + self.shadow_saving) / max(self.bytes_in, 1)


def read_status(archive: Archive, ledger: Ledger, uid: str = "") -> Status:
    """With a UID, the studies are those that have it."""
    # In the order in which objects move, so that none on its way is missed.
    waiting = len(archive.arrivals()) + ledger.figures.waiting()
    totals, backlog = ledger.figures.totals(), ledger.figures.backlog()
    matched, queues = ledger.figures.rules(), ledger.figures.queues()
    destinations, flagged = _destinations(ledger, queues), ledger.figures.flagged()
    studies = ledger.figures.studies(uid)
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
        flagged=flagged,
        reasons=totals,
        errors=ledger.figures.failures(),
        flags=ledger.figures.flags(),
        recent=ledger.figures.recent(),
        rules={name: matched.get(name, 0) for name in json.loads(ledger.setting("rules") or "[]")},
        held=sum(each.held for each in destinations),
        holds=ledger.figures.holds(),
        destinations=destinations,
        studies=[StudyStatus(each, ledger.figures.lines_of(each.study_uid)) for each in studies],
        attention=[*_attention(destinations, flagged), *ledger.requests.troubles()],
    )


def _destinations(ledger: Ledger, lines: list[Queue]) -> list[DestinationStatus]:
    routes: dict[str, Route | None] = {route.name: route for route in ledger.routes()}
    routes |= {line.target: None for line in lines if line.target not in routes}
    found = []
    for name, route in routes.items():
        own = [line for line in lines if line.target == name]
        counts = {
            state: sum(line.objects for line in own if line.state == state)
            for state in ("queued", "held", "deferred", "uncommitted")
        }
        times = [line.since for line in own if line.since is not None]
        age = round(time.time() - min(times), 1) if times else 0
        error = ledger.deliveries.target(name).error if counts["queued"] else None
        address, send = (route.address, route.send) if route else (None, None)
        found.append(DestinationStatus(name, address, send, error, oldest_seconds=age, **counts))
    return found


def _attention(destinations: list[DestinationStatus], flagged: int) -> Iterator[str]:
    for each in destinations:
        if each.address is None:
            yield f"{each.name} is not in the settings; add it again, or cancel its queue"
        elif each.error:
            yield f"{each.name} is down: {each.error}"
        elif each.oldest_seconds > _PATIENCE_SECONDS:
            what = "deliveries" if each.queued else "its answer on Storage Commitment"
            yield f"{each.name} has kept {what} waiting for {duration(each.oldest_seconds)}"
        if each.held:
            yield f"{counted(each.held, 'object')} held for {each.name}; see `daic queue`"
    if flagged:
        yield f"{counted(flagged, 'object')} flagged"
