"""A missing or older ledger is noticed, and `daic check --repair` rebuilds it from the files."""

import gzip
import shutil
import sqlite3
from contextlib import closing

import pydicom
import pytest

from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.recovery.record_files import read_record, write_records
from tests.released import stored
from tests.support import checks, peers
from tests.support.images import head, image, slices
from tests.support.peers import destination, pacs
from tests.support.tools import daic, free_port, records, wait_for

slow = pytest.mark.slow


def study(number, count=2):
    datasets = slices(count)
    for index, each in enumerate(datasets):
        each.StudyInstanceUID, each.SeriesInstanceUID = f"1.8.{number}", f"1.8.{number}.1"
        each.SOPInstanceUID = f"1.8.{number}.1.{index}"
        each.file_meta.MediaStorageSOPInstanceUID = each.SOPInstanceUID
    return datasets


def studies_in(datasets):
    return sorted(each.StudyInstanceUID for each in datasets)


def images_in(archive):
    folders = ("incoming", "spool", "outbox", "originals")
    files = [*archive.glob("*/*/*.dcm")]
    files += [file for name in folders for file in (archive / ".daic" / name).rglob("*")]
    return {file: file.read_bytes() for file in files if file.is_file()}


def back_up(archive, target):
    with (
        closing(sqlite3.connect(archive / ".daic/ledger.sqlite")) as db,
        closing(sqlite3.connect(target)) as copy,
    ):
        db.backup(copy)


def put_back(archive, backup=None):
    for file in archive.glob(".daic/ledger.sqlite*"):
        file.unlink()
    if backup:
        shutil.copy(backup, archive / ".daic/ledger.sqlite")


def repair(archive, *more):
    return records("check", "--archive", archive, "--repair", *more, status=1)


def assert_restores(archive, sources, folder):
    for uid in set(studies_in(sources)):
        daic("restore", "--archive", archive, "--study", uid, "-o", folder)
    copies = {each.SOPInstanceUID: each for each in map(pydicom.dcmread, folder.rglob("*.dcm"))}
    assert copies.keys() == {each.SOPInstanceUID for each in sources}
    for each in sources:
        assert (checks.decoded(copies[each.SOPInstanceUID]) == each.pixel_array).all()


@slow
@pytest.mark.parametrize("loss", ["missing", "older", "damaged"])
def test_a_lost_ledger_is_refused_and_then_rebuilt(tmp_path, loss):
    archive, ports = tmp_path / "a", (free_port(), free_port())
    config = destination("reading", ports[0], "original") + destination("vault", ports[1])
    early, delivered, waiting = study(1), study(2), study(3)
    with peers.node(archive, config=config) as node:
        node.send(*early)
        node.settled()
        back_up(archive, tmp_path / "backup")
        with pacs(ports[0]), pacs(ports[1]):
            node.send(*delivered)
            node.daic("queue", "retry")
            node.delivered()
            node.stop()  # An open association would outlive its PACS.
    with peers.node(archive, config=config) as node:
        node.send(*waiting)
        node.settled()
        assert records("check", "--archive", archive) == []
        assert records("check", "--archive", archive, "--repair") == []
        node.stop()
    rows, totals, files = node.rows(), node.status()["reasons"], images_in(archive)
    put_back(archive, tmp_path / "backup" if loss == "older" else None)
    if loss == "damaged":
        (archive / ".daic/ledger.sqlite").write_bytes(b"not a database" * 100)

    for command in (["serve", "--port", free_port()], ["queue"], ["restore", "--study", "1.8.1"]):
        assert f"daic check --archive {archive} --repair" in node.daic(*command, status=2).stderr
    assert [e["code"] for e in records("check", "--archive", archive, status=1)] == [
        f"ledger_{loss}"
    ]
    assert [(e["code"], e["repaired"]) for e in repair(archive)] == [(f"ledger_{loss}", True)]
    assert (images_in(archive), node.rows(), node.status()["reasons"]) == (files, rows, totals)
    assert records("check", "--archive", archive) == []

    with pacs(ports[0]) as reading, pacs(ports[1]) as vault:
        with peers.node(archive, config=config) as node:
            node.delivered()
            wait_for(lambda: not any((archive / ".daic/outbox").iterdir()))
        assert studies_in(reading) == studies_in(vault) == studies_in(waiting)
    assert_restores(archive, early + delivered + waiting, tmp_path / "copies")
    written = b"".join(gzip.decompress(e.read_bytes()) for e in archive.rglob("*.json.gz"))
    assert b"1.8.1.1.0" in written
    assert str(early[0].PatientName).encode() not in written
    assert early[0].PatientID.encode() not in written


@slow
def test_files_that_came_after_a_backups_records_are_entered_and_delivered(tmp_path):
    archive, copy, ports = tmp_path / "a", tmp_path / "b", (free_port(), free_port())
    config = destination("reading", ports[0], "original") + destination("vault", ports[1])
    spooled, late, exact = study(1), study(2), image(head(), StudyInstanceUID="1.8.3")
    with peers.node(archive, "--settle", 1000, config=config) as node:
        node.send(*spooled)
        wait_for(lambda: len(node.rows()) == 2 and not node.query("SELECT 1 FROM changed"))
        (copy / ".daic").mkdir(parents=True)
        back_up(archive, copy / ".daic/ledger.sqlite")
        shutil.copytree(archive / ".daic/records", copy / ".daic/records")
        shutil.copy(archive / ".daic/generation", copy / ".daic")
    with peers.node(archive, config=config) as node:
        node.send(*late, exact)
        results = {row["result_uid"] for row in node.settled()}
        node.stop()
    skipped = shutil.ignore_patterns("ledger.sqlite*", "records", "generation")
    shutil.copytree(archive, copy, ignore=skipped, dirs_exist_ok=True)

    assert "--repair" in daic("serve", "--archive", copy, "--port", free_port(), status=2).stderr
    assert all(each["repaired"] for each in repair(copy))
    with pacs(ports[0]) as reading, pacs(ports[1]) as vault:
        with peers.node(copy, config=config) as node:
            node.delivered()
            assert len(node.rows()) == 5 and node.status()["attention"] == []
            node.stop()
        assert {e.SOPInstanceUID for e in vault} == results
        assert {e.SOPInstanceUID for e in reading} == {
            e.SOPInstanceUID for e in (*spooled, *late, exact)
        }
    assert_restores(copy, spooled + late, tmp_path / "copies")
    assert records("check", "--archive", copy) == []


@slow
def test_without_record_files_instances_are_flagged_and_not_sent_again(tmp_path):
    archive, port, sources = tmp_path / "a", free_port(), study(1)
    config = destination("vault", port)
    with pacs(port) as got:
        with peers.node(archive, config=config) as node:
            node.send(*sources)
            node.delivered()
            node.stop()
        put_back(archive)
        shutil.rmtree(archive / ".daic/records")
        (archive / ".daic/generation").unlink()
        assert "--repair" in node.daic("serve", "--port", free_port(), status=2).stderr
        assert all(each["repaired"] for each in repair(archive))
        with peers.node(archive, config=config) as node:
            node.delivered()
            flagged = records("flags", "--archive", archive)
            assert [each["flag_code"] for each in flagged] == ["delivery_unknown"] * 2
            assert len(got) == 2
            node.daic("queue", "resend", "--study", "1.8.1")
            node.delivered()
        assert sorted(e.SOPInstanceUID for e in got[2:]) == sorted(
            e.SOPInstanceUID for e in got[:2]
        )
    assert_restores(archive, sources, tmp_path / "copies")


@slow
def test_packed_originals_are_found_again_and_a_lost_pack_is_named(tmp_path):
    archive, sources = tmp_path / "a", study(1)
    with peers.node(archive, config='keep_days = 0\npacks = "packs"\n') as node:
        node.send(*sources)
        wait_for(lambda: [bool(row["pack"]) for row in node.rows()] == [True, True])
        node.stop()
    put_back(archive)
    shutil.rmtree(archive / ".daic/records")
    repair(archive, "--config", tmp_path / "node.toml")
    assert_restores(archive, sources, tmp_path / "copies")
    shutil.rmtree(tmp_path / "packs")
    assert [(e["code"], e["repaired"]) for e in repair(archive)] == [("pack_missing", False)] * 2


@slow
def test_a_repair_makes_a_lost_result_again_and_names_what_it_cannot_recover(tmp_path):
    archive, port = tmp_path / "a", free_port()
    config = destination("vault", port)
    with peers.node(archive, config=config) as node:
        node.send(*study(1))
        first, second = node.settled()
        node.stop()
    (archive / first["path"]).unlink()
    next(archive.glob(f".daic/originals/*/{second['source_sha256']}")).unlink()
    (archive / "1.8.1/notes.txt").write_text("mine")
    (archive / ".daic/records/node.json.gz").write_bytes(b"rot")

    found = {e["code"]: (e["repaired"], e["source_uid"]) for e in repair(archive)}
    assert found == {
        "record_damaged": (True, None),
        "unknown_file": (False, None),
        "result_missing": (True, first["source_uid"]),
        "original_missing": (False, second["source_uid"]),
    }
    assert (archive / "1.8.1/notes.txt").exists()
    with pacs(port) as got, peers.node(archive, config=config) as node:
        node.delivered()
        assert sorted(e.SOPInstanceUID for e in got) == sorted(
            row["result_uid"] for row in (first, second)
        )


@slow
def test_a_file_in_the_outbox_that_the_ledger_does_not_know_is_not_removed(tmp_path):
    archive, port = tmp_path / "a", free_port()
    with pacs(port), peers.node(archive, config=destination("reading", port, "original")) as node:
        (unknown := archive / ".daic/outbox" / ("0" * 64)).write_bytes(b"acknowledged")
        node.send(image(head()))
        node.delivered()
        wait_for(lambda: not node.query("SELECT 1 FROM posted"))
        assert list(unknown.parent.iterdir()) == [unknown]
        assert [e["code"] for e in records("check", "--archive", archive, status=1)] == [
            "unknown_outbox"
        ]


@slow
def test_a_released_archive_needs_no_repair_and_its_old_ledger_is_noticed(tmp_path):
    archive = stored.unpack(tmp_path / "v1") / "archive"
    assert records("check", "--archive", archive) == []
    daic("restore", "--archive", archive, "--study", "2.25.4")
    rows = peers.Node(archive, 0, None, None).rows()
    old = shutil.copy(archive / ".daic/ledger.sqlite.format-1", tmp_path)
    put_back(archive, old)
    assert "older" in daic("queue", "--archive", archive, status=2).stderr
    assert [each["code"] for each in repair(archive)] == ["ledger_older"]
    assert peers.Node(archive, 0, None, None).rows() == rows


def test_a_page_that_changes_while_it_is_written_is_written_again(tmp_path):
    archive = Archive(tmp_path)
    with archive.owned(), closing(Ledger(archive.ledger)) as ledger:
        (page,) = ledger.pages.changed(9)
        ledger.pages.take(page)
        ledger.record_settings(policy="late")
        ledger.pages.written(page)
        write_records(archive, ledger, 1)
        assert read_record(archive, page).rows["node"] == [{"key": "policy", "value": "late"}]
        assert ledger.pages.changed(9) == []


def test_every_table_is_in_the_record_files_or_can_be_done_without(tmp_path):
    with closing(Ledger(tmp_path / "ledger")) as ledger:
        recorded = {*ledger.pages.rows(0), *ledger.pages.rows(-1)}
    with closing(sqlite3.connect(tmp_path / "ledger")) as db:
        tables = {
            name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        }
    recorded.add("instances")  # Through its view, `objects`.
    derived = {"totals", "queues", "studies", "posted", "changed", "generation", "sqlite_sequence"}
    assert tables - recorded - derived == {"strays", "urgent"}


@slow
def test_records_from_before_a_rollback_do_not_overwrite_the_ledger(tmp_path):
    archive = tmp_path / "a"
    for folder, number in ((archive, 1), (tmp_path / "other", 2)):
        with peers.node(folder) as node:
            node.send(*study(number))
            node.settled()
            node.stop()
    with closing(sqlite3.connect(node.archive / ".daic/ledger.sqlite")) as db, db:
        db.execute("UPDATE generation SET number = 0")  # As after an upgrade.
    skipped = shutil.ignore_patterns("records", "generation")
    shutil.copytree(node.archive, archive, ignore=skipped, dirs_exist_ok=True)

    assert "records_diverged" in {each["code"] for each in repair(archive)}
    rows = peers.Node(archive, 0, None, None).rows()
    assert rows[:2] == node.rows()
    assert [(e["study_uid"], e["flag_code"]) for e in rows[2:]] == [
        ("1.8.1", "delivery_unknown")
    ] * 2
    assert records("check", "--archive", archive) == []
