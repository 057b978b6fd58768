"""What users stored with 21815a8 opens whole, and today's code carries on from it.

These tests use only what is public: commands, routes and the documented columns of the ledger.
"""

import csv
import hashlib
import html
import json
import re

import pydicom
import pytest

from tests.released import stored, stored_v2
from tests.released.stored import as_far_as, digests
from tests.released.stored_v2 import Site, queue, timeless
from tests.support import checks, peers, tools

NODE, MIGRATIONS = stored_v2.expected("node"), stored_v2.expected("migration")
STUDIES, PIXELS, RESULTS = NODE["studies"], NODE["pixels"], NODE["results"]


@pytest.fixture
def folder(tmp_path):
    return stored_v2.unpack_node(tmp_path / "node")


def checksums(files):
    return {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}


def images_in(folder):
    return digests(map(pydicom.dcmread, folder.rglob("*.dcm")))


def got(peer):
    """Each image must have come once."""
    found = [each for each in peer.received if "PixelData" in each]
    assert len(found) == len(digests(found))
    return digests(found)


def test_compress_carries_on_from_a_journal(tmp_path):
    folder, old = stored_v2.unpack_batch(tmp_path / "batch"), stored_v2.expected("batch")
    source, output = folder / "input", folder / "output"
    before = tools.tree(output)
    found = tools.records("compress", source, "-o", output, "-j", 1)
    found = {each["output"].removeprefix(f"{output}/"): each for each in found}
    inputs, after = tools.tree(source), tools.tree(output)

    assert found.keys() == after.keys() == inputs.keys()
    assert {name for name, each in found.items() if each["resumed"]} == before.keys()
    assert as_far_as(found, old) == old
    assert as_far_as(after, before) == before
    # A late slice follows its series, and the image that the earlier key image names stays exact.
    for name, action in {"disc2/0.dcm": "lossy", "disc2/1.dcm": "lossless"}.items():
        assert found[name]["action"] == action
        checks.assert_faithful(inputs[name], after[name], action)


def test_packs_give_back_every_file(tmp_path):
    packs = stored_v2.unpack("packs", tmp_path / "packs") / "packs"
    found = tools.records("unpack", packs, "-o", tmp_path / "back", "-j", 1)
    assert [each["faults"] for each in found] == [[]] * len(list(packs.rglob("*.zip")))
    assert checksums(tools.tree(tmp_path / "back")) == stored_v2.expected("packs")


def test_an_archive_gives_its_status_and_its_queue(folder):
    (status,) = tools.records("status", "--archive", folder / "archive")
    assert as_far_as(timeless(status), NODE["status"]) == NODE["status"]
    assert status["oldest_queued_seconds"] == pytest.approx(stored_v2.AGE, abs=300)
    lines = tools.records("queue", "--config", folder / "node.toml")
    assert as_far_as(timeless(lines), NODE["queue"]) == NODE["queue"]


@pytest.mark.parametrize("name", ["kept", "packed"])
def test_an_archive_gives_its_originals(folder, name):
    archive, copies = folder / "archive", folder / "copies"
    tools.daic("restore", "--archive", archive, "--study", STUDIES[name], "-o", copies)
    assert images_in(copies) == PIXELS[name]


@pytest.mark.slow
def test_a_node_sends_what_it_owes_and_no_more(folder):
    archive, site = folder / "archive", Site(folder)
    files, stopped = tools.tree(archive), {"held": 2, "deferred": 2}
    stopped = {("long-term", STUDIES[name], name): count for name, count in stopped.items()}
    with site.running() as (node, _):
        # The scanner's request for commitment is answered once the originals are delivered.
        tools.wait_for(lambda: site.scanner.confirmed)
        tools.wait_for(lambda: queue(archive) == stopped)
        assert sorted(site.scanner.confirmed) == sorted(PIXELS["queued"])
        assert got(site.reading) == PIXELS["queued"]
        assert got(site.long_term) == RESULTS["queued"]
        assert set(site.long_term.asked) == {*RESULTS["queued"], *RESULTS["uncommitted"]}

        node.daic("queue", "retry", "--study", STUDIES["held"])
        del stopped["long-term", STUDIES["held"], "held"]
        tools.wait_for(lambda: queue(archive) == stopped)
        node.stop()
    assert got(site.reading) == PIXELS["queued"]
    assert got(site.long_term) == RESULTS["queued"] | RESULTS["held"]
    assert tools.tree(archive) == files


@pytest.mark.slow
def test_a_node_sends_a_deferred_series_once_it_has_come_of_age(folder):
    archive, site, policy = folder / "archive", Site(folder), folder / "site.toml"
    policy.write_text(policy.read_text().replace("30000", "90"))
    stored_v2.replace_text(archive / ".daic/ledger.sqlite", {"2102-": "2021-"})
    with site.running() as (node, _):
        tools.wait_for(lambda: {state for *_, state in queue(archive)} == {"held"})
        node.stop()
    rows = [row for row in node.rows() if row["source_uid"] in PIXELS["deferred"]]
    assert [json.loads(row["decision"])["action"] for row in rows] == ["lossy", "lossy"]
    results = images_in(archive / STUDIES["deferred"])
    assert results.keys() == {row["result_uid"] for row in rows}
    assert got(site.long_term) == RESULTS["queued"] | results
    node.daic("restore", "--study", STUDIES["deferred"], "-o", folder / "copies")
    assert images_in(folder / "copies") == PIXELS["deferred"]


@pytest.mark.slow
def test_a_node_restores_from_its_packs_and_withdraws_what_it_delivered(folder):
    archive, site = folder / "archive", Site(folder)
    tools.daic("restore", "--archive", archive, "--study", STUDIES["packed"])
    assert images_in(archive / STUDIES["packed"]) == PIXELS["packed"]
    with site.running() as (node, _):
        tools.wait_for(lambda: {state for *_, state in queue(archive)} == {"held", "deferred"})
        node.stop()
    assert got(site.long_term) == RESULTS["queued"] | PIXELS["packed"]
    (note,) = (each for each in site.long_term.received if each.Modality == "KO")
    named = {each.value for each in note.iterall() if each.keyword == "ReferencedSOPInstanceUID"}
    assert named == RESULTS["packed"].keys()


@pytest.mark.slow
def test_a_node_prunes_nothing_that_it_owes_or_has_committed_to(folder):
    archive, site, settings = folder / "archive", Site(folder), folder / "node.toml"
    settings.write_text("prune_days = 0\n" + settings.read_text())
    with site.running() as (node, _):
        # The last to be delivered are the last to be pruned.
        delivered = [archive / STUDIES[name] for name in ("queued", "uncommitted")]
        tools.wait_for(lambda: not any(each.exists() for each in delivered))
        node.stop()
    left = RESULTS["promised"] | RESULTS["held"] | RESULTS["deferred"]
    assert digests(map(pydicom.dcmread, node.files())) == left


@pytest.mark.slow
@pytest.mark.parametrize("name", MIGRATIONS)
def test_a_migration_carries_on_and_can_then_be_undone(name, tmp_path):
    old = MIGRATIONS[name]
    with stored_v2.migration(name, tmp_path / name) as (web, state):
        command = ("migrate", f"orthanc+{web.base_url}", "--replace", "--state", state, "-j", 1)
        before, found = stored_v2.files_in(web), tools.records(*command)
        assert digests(peers.held_by(web).values()) == old["results"]
        if name == "finished":
            assert (found, stored_v2.files_in(web)) == ([], before)
        else:
            assert {each["source_uid"] for each in found} == old["originals"].keys()
        tools.daic("migrate", "--undo", "--state", state, "-j", 1)
        assert checksums(stored_v2.files_in(web)) == old["originals"]


@pytest.mark.slow
@pytest.mark.parametrize("name", MIGRATIONS)
def test_a_migration_can_be_undone_at_once(name, tmp_path):
    with stored_v2.migration(name, tmp_path / name) as (web, state):
        tools.daic("migrate", "--undo", "--state", state, "-j", 1)
        assert checksums(stored_v2.files_in(web)) == MIGRATIONS[name]["originals"]


def test_a_detection_study_carries_on_to_the_same_answers_and_report(tmp_path):
    folder, old = stored_v2.unpack("trial", tmp_path / "trial"), stored_v2.expected("trial")
    study, link = folder / "study", f"/r/{old['token']}"
    with stored.stored_study(folder) as client:
        state = re.search("data-state='(.*?)'", client.get(link).text)[1]
        state = json.loads(html.unescape(state))
        assert (state["position"], state["answer"]) == (old["position"], old["saved"])
        values = client.get(f"{link}/values/{old['position']}/0").content
        assert hashlib.sha256(values).hexdigest() == old["values"]
        stored_v2.carry_out(client, old["token"], old["rest"])
        assert "Thank you" in client.get(link).text

    tools.daic("study", "export", study)
    rows = list(csv.DictReader((study / "answers.csv").read_text("utf-8-sig").splitlines()))
    answers = list(csv.DictReader(old["answers"]))
    assert as_far_as(rows, answers) == answers
    (report,) = tools.records("study", "report", study)
    figures = {key: old["report"][key] for key in ("verdict", "cases", "lesions", "margin")}
    assert as_far_as(report, figures) == figures
    assert (report["conclusion"], report["wafroc"]["grouped_by"]) == ("inconclusive", "cases")
    assert "treat the cases as independent" in report["cautions"][0]
    difference = old["report"]["difference"]
    assert as_far_as(report["difference"], difference) == pytest.approx(difference)
    assert report["ratio"] == pytest.approx(old["report"]["ratio"])
