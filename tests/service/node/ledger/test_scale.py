"""The work of the node's loops and of the status, in SQLite's steps, which no load can change."""

import time
from contextlib import closing
from pathlib import Path

import pytest

from daic.pipeline.decision import Decision
from daic.pipeline.series import Member
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Content
from daic_service.node.monitor.status import read_status
from tests.support.ledgers import ROOT, multiply


def enter(ledger, study, name):
    member = Member(
        uid=f"{study}.1.{name}", study=study, series=f"{study}.1", frame_of_reference=f"{study}.2"
    )
    return ledger.objects.enter(Content(f"{name:064}", 9), time.time(), "CT", member)


def archive(ledger, row, state):
    """With one delivery, which ends up in that state."""
    lossy, path = state != "deferred", Path(row.source_uid)
    decision = Decision("lossy" if lossy else "lossless", "why", review_on="2999-01-01")
    original = Content("0" * 64, 9) if lossy else None
    ledger.objects.archive(row, decision, path, "1" * 64, original=original, shadow_bytes=None)
    ledger.deliveries.add(row, "vault", "result", path, "1", row.source_uid, deferred=not lossy)
    (delivery,) = ledger.deliveries.of(row)
    if state in ("delivered", "uncommitted"):
        ledger.deliveries.succeed(delivery, "VAULT", awaited=state == "uncommitted")
    elif state == "queued":
        ledger.deliveries.postpone(delivery, 3600)
    elif state in ("held", "cancelled"):
        ledger.deliveries.block(delivery, "refused", how=state)
    return delivery


def steps(folder, state, total):
    place = Archive(folder)
    place.ledger.parent.mkdir(parents=True)
    place.incoming.mkdir()
    with closing(Ledger(place.ledger)) as ledger, ledger.transaction():
        for name in (1, 2):
            archive(ledger, enter(ledger, ROOT, name), state)
    multiply(place.ledger, 2, total)
    with closing(Ledger(place.ledger)) as ledger, ledger.transaction():
        objects, deliveries, row = ledger.objects, ledger.deliveries, enter(ledger, "1.2", 3)
        work = {
            "status": lambda: read_status(place, ledger),
            "search": lambda: read_status(place, ledger, ROOT),
            "enter": lambda: enter(ledger, "1.2", 4),
            "hurry": lambda: deliveries.hurry("1.2"),
            "twins": lambda: objects.earlier_twins(row),
            "protect": lambda: objects.protect(["1.3"], frames=True),
            "withdrawn": lambda: deliveries.has_withdrawn("1.2"),
            "settled": lambda: objects.settled(time.time(), 8),
            "series": lambda: (objects.series_of(row), deliveries.of_series(row)),
            "acquisitions": lambda: list(objects.acquisitions(row)),
            "matching": lambda: objects.matching("1.2", "1.2.1", row.source_uid),
            "archive": lambda: archive(ledger, row, "delivered"),
            "due": lambda: deliveries.due("vault", 8),
            "commitment": lambda: deliveries.uncommitted("vault", time.time(), 8),
            "report": lambda: deliveries.in_transaction("1.4"),
            "outbox": lambda: (deliveries.needed_paths(), deliveries.replaced_checksums()),
            "wanted": lambda: objects.wanted_back(1),
            "expired": lambda: (objects.expired(0, 1), objects.to_prune(time.time())),
            "review": lambda: (objects.to_review("2030-01-01"), deliveries.undefer(row)),
            "records": lambda: (ledger.pages.changed(1), ledger.pages.take(0)),
            "hold": lambda: deliveries.stop("held", None, "1.2"),
        }
        if state in ("delivered", "deferred"):
            work["start"] = deliveries.retry
        counts = dict.fromkeys(work, 0)

        def count():
            counts[name] += 1

        ledger._db._db.set_progress_handler(count, 1)
        for name in work:
            work[name]()
        return dict(counts)


@pytest.mark.parametrize("state", ["delivered", "deferred", "queued", "uncommitted"])
def test_no_loop_does_more_work_in_a_larger_archive(tmp_path, state):
    small, large = (steps(tmp_path / str(total), state, total) for total in (70, 400))
    assert all(small.values())
    assert {name: (small[name], n) for name, n in large.items() if n > small[name] + 100} == {}


def test_the_counts_follow_each_change_and_a_rebuild(tmp_path):
    def agreed():
        lines = ledger.figures.outstanding()
        counts = {(e.target, e.state): e.objects for e in ledger.figures.queues()}
        assert counts == {(e.target, e.state): e.objects for e in lines}
        assert ledger.figures.holds() == [each for each in lines if each.state == "held"]
        return {state: count for (_, state), count in counts.items()}

    with closing(Ledger(tmp_path / "ledger")) as ledger, ledger.transaction():
        states = ("queued", "held", "deferred", "uncommitted", "delivered", "cancelled")
        made = [archive(ledger, enter(ledger, "1.2", n), each) for n, each in enumerate(states)]
        assert agreed() == dict.fromkeys(states[:4], 1)
        assert ledger.figures.backlog().oldest == made[0].queued_at
        ledger.deliveries.rename("vault", "other")
        ledger.deliveries.undefer()
        ledger.deliveries.undo(made[3])
        ledger.deliveries.drop(made[0])
        assert agreed() == {"queued": 2, "held": 1}
        ledger.pages.restore(0, ledger.pages.rows(0))
        ledger.pages.finish_restoring()
        assert agreed() == {"queued": 2, "held": 1}
        ledger.objects.forget(enter(ledger, "1.3", 9))
        assert [each.study_uid for each in ledger.figures.studies()] == ["1.2"]
