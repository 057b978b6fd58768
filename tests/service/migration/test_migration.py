"""`daic migrate`, against Orthanc and DCMTK's archive."""

import random
import time
from contextlib import ExitStack
from datetime import date, datetime

import numpy as np
import pytest
from pydicom import uid

from daic_service.migration.estimate import total
from tests.support import peers
from tests.support.hospital import OPEN, by_uid, in_folder, load, orthanc, positions, rest, study
from tests.support.images import (
    NAME,
    PATIENT_ID,
    head,
    image,
    instance,
    referrer,
    save,
    slices,
    uids,
)
from tests.support.peers import dcmqrscp, held_by, pacs
from tests.support.scope import scan
from tests.support.tools import (
    DAIC,
    background,
    compress,
    daic,
    free_port,
    records,
    small_disk,
    tree,
    wait_for,
)


@pytest.mark.slow
def test_every_source_gives_what_compress_gives(tmp_path):
    sources, back = [*study(1), *study(2)], free_port()
    sources.append(instance(uid.EnhancedSRStorage, "SR", StudyInstanceUID="1.5.1"))
    for n, each in enumerate(sources):
        save(each, tmp_path / "in" / f"{n}.dcm")
    compress(tmp_path / "in", tmp_path / "out")
    knows = {"DicomModalities": {"daic": ["DAIC", "127.0.0.1", back]}}
    with (
        orthanc(tmp_path / "o", **OPEN, **knows) as (web, port),
        dcmqrscp(tmp_path / "q", back) as other,
    ):
        load(web, sources)
        assert set(peers.send(other, *sources, ae_title="ARCHIVE")) == {0}
        move = ("--move-to", f"127.0.0.1:{back}")
        dimse = (f"ORTHANC@127.0.0.1:{port}", f"ARCHIVE@127.0.0.1:{other}")
        ways = [(rest(web),), (f"dicomweb+{web.base_url}/dicom-web",)]
        ways += [(each, *flags) for each in dimse for flags in ((), move)]
        for n, way in enumerate(ways):
            flags = (*way, "--to", tmp_path / f"to{n}", "--state", tmp_path / f"state{n}")
            assert len(records("migrate", *flags)) == len(sources)
            assert in_folder(tmp_path / f"to{n}") == in_folder(tmp_path / "out"), way
            assert records("migrate", *flags) == []
        assert held_by(web) == by_uid(sources)


@pytest.mark.parametrize("overwrites", [False, True])
@pytest.mark.slow
def test_replace_then_undo(tmp_path, overwrites):
    sources, state = study(1), ("--state", tmp_path / "state")
    sources[-1].file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    notes = {"UserMetadata": {"note": 1024}, "UserContentType": {"pdf": 1025}}
    with orthanc(tmp_path / "o", OverwriteInstances=overwrites, **notes) as (web, _):
        has_labels = web.get("/system").json().get("HasLabels")  # Since Orthanc 1.12.
        for each in load(web, sources):
            for level in ("instances/{ID}", "series/{ParentSeries}", "studies/{ParentStudy}"):
                web.put(f"/{level.format(**each)}/labels/teaching")
            web.put(f"/instances/{each['ID']}/metadata/note", content="é")
            web.put(f"/instances/{each['ID']}/attachments/pdf", content=b"%PDF")
            web.put(f"/series/{each['ParentSeries']}/metadata/note", content="s")

        def assert_notes_kept():
            for name in web.get("/instances").json():
                assert web.get(f"/instances/{name}/metadata/note").content.decode() == "é"
                assert web.get(f"/instances/{name}/attachments/pdf/data").content == b"%PDF"
            assert {
                web.get(f"/series/{e}/metadata/note").text for e in web.get("/series").json()
            } == {"s"}
            for level in ("instances", "series", "studies") if has_labels else ():
                assert all(e["Labels"] == ["teaching"] for e in web.get(f"/{level}?expand").json())

        before = web.get("/statistics").json()
        assert records("migrate", rest(web), "--replace", "--dry-run", *state)
        assert web.get("/statistics").json() == before and not state[1].exists()
        assert "until you --purge" in daic("migrate", rest(web), "--replace", *state).stderr
        after, held = web.get("/statistics").json(), held_by(web)
        assert after["CountInstances"] == before["CountInstances"]
        assert int(after["TotalDiskSize"]) < 0.5 * int(before["TotalDiskSize"])
        assert set(uids(sources[3:])) < held.keys() and held.keys().isdisjoint(uids(sources[:3]))
        previews = [web.get(f"/instances/{e}/preview") for e in web.get("/instances").json()]
        assert sum(each.is_success for each in previews) == len(sources) - 1
        assert_notes_kept()
        changes = web.get("/changes?last").json()["Last"]
        assert records("migrate", rest(web), "--replace", *state) == []
        since = web.get(f"/changes?since={changes}").json()["Changes"]
        assert all(each["ChangeType"].startswith("Stable") for each in since)
        if overwrites:
            daic("migrate", "--purge", "--keep-days", 0, "--packs", tmp_path / "cold", *state)
            assert not in_folder(state[1])
        assert "7 originals put back" in daic("migrate", "--undo", *state).stderr
        assert held_by(web) == by_uid(sources)
        assert web.get("/statistics").json() == before
        assert_notes_kept()


@pytest.mark.slow
def test_later_runs_take_up_late_slices_late_references_and_what_has_come_of_age(tmp_path):
    (tmp_path / "young.toml").write_text(
        '[[rules]]\nname = "y"\nmatch.max_age_days = 9\naction = "lossless"'
    )
    sources = slices(4, StudyDate=f"{date.today():%Y%m%d}")
    with orthanc(tmp_path / "o") as (web, _):

        def run(*flags, **options):
            daic("migrate", rest(web), "--replace", "--state", tmp_path / "s", *flags, **options)
            held = held_by(web)
            assert max(positions(held).values()) == 1
            return sum(each.get("LossyImageCompression") == "01" for each in held.values())

        load(web, sources[:3])
        assert run("--policy", tmp_path / "young.toml") == 0
        assert run() == 3
        load(web, [sources[3], sources[0]])
        assert run() == 4
        key = referrer(sources[1])
        key.SeriesInstanceUID = "1.9"
        load(web, [key])
        assert run() == 0
        run("--undo", "--quota", "none")  # It has never held all four originals at once.
        assert held_by(web) == by_uid([*sources, key])


@pytest.mark.slow
def test_ten_kills_and_a_server_that_goes_away_lose_and_double_nothing(tmp_path):
    sources, chance = [each for n in range(9) for each in study(n, 4)], random.Random(15)
    wanted, ports = positions(by_uid(sources)), {"HttpPort": free_port(), "DicomPort": free_port()}
    command = (
        "migrate",
        f"orthanc+http://127.0.0.1:{ports['HttpPort']}",
        "--state",
        tmp_path / "s",
        "--max-outage=0",
    )

    def interrupt(web, flag):
        def progress():
            return web.get("/changes?last").json()["Last"]

        process = background([*DAIC, *command, flag])
        return process, progress(), progress

    def kill_during(web, flag):
        process, before, progress = interrupt(web, flag)
        with process as running:
            wait_for(lambda: progress() > before + 4 or running.poll() is not None)
            time.sleep(chance.uniform(0, 0.06))
        time.sleep(0.2)  # For Orthanc to finish a request that was under way.
        assert positions(held_by(web)).keys() == wanted.keys()

    with ExitStack() as stack:
        with orthanc(tmp_path / "o", **ports) as (web, _):
            load(web, sources)
            time.sleep(2.5)
            for _ in range(7):
                kill_during(web, "--replace")
            process, before, progress = interrupt(web, "--replace")
            running = stack.enter_context(process)
            wait_for(lambda: progress() > before + 4 or running.poll() is not None)
        assert running.wait(100) in (0, 1)
    with orthanc(tmp_path / "o", **ports) as (web, _):
        daic(*command, "--replace")
        held = held_by(web)
        assert positions(held) == wanted
        assert sum(each.get("LossyImageCompression") == "01" for each in held.values()) == 36
        for _ in range(3):
            kill_during(web, "--undo")
        daic(*command, "--undo")
        assert held_by(web) == by_uid(sources)


@pytest.mark.slow
def test_a_full_disk_changes_nothing_and_purging_needs_the_result(tmp_path):
    sources = [each for n in range(3) for each in study(n, 5)]
    with small_disk(tmp_path / "disk", "400k") as resize, orthanc(tmp_path / "o") as (web, _):
        load(web, sources)
        command = ("migrate", rest(web), "--replace", "--state", tmp_path / "disk/s")
        daic(*command, status=1)
        assert positions(held_by(web)).keys() == positions(by_uid(sources)).keys()
        resize("20m")
        daic(*command)
        assert positions(held_by(web)) == positions(by_uid(sources))
        assert "Freed 0 B" in daic(*command, "--purge").stderr
        (lost,) = web.post("/tools/lookup", content=sources[-1].SOPInstanceUID).json()
        web.delete(lost["Path"])
        assert "keeps its originals" in daic(*command, "--purge", "--keep-days", 0, status=1).stderr
        assert list(in_folder(tmp_path / "disk/s/originals")) == uids(sources[-1:])
        assert "purged" in daic(*command, "--undo", status=1).stderr


@pytest.mark.slow
def test_a_limit_of_five_hides_no_study_unnoticed(tmp_path):
    def crowd(start, times):
        return [
            instance(
                uid.BasicTextSRStorage,
                "SR",
                StudyInstanceUID=f"1.6.{start + n}",
                StudyDate=f"2020010{start // 100}",
                StudyTime=times(n),
                SeriesInstanceUID=f"1.7.{start + n}",
                PatientID=f"Q{n:02}",
            )
            for n in range(30)
        ]

    with orthanc(tmp_path / "o", LimitFindResults=5, LimitFindInstances=5, **OPEN) as (web, port):
        load(
            web,
            crowd(100, lambda n: f"{n % 24:02}{n:02}" + ("07.5" if n % 2 else ""))
            + crowd(200, lambda n: "10"),
        )
        assert len(records("migrate", rest(web), "--dry-run")) == 60
        for source in (f"dicomweb+{web.base_url}/dicom-web", f"ORTHANC@127.0.0.1:{port}"):
            command = ("migrate", source, "--dry-run", "--since")
            assert len(records(*command, "2020-01-01", "--until", "2020-01-01")) == 30
            doubted = not lists_past_its_limit(web)
            said = daic(*command, "2020-01-02", status=int(doubted)).stderr
            assert ("Cannot be sure" in said) == doubted and "30 done" in said and "Q0" not in said


def lists_past_its_limit(web):
    """Orthanc 1.12.7 gives every study in the end. 1.10 pages a list that it has cut short."""
    return web.get("/system").json().get("Capabilities", {}).get("HasExtendedFind", False)


@pytest.mark.parametrize("limit", [0, 5])
@pytest.mark.slow
def test_studies_that_no_query_tells_apart_are_doubted_only_under_a_limit(tmp_path, limit):
    limits = {"LimitFindResults": limit, "LimitFindInstances": limit}
    with orthanc(tmp_path / "o", **limits, **OPEN) as (web, _):
        load(
            web,
            [
                instance(uid.BasicTextSRStorage, "SR", StudyInstanceUID=f"1.6.{n // 2}")
                for n in range(20)
            ],
        )
        status = int(limit > 0 and not lists_past_its_limit(web))
        said = daic("migrate", f"{web.base_url}/dicom-web", "--dry-run", status=status).stderr
        assert ("Cannot be sure" if status else "10 done") in said


@pytest.mark.slow
def test_copying_to_servers_with_a_login_and_tls_doubles_nothing(tmp_path):
    sources, port = study(1), free_port()
    crt, key = peers.certificate(tmp_path, "o")
    locked = {"AuthenticationEnabled": True, "RegisteredUsers": {"me": "s3cret"}}
    with (
        orthanc(tmp_path / "a", **OPEN) as (web, own),
        orthanc(tmp_path / "b", **locked, **OPEN) as (other, _),
        peers.behind_tls(other.base_url.port, crt, key) as secure,
        pacs(port) as got,
    ):
        load(web, sources)
        url, login = (
            f"https://127.0.0.1:{secure}",
            {"DAIC_DESTINATION_CREDENTIALS": "me:s3cret"},
        )
        command = ("migrate", rest(web), "--to", f"{url}/dicom-web", "--state", tmp_path / "s")
        assert "certificate" in daic(*command, env=login, status=1).stderr
        assert "credentials" in daic(*command, "--ca", crt, status=1).stderr
        said = daic(*command, "--ca", crt, "--json", "--report", tmp_path / "r.html", env=login)
        other.auth = ("me", "s3cret")
        copied = held_by(other)
        written = (
            said.stdout
            + said.stderr
            + (tmp_path / "r.html").read_text()
            + str(tree(tmp_path / "s"))
        )
        assert not any(secret in written for secret in ("s3cret", NAME, PATIENT_ID))
        daic("migrate", rest(web), "--to", f"PACS@127.0.0.1:{port}", "--state", tmp_path / "t")
        assert by_uid(got) == copied and positions(copied) == positions(by_uid(sources))
        daic("migrate", rest(web), "--to", f"ORTHANC@127.0.0.1:{own}", "--state", tmp_path / "u")
        assert held_by(web) == by_uid(sources)


@pytest.mark.slow
def test_choosing_waiting_hours_and_the_estimate(tmp_path):
    with orthanc(tmp_path / "o", StableAge=3600) as (web, _):
        load(web, [e for n in range(6) for e in study(n, 1 + n % 3, StudyDate=f"201{n}0101")])
        load(web, [image(head(), StudyInstanceUID="1.8", Modality="US")])
        (tmp_path / "list.csv").write_text('\ufeffStudy UID\r\n"1.5.1"\r\n\r\n1.8,\r\n')

        def chosen(*flags):
            return {
                each["study_uid"] for each in records("migrate", rest(web), "--dry-run", *flags)
            }

        assert chosen("--since", "2014-01-01", "--modality", "ct") == {"1.5.4", "1.5.5"}
        assert chosen("--studies", tmp_path / "list.csv") == {"1.5.1", "1.8"}
        assert chosen("--older-than", (date.today() - date(2010, 6, 1)).days) == {"1.5.0"}
        later = (datetime.now().hour + 3) % 23
        assert chosen("--hours", f"{later}-{later + 1}") == set()
        flags = ("--replace", "--state", tmp_path / "s", "--wait", 0)
        assert "7 still changing" in daic("migrate", rest(web), *flags).stderr
        whole = sum(
            e["bytes_in"] - e["bytes_out"] for e in records("migrate", rest(web), "--dry-run")
        )
        found = records(
            "migrate", rest(web), "--dry-run", "--sample", 5, "--report", tmp_path / "r.html"
        )
    rows = {e["estimate"]["modality"]: e["estimate"] for e in found if "estimate" in e}
    assert [(name, row["studies"], row["sampled"]) for name, row in rows.items()] == [
        ("CT", 6, 4),
        ("US", 1, 1),
        ("all", 7, 5),
    ]
    assert rows["all"]["saving"]["low"] < whole < rows["all"]["saving"]["high"]
    assert "Signature" in (tmp_path / "r.html").read_text()


def test_the_interval_covers_the_total_about_95_times_in_100():
    chance = np.random.default_rng(0)
    strata = [chance.gamma(4, scale, size) for scale, size in ((50, 2000), (5, 300))]
    truth = sum(map(sum, strata))
    found = [
        total([(len(e), chance.choice(e, 25, replace=False)) for e in strata]) for _ in range(600)
    ]
    assert 0.92 < np.mean([each.low < truth < each.high for each in found]) < 0.975


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("PACS@127.0.0.1:104 --replace --state s", "DIMSE has no way"),
        ("dicomweb+http://127.0.0.1:9/x --replace --state s", "DICOMweb has no way"),
        ("orthanc+http://127.0.0.1:9 --replace", "--state"),
        ("orthanc+http://127.0.0.1:9 --state s", "--to"),
        ("orthanc+http://127.0.0.1:9 --to orthanc+http://127.0.0.1:9 --state s", "source itself"),
        ("orthanc+http://me:pw@127.0.0.1:9 --dry-run", "credentials"),
        ("orthanc+http://127.0.0.1:9 --dry-run --since 1/2/2020", "YYYY-MM-DD"),
        ("orthanc+http://127.0.0.1:9 --dry-run --study Smith", "digits and dots"),
        ("orthanc+http://127.0.0.1:9 --dry-run --modality=", "--modality is empty"),
        ("exports --dry-run", "daic compress"),
        ("--undo --state s", "holds no migration"),
    ],
)
def test_mistakes_are_named_before_anything_is_touched(tmp_path, line, words):
    said = daic("migrate", *line.split(), status=2, cwd=tmp_path).stderr
    assert words in said and "pw@" not in said and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_later_time_point_takes_the_lossy_ones_back(tmp_path):
    sources = [each for number in (1, 2, 3) for each in scan(number)]
    with orthanc(tmp_path / "o") as (web, _):
        flags = (rest(web), "--replace", "--policy", "archive", "--state", tmp_path / "state")
        load(web, sources[:2])
        assert [each["action"] for each in records("migrate", *flags)] == ["lossy"] * 2
        load(web, sources[2:])
        assert {each["reason_code"] for each in records("migrate", *flags)} == {"kind_time_series"}
        assert sorted(held_by(web)) == uids(sources)
