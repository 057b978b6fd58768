"""The state of an archive, read from its ledger. The command, page and metrics all show this."""

import json
import sqlite3
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from daic.runtime.wording import counted, duration, size
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.figures import Failure, Flagged, Line, Queue, Recent, Study, Total
from daic_service.node.ledger.records import Route
from daic_service.node.monitor.condition import Condition, read_condition
from daic_service.node.monitor.remedies import Case, cases
from daic_service.pacs.query import day_of

#: A queue that is older than this needs a person, whatever the cause.
_PATIENCE_SECONDS = 3600
#: The warning of a full disk comes this many days before, or at this multiple of the reserve.
_WARNING_DAYS, _WARNING_RESERVES = 14, 1.5
_MOST_FLAGS, _MOST_CASES = 500, 20


@dataclass(frozen=True)
class Health:
    #: What fails the health check: the node itself does not work as it should.
    troubles: list[str]
    #: Those, and all else that needs a person. Another node would do no better with the rest.
    attention: list[str]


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
    modalities: list[str]
    study_date: str | None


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
    #: Those of them that fail the health check.
    troubles: list[str]
    #: The newest flags, by series.
    cases: list[Case]
    refusals: list[dict[str, Any]]
    #: None while the disk is not filling, or has been watched for less than an hour.
    days_until_full: float | None
    #: Since the last complete check of the content. None if there has been none.
    check_age_seconds: float | None

    @property
    def room(self) -> str:
        free, days = f"{size(self.free_bytes)} free", self.days_until_full
        return f"{free}, {'no growth measured' if days is None else _full_in(days)}"

    @property
    def last_check(self) -> str:
        age = self.check_age_seconds
        return "never" if age is None else f"{duration(age)} ago"

    @property
    def saved(self) -> int:
        return self.bytes_in - self.bytes_out

    @property
    def saved_share(self) -> float:
        return self.saved / max(self.bytes_in, 1)

    @property
    def shadow_share(self) -> float:
        return (self.saved + self.shadow_saving) / max(self.bytes_in, 1)


def read_health(archive: Archive, ledger: Ledger, condition: Condition) -> Health:
    """For the health check, which must answer even if the ledger does not."""
    try:
        destinations = _destinations(ledger, ledger.figures.queues())
        return _health(archive, condition, list(_attention(ledger, destinations)))
    except sqlite3.Error as error:
        return _health(archive, condition, [f"the ledger cannot be read ({error})"])


def read_status(
    archive: Archive,
    ledger: Ledger,
    uid: str = "",
    *,
    accession: str | None = None,
    condition: Condition | None = None,
) -> Status:
    """With a UID or the digest of an accession number, the studies are those that have it.

    The node gives its own condition. For anyone else, it is read from the node's file.
    """
    if condition is None:
        condition = read_condition(archive)
        archive = Archive(archive.root, condition.min_free_mb)
    # In the order in which objects move, so that none on its way is missed.
    waiting = len(archive.arrivals()) + ledger.figures.waiting()
    totals, backlog = ledger.figures.totals(), ledger.figures.backlog()
    matched, queues = ledger.figures.rules(), ledger.figures.queues()
    destinations, flagged = _destinations(ledger, queues), ledger.figures.flagged()
    studies = ledger.figures.studies(uid) if uid or not accession else []
    if accession and not studies:
        uids = {each.study_uid for each in ledger.objects.with_accession(accession)} - {""}
        studies = [study for each in sorted(uids) for study in ledger.figures.studies(each)]
    health = _health(archive, condition, list(_attention(ledger, destinations)))
    checked_at = ledger.setting("scrubbed_at")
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
        studies=[_study(ledger, each) for each in studies],
        attention=health.attention,
        troubles=health.troubles,
        cases=list(cases(ledger.flags.raised(None, _MOST_FLAGS), archive.root))[:_MOST_CASES],
        refusals=[each.model_dump() | {"utc": each.utc} for each in condition.refusals],
        days_until_full=_days_until_full(archive, condition),
        check_age_seconds=max(round(time.time() - float(checked_at)), 0) if checked_at else None,
    )


def _health(archive: Archive, condition: Condition, of_ledger: Sequence[str]) -> Health:
    """The one list of what is wrong. It has no figure that two looks would give differently."""
    troubles, warnings = [], []
    if archive.is_served():  # What a node said before it stopped is no longer so.
        troubles, warnings = list(condition.troubles), list(condition.warnings)
        if condition.is_stale:
            warnings.append(
                "the node has not written its condition for a minute: it is starting, or it "
                "hangs, or its disk cannot be written"
            )
    days = _days_until_full(archive, condition)
    if not archive.has_room(condition.refused_bytes):
        troubles.append("the archive's disk is nearly full")
    elif days is not None and days < _WARNING_DAYS:
        warnings.append(f"the archive's disk will be {_full_in(days)}; free some space")
    elif archive.free_bytes() < _WARNING_RESERVES * archive.reserve():
        warnings.append("the archive's disk will soon be full; free some space")
    for each in condition.refusals:
        if each.what == "object" and time.time() - each.last_at < _PATIENCE_SECONDS:
            warnings.append(f"objects from {each.sender} were refused this hour: {each.cause}")
    return Health(troubles, [*troubles, *warnings, *of_ledger])


def _days_until_full(archive: Archive, condition: Condition) -> float | None:
    """Full is when the node begins to refuse objects."""
    if not archive.has_room(condition.refused_bytes):
        return 0
    growth = condition.growth_a_day() or 0
    return round((archive.free_bytes() - archive.reserve()) / growth, 1) if growth > 0 else None


def _full_in(days: float) -> str:
    if days < 1:
        return "full within a day" if days else "full"
    return f"full in about {counted(round(days), 'day')}"


def _study(ledger: Ledger, study: Study) -> StudyStatus:
    modalities, written = ledger.studies.labels(study.study_uid)
    day, lines = day_of(written), ledger.figures.lines_of(study.study_uid)
    return StudyStatus(study, lines, modalities, str(day) if day else None)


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


def _attention(ledger: Ledger, destinations: list[DestinationStatus]) -> Iterator[str]:
    if flagged := ledger.figures.flagged():
        yield f"{counted(flagged, 'object')} flagged"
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
    yield from ledger.requests.troubles()
