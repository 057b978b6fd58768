"""What the node does with what it has acknowledged."""

import json
import random
import threading
import time
from collections import Counter
from contextlib import suppress

import numpy as np
import pydicom
import pytest
from prometheus_client.parser import text_string_to_metric_families

from daic import Policy
from daic.reasons import ReasonCode
from daic.runtime.files import checksum
from tests.support import peers
from tests.support.checks import assert_faithful
from tests.support.images import (
    NAME,
    PATIENT_ID,
    ct,
    head,
    image,
    read,
    referrer,
    through,
    to_bytes,
)
from tests.support.peers import associate, context_of, scp
from tests.support.tools import daic, free_port, small_disk, wait_for


def status(node):
    return json.loads(daic("status", "--archive", node.archive, "--json").stdout)


def row_of(node, dataset):
    return node.query("SELECT * FROM objects WHERE source_uid = ?", dataset.SOPInstanceUID)[0]


def original_in(folder, source):
    (path,) = folder.glob(f"*/*/{source.SOPInstanceUID}.dcm")
    assert_faithful(to_bytes(source), path.read_bytes(), "lossless")
    return path


@pytest.mark.slow
def test_a_study_is_seen_whole_once_it_has_settled(tmp_path):
    key, other = ct(head(0)), ct(head(1), SeriesInstanceUID="1.2.3.5")
    with peers.node(tmp_path / "archive", "--settle", 3600) as node:
        node.send(key, other)
        wait_for(lambda: len(node.rows()) == 2)
        node.send(referrer(key))
        node.stop()
        assert node.files() == [] and status(node)["waiting"] == 3
    with peers.node(node.archive, "--settle", 1) as node:
        assert [row["action"] for row in node.settled()] == ["lossless", "lossy", "unchanged"]
        assert row_of(node, key)["reason"] == ReasonCode.REFERENCED.sentence


def test_a_late_reference_brings_the_original_back_and_forwards_it(tmp_path):
    source, port, got = ct(), free_port(), []
    late = referrer(source)

    def keep(event):
        got.append(event.request.AffectedSOPInstanceUID)
        return 0

    with (
        scp(port, keep, [context_of(source), context_of(late)]),
        peers.node(tmp_path / "archive", "--forward", f"PACS@127.0.0.1:{port}") as node,
    ):
        node.send(source)
        node.delivered()
        node.send(late)
        wait_for(lambda: row_of(node, source)["state"] == "restored")
        node.delivered()
    original_in(node.archive, source)
    lossy = row_of(node, source)["result_uid"]
    assert sorted(got) == sorted([lossy, source.SOPInstanceUID, late.SOPInstanceUID])
    assert status(node)["bytes_out"] == sum(path.stat().st_size for path in node.files())


@pytest.mark.slow
def test_a_reference_to_a_purged_original_is_flagged_until_it_is_sent_again(tmp_path):
    source = ct()
    with peers.node(tmp_path / "archive", "--keep-days", 0) as node:
        node.send(source)
        node.settled()
        wait_for(lambda: row_of(node, source)["original"] == "purged")
        assert not any(path.is_file() for path in node.archive.glob(".daic/originals/**/*"))
        gone = daic("restore", "--archive", node.archive, "--study", "1.2.3", status=1)
        assert "purged" in gone.stderr
        node.send(referrer(source))
        assert "send the series again" in wait_for(lambda: row_of(node, source)["flag"])
        node.send(source)
        wait_for(lambda: row_of(node, source)["state"] == "restored")
        assert status(node)["flagged"] == 0
    restored = pydicom.dcmread(node.archive / row_of(node, source)["restored_path"])
    assert restored == source


@pytest.mark.slow
def test_originals_outlive_a_result_that_is_undelivered_or_damaged(tmp_path):
    sound, damaged, port = ct(head(0)), ct(head(1)), free_port()
    flags = ("--forward", f"PACS@127.0.0.1:{port}", "--keep-days")
    with peers.node(tmp_path / "archive", *flags, 0) as node:
        node.send(sound, damaged)
        node.settled()
        wait_for(lambda: node.query("SELECT 1 FROM deliveries WHERE attempts > 1"))
        node.stop()
        assert [row["original"] for row in node.rows()] == ["kept", "kept"]
    with scp(port, lambda event: 0, [context_of(sound)]):
        with peers.node(node.archive, *flags, 30) as node:
            node.delivered()
            node.stop()
        assert [row["original"] for row in node.rows()] == ["kept", "kept"]
        (node.archive / row_of(node, damaged)["path"]).write_bytes(b"rot")
        with peers.node(node.archive, *flags, 0) as node:
            assert "damaged" in wait_for(lambda: row_of(node, damaged)["flag"])
            node.stop()
            assert [row["original"] for row in node.rows()] == ["kept", "kept"]


def test_restore_by_instance_series_and_study(tmp_path):
    sources = [ct(head(n), SeriesInstanceUID=f"1.2.3.{n // 2}") for n in range(6)]
    with peers.node(tmp_path / "archive") as node:
        node.send(*sources)
        rows = node.settled()

        def restore(*flags, **options):
            done = daic("restore", "--archive", node.archive, *flags, **options)
            return [row["state"] == "restored" for row in node.rows()], done.stderr

        assert restore("--study", "1.2.3", "-o", tmp_path / "copies")[0] == [False] * 6
        assert restore("--instance", rows[0]["result_uid"])[0] == [True] * 2 + [False] * 4
        assert restore("--series", "1.2.3.1")[0] == [True] * 4 + [False] * 2
        node.stop()
        assert restore("--study", "1.2.3")[0] == [True] * 6
        assert len(node.files()) == 6
        assert "no object" in restore("--study", "1.2.3' OR '1'='1", status=2)[1]
        assert "--study" in restore(status=2)[1]
    for source in sources:
        original_in(node.archive, source)
        original_in(tmp_path / "copies", source)
    assert "no ledger" in daic("status", "--archive", tmp_path, status=2).stderr


@pytest.mark.slow
def test_an_original_is_kept_as_jpeg_ls_and_handed_back_in_the_codec_of_its_rule(tmp_path):
    plain = ct(head(0))
    coded = read(through(to_bytes(ct(head(1))), Policy.load("lossless"))[1])
    (tmp_path / "p.toml").write_text(
        '[[rules]]\nname = "r"\nmatch.modality = "CT"\ncodec = "htj2k"'
    )
    with peers.node(tmp_path / "archive", "--policy", tmp_path / "p.toml") as node:
        node.send(plain, coded)
        assert [row["action"] for row in node.settled()] == ["lossy", "lossy"]
    kept = {
        each.SOPInstanceUID: each
        for each in map(pydicom.dcmread, node.archive.glob(".daic/originals/*/*"))
    }
    assert kept[plain.SOPInstanceUID].file_meta.TransferSyntaxUID == pydicom.uid.JPEGLSLossless
    assert kept[coded.SOPInstanceUID].PixelData == coded.PixelData
    node.daic("restore", "--study", plain.StudyInstanceUID, "-o", tmp_path / "copies")
    node.daic("restore", "--study", plain.StudyInstanceUID)
    for folder in (tmp_path / "copies", node.archive):
        syntax = pydicom.dcmread(original_in(folder, plain)).file_meta.TransferSyntaxUID
        assert "High-Throughput" in syntax.name
        assert pydicom.dcmread(next(folder.glob(f"*/*/{coded.SOPInstanceUID}.dcm"))) == coded
    assert sorted(map(checksum, node.files())) == sorted(e["original_sha256"] for e in node.rows())


def test_a_restored_original_replaces_a_result_that_kept_its_uid(tmp_path):
    (tmp_path / "keep.toml").write_text('uid = "keep"')
    source = ct()
    with peers.node(tmp_path / "archive", config='policy = "keep.toml"') as node:
        node.send(source)
        assert node.settled()[0]["action"] == "lossy"
    daic("restore", "--archive", node.archive, "--instance", source.SOPInstanceUID)
    assert node.files() == [original_in(node.archive, source)]


def test_shadow_mode_loses_nothing_and_reports_over_http(tmp_path):
    source, port = ct(), free_port()
    with peers.node(tmp_path / "archive", "--shadow", "--http-port", port) as node:
        node.send(source, title="<i>CT</i>")
        (row,) = node.settled()
        assert node.files() == [original_in(node.archive, source)]
        saving = row["bytes_out"] - row["shadow_bytes"]
        assert saving > 0 and status(node)["shadow_saving"] == saving
        assert "lossy would have saved" in daic("status", "--archive", node.archive).stdout
        with peers.web(port) as web:
            assert web.get("/health").json()["status"] == "ok"
            families = text_string_to_metric_families(web.get("/metrics").text)
            samples = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
            assert samples["daic_shadow_saving_bytes",] == saving
            assert samples["daic_archived_objects", "lossless"] == 1
            page = web.get("/").text
            assert source.SOPInstanceUID in page and "&lt;i&gt;CT" in page
            assert NAME not in page and PATIENT_ID not in page
            assert web.post("/").status_code == 405


def assert_archived_once(node, sources):
    rows = node.settled()
    assert {row["state"] for row in rows} == {"archived"}
    assert sorted(node.archive / row["path"] for row in rows) == node.files()
    assert max(Counter(row["source_uid"] for row in rows).values()) == 1
    for source in sources:
        row = row_of(node, source)
        stored = node.archive / row["path"]
        assert checksum(stored) == row["result_sha256"]
        assert_faithful(to_bytes(source), stored.read_bytes(), row["action"])
    assert status(node)["archived"] == len(rows)


@pytest.mark.slow
def test_twenty_kills_lose_and_double_nothing(tmp_path):
    chance, acknowledged, port, got = random.Random(4), [], free_port(), set()
    unanswered = []

    def keep(event):
        got.add(event.request.AffectedSOPInstanceUID)
        return 0

    def scan(node):
        association = associate(node.port, [context_of(ct())])
        for _ in range(6):
            if not unanswered:
                unanswered.append(ct(head(len(acknowledged), (96, 96))))
            try:
                if association.send_c_store(unanswered[0]).get("Status") != 0:
                    return
            except RuntimeError:
                return
            acknowledged.append(unanswered.pop())
        association.release()

    flags = ("--forward", f"PACS@127.0.0.1:{port}")
    with scp(port, keep, [context_of(ct())]):
        for turn in range(20):
            # A changed policy gives another UID, so a result left by a kill would show as a double.
            with peers.node(
                tmp_path / "archive", *flags, "--codec", chance.choice(["jpeg2000", "htj2k"])
            ) as node:
                before = len(node.files())
                sender = threading.Thread(target=scan, args=(node,))
                sender.start()
                if turn % 3 == 2:  # Otherwise the kill comes while it is receiving.
                    wait_for(lambda: len(node.files()) > before)  # noqa: B023
                time.sleep(chance.uniform(0, 0.25))
            sender.join()
        with peers.node(node.archive, *flags) as node:
            assert len(acknowledged) > 10
            assert_archived_once(node, acknowledged)
            node.delivered()
    assert got == {row["result_uid"] for row in node.rows()}
    kept = node.archive.glob(".daic/originals/*/*")
    assert sorted(map(checksum, kept)) == sorted(row["original_sha256"] for row in node.rows())


def noise(seed):
    return image(np.random.default_rng(seed).integers(0, 4096, (400, 400), np.uint16))


@pytest.mark.slow
def test_a700_comes_before_the_disk_fills(tmp_path):
    port, sources = free_port(), [noise(n) for n in range(40)]
    with (
        small_disk(tmp_path / "disk", "12m") as resize,
        peers.node(
            tmp_path / "disk/archive",
            *("--http-port", port, "--settle", 3600),
            config="limits.min_free_mb = 5",
            log=tmp_path / "log",
        ) as node,
        peers.web(port) as web,
    ):
        answers = node.send(*sources)
        assert set(answers) == {0, 0xA700} and answers == sorted(answers)
        assert status(node)["free_bytes"] > 3e6
        assert web.get("/health").status_code == 503
        resize("40m")
        assert node.send(sources[-1]) == [0]
        assert web.get("/health").status_code == 200


@pytest.mark.slow
def test_a_disk_that_fills_all_the_same_loses_nothing(tmp_path):
    sources = [noise(n) for n in range(30)]
    with (
        small_disk(tmp_path / "disk", "4m") as resize,
        peers.node(
            tmp_path / "disk/archive", config="limits.min_free_mb = 0", log=tmp_path / "log"
        ) as node,
    ):
        answers = node.send(*sources)
        assert set(answers) == {0, 0xA700}
        with (tmp_path / "disk/ballast").open("wb", buffering=0) as ballast, suppress(OSError):
            ballast.write(bytes(4 << 20))
        wait_for(lambda: "held up" in node.log.read_text() or "yet" in node.log.read_text())
        resize("40m")
        stored = [each for each, answer in zip(sources, answers, strict=True) if answer == 0]
        assert_archived_once(node, stored)
        assert len(node.files()) == len(stored) and status(node)["flagged"] == 0
