"""The ledger's size, and the node's speed with a thousand instances in it and with a million."""

import os
import shutil
import sqlite3
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import httpx
import pydicom
from pydicom import uid

from benchmarks.measuring import SCANS, show, uncompressed
from daic.pipeline.decision import Decision
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Content, Delivery, Stored
from daic_service.node.recovery.record_files import write_records
from tests.support.ledgers import ROOT, multiply
from tests.support.peers import Node, destination, node, pacs
from tests.support.tools import free_port, wait_for

_LARGE = int(os.environ.get("DAIC_INSTANCES", "1000000"))
#: With studies of 50, the page lists as many studies at a thousand instances as at a million.
_SMALL, _STUDY, _WEIGHED = 1000, 50, 3000
_DEFER = """UPDATE deliveries SET delivered_at = NULL, there = 0, stopped = 'deferred'
WHERE kind = 'result'"""
#: A node, what its reading PACS has got, and its monitor's address.
_Serving = tuple[Node, list[pydicom.Dataset], str]


def run(folder: Path) -> None:
    sources = uncompressed("ge", folder / "ge")
    with _serving(folder / "archive") as (running, _, _):
        running.send(*_series(sources, _STUDY, ROOT))
        running.delivered()
    _weigh(Archive(folder / "archive"), Archive(folder / "weighed"))
    archives = [folder / "small" / "archive", folder / "large" / "archive"]
    for archive, total in zip(archives, (_SMALL, _LARGE), strict=True):
        shutil.copytree(folder / "archive", archive)
        multiply(Archive(archive).ledger, _STUDY, total)
    rows = [["ms", f"{_SMALL:,} instances", f"{_LARGE:,}", "ratio"]]
    for state in ("delivered", "deferred"):
        for archive in archives if state == "deferred" else ():
            _change(Archive(archive).ledger, _DEFER)
        for name, (small, large) in _time(archives, sources).items():
            rows.append(
                [f"{name}, {state}", f"{small:.1f}", f"{large:.1f}", f"{large / small:.2f}"]
            )
    show("The node's speed", rows)


@contextmanager
def _serving(archive: Path, *flags: str) -> Iterator[_Serving]:
    reading, vault, http = free_port(), free_port(), free_port()
    config = f"http_port = {http}\nreview_hours = 'always'\n"
    config += destination("reading", reading, "original")
    config += destination("vault", vault, final_only="true")
    with pacs(reading) as got, pacs(vault), node(archive, *flags, config=config) as running:
        yield running, got, f"http://127.0.0.1:{http}"
        running.stop()


def _series(sources: list[Path], count: int, root: str) -> list[pydicom.Dataset]:
    def new() -> str:
        return uid.generate_uid(f"{root}.")[:60]

    study, series, frame = new(), new(), new()
    datasets = [pydicom.dcmread(sources[n % len(sources)]) for n in range(count)]
    for n, each in enumerate(datasets):
        each.StudyInstanceUID, each.SeriesInstanceUID = study, series
        each.FrameOfReferenceUID, each.SOPInstanceUID = frame, new()
        each.ImagePositionPatient[2] = n * 5  # Repeated places would be kept exact, as perfusion.
    return datasets


def _time(archives: list[Path], sources: list[Path]) -> dict[str, list[float]]:
    """The nodes take turns, so that other load weighs on both alike. Neither compresses."""
    with ExitStack() as stack:
        nodes = [stack.enter_context(_serving(each, "--settle", "3600")) for each in archives]
        # On a connection that is used again, a delayed ACK adds 40 ms to some answers.
        web = stack.enter_context(httpx.Client(timeout=60, headers={"Connection": "close"}))

        def get(serving: _Serving, path: str) -> float:
            start = time.perf_counter()
            web.get(serving[2] + path).raise_for_status()
            return time.perf_counter() - start

        def urgent(serving: _Serving) -> float:
            (running, got, _), datasets = serving, _series(sources, len(sources), "1.2.3")
            for each in datasets:
                each.RequestedProcedurePriority = "STAT"
            got.clear()
            start = time.perf_counter()
            running.send(*datasets)
            while len(got) < len(datasets):
                if time.perf_counter() > start + 120:
                    raise SystemExit(
                        f"the urgent series did not arrive:\n{running.log.read_text()}"
                    )
                time.sleep(0.005)
            return time.perf_counter() - start

        def medians(work: Callable[[_Serving], float], rounds: int) -> list[float]:
            turns = [[work(each) for each in nodes] for _ in range(rounds)]
            return [statistics.median(each) * 1000 for each in zip(*turns, strict=True)]

        for running, _, _ in nodes:
            wait_for(lambda log=running.log: "Status at" in log.read_text())
        return {
            "/metrics": medians(partial(get, path="/metrics"), 31),
            "the page": medians(partial(get, path="/"), 31),
            "an urgent series": medians(urgent, 3),
        }


def _change(ledger: Path, sql: str) -> None:
    with closing(sqlite3.connect(ledger)) as db, db:
        db.execute("PRAGMA journal_mode = MEMORY")
        db.execute(sql)
        db.execute("DELETE FROM changed")


def _weigh(real: Archive, archive: Archive) -> None:
    """Rows grow as they would in a node, since that decides how full the pages are."""
    with closing(Ledger(real.ledger)) as ledger:
        lossy = [row for row in ledger.inventory.objects() if row.is_lossy]
        models = [(row, ledger.deliveries.of(row)) for row in lossy]
    if len(models) < _STUDY / 2:
        raise SystemExit(f"few of the slices in {SCANS} became lossy; check the data")
    archive.scratch.mkdir(parents=True)
    with closing(Ledger(archive.ledger)) as ledger:
        for number in range(count := _WEIGHED // len(models)):
            with ledger.transaction():
                _replay(ledger, models, f"{ROOT[:-7]}{2_000_000 + number}")
        write_records(archive, ledger, 60)
    count *= len(models)
    with closing(sqlite3.connect(archive.ledger)) as db:
        sizes = db.execute(
            "SELECT iif(type = 'index', 'indexes of ', '') || tbl_name, sum(pgsize) FROM dbstat "
            "JOIN sqlite_master USING (name) GROUP BY 1 ORDER BY 2 DESC LIMIT 4"
        ).fetchall()
    sizes.append(("the whole ledger", archive.ledger.stat().st_size))
    sizes.append(("the record files", sum(e.stat().st_size for e in archive.records.rglob("*.gz"))))
    rows = [[name, f"{size / count:,.0f}"] for name, size in sizes]
    show("Lossy CT slices with two destinations", [["", "bytes an instance"], *rows])


def _replay(ledger: Ledger, models: list[tuple[Stored, list[Delivery]]], root: str) -> None:
    def moved(text: str | None) -> str:
        return str(text).replace(ROOT, root)

    def digest() -> str:
        return os.urandom(32).hex()

    entered = []
    for model, trips in models:
        uids = {
            name: moved(getattr(model, f"{name}_uid")) for name in ("study", "series", "source")
        }
        member = replace(
            model.member, uid=uids["source"], study=uids["study"], series=uids["series"]
        )
        labels = ("sop_class", "accession", "patient", "modality", "study_date", "routes")
        row = ledger.objects.enter(
            Content(digest(), model.bytes_in),
            time.time(),
            model.sender,
            replace(member, frame_of_reference=moved(model.frame_uid)),
            **{name: getattr(model, name) for name in labels},
        )
        original = Content(digest(), model.bytes_in)
        path = f".daic/outbox/{original.sha256}"
        ledger.deliveries.add(row, "reading", "original", path, original.sha256, row.source_uid)
        entered.append((row, model, original, trips[0].destination))
    for row, model, original, _ in entered:
        new, sha256 = uid.generate_uid(None), digest()
        record = {k: moved(v) if isinstance(v, str) else v for k, v in model.record.items()}
        decision = Decision.from_dict(record | {"result_uid": new})
        file = Path(moved(model.path)).with_name(f"{new}.dcm")
        ledger.objects.archive(row, decision, file, sha256, original=original, shadow_bytes=None)
        ledger.deliveries.add(row, "vault", "result", file, sha256, new)
    for row, _, original, address in entered:
        for each in ledger.deliveries.of(row):
            ledger.deliveries.succeed(each, str(address), awaited=False)
        ledger.inventory.unpost(f".daic/outbox/{original.sha256}")
