"""What users stored with 29f4bce opens whole, and today's code carries on from it."""

import csv
import io
import json
import tomllib

import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom import uid

import daic
from tests.released import stored
from tests.released.stored import as_far_as, digests
from tests.support import checks, images, peers, tools

EXPECTED = json.loads((stored.V1 / "expected.json").read_text())
PIXELS = EXPECTED["archive"]["pixels"]


@pytest.fixture
def folder(tmp_path):
    return stored.unpack(tmp_path / "v1")


@pytest.fixture
def pacs():
    with stored.pacs() as found:
        yield found


def test_a_policy_keeps_its_values_and_compresses(folder):
    policy, old = daic.Policy.load(folder / "site.toml"), EXPECTED["policy"]
    values = tomllib.loads(policy.to_toml().replace(f"{folder}/", ""))
    assert as_far_as(values, old["values"]) == old["values"]
    assert policy.id == old["id"]

    source = pydicom.dcmread(folder / "input/disc1/0.dcm")
    result = daic.recompress(source, policy)
    assert (result.decision.action, result.decision.rule) == ("lossy", None)
    assert set(result.decision.windows) == {"brain", "subdural"}
    assert result.decision.windows["brain"]["metrics"]["psnr"] >= 35
    assert 0 < np.abs(checks.values(result.dataset) - checks.values(source)).max() <= 7

    thin = daic.recompress(images.changed(source, SliceThickness=1), policy).decision
    assert (thin.action, thin.rule) == ("lossless", "old and thin")
    assert thin.transfer_syntax == uid.JPEGLSLossless


def test_a_model_keeps_its_id_and_its_judgements(folder):
    model, old = daic.Model.load(folder / "model.json"), EXPECTED["model"]
    assert model.id == old["id"]
    document = json.loads((folder / "model.json").read_text())
    assert as_far_as(json.loads(model.to_json()), document) == document

    policy = daic.Policy(model=model, codec="jpeg")
    pixels = pydicom.dcmread(folder / "input/disc1/0.dcm").pixel_array
    for step, judged in old["judged"].items():
        found = daic.assess(pixels, pixels // int(step) * int(step), policy)
        assert {key: getattr(found, key) for key in judged} == pytest.approx(judged, abs=1e-3)


def test_compress_finishes_a_half_finished_run(folder):
    source, output = folder / "input", folder / "output"
    inputs, before = tools.tree(source), tools.tree(output)
    found = tools.records("compress", source, "-o", output, "-j", 1)
    found = {each["output"].removeprefix(f"{output}/"): each for each in found}
    after = tools.tree(output)

    assert found.keys() == after.keys() == inputs.keys()
    assert {name for name, each in found.items() if each["resumed"]} == before.keys()
    assert as_far_as(found, EXPECTED["batch"]) == EXPECTED["batch"]
    assert {name: after[name] for name in before} == before
    for name in after.keys() - before.keys():
        assert found[name]["action"] == "lossy"
        checks.assert_faithful(inputs[name], after[name], "lossy")
    assert tools.tree(source) == inputs


def test_settings_start_the_node_that_they_describe(folder, pacs):
    port, received = pacs
    small, large = (images.image(np.zeros((side, side), np.uint8)) for side in (16, 400))
    with stored.stored_node(folder, port) as (node, client):
        assert node.send(small, large, title="CT_ER") == [0, 0xA700]
        stranger = peers.associate(node.port, [peers.context_of(small)], title="STRANGER")
        assert stranger.is_rejected
        node.delivered()
        assert client.get("/health").json()["status"] == "ok"
        (status,) = tools.records("status", "--config", folder / "running.toml")
    assert status["running"]
    assert status["forward"] == f"PACS@127.0.0.1:{port}"
    assert status["policy"] == EXPECTED["policy"]["id"]
    assert small.SOPInstanceUID in {each.SOPInstanceUID for each in received}
    assert "SITE_NODE" in node.log.read_text()


def test_an_archive_gives_its_status_and_its_originals(folder):
    archive, old = folder / "archive", dict(EXPECTED["archive"]["status"])
    (status,) = tools.records("status", "--archive", archive)
    del old["oldest_queued_seconds"]
    assert as_far_as(status, old) == old
    assert status["oldest_queued_seconds"] == pytest.approx(3600, abs=900)

    tools.daic("restore", "--archive", archive, "--study", "2.25.4", "-o", folder / "copies")
    assert digests(map(pydicom.dcmread, (folder / "copies").rglob("*.dcm"))) == PIXELS["restored"]


def test_a_node_carries_on_from_its_archive(folder, pacs):
    (port, received), archive = pacs, folder / "archive"
    files, before = tools.tree(archive), peers.Node(archive, 0, None, None).rows()
    with stored.stored_node(folder, port) as (node, _):
        tools.wait_for(lambda: all(row["state"] != "waiting" for row in node.rows()), 60)
        node.delivered()
        rows, sent, settled = node.rows(), list(received), tools.tree(archive)
        tools.daic("restore", "--archive", archive, "--series", "2.25.3.1")
        node.delivered()
        node.stop()

    # What was settled is as it was, in the ledger and on disk.
    assert len(rows) == len(before) == 12
    for row, old in zip(rows, before, strict=True):
        assert old["state"] == "waiting" or as_far_as(row, old) == old
    assert as_far_as(settled, files) == files

    # The waiting are archived, and the image that the waiting key image names stays exact.
    by_uid = {row["source_uid"]: row for row in rows}
    assert [by_uid[each]["action"] for each in PIXELS["waiting"]] == ["lossy", "lossy"]
    protected = (archive / by_uid[each]["path"] for each in PIXELS["protected"])
    assert digests(map(pydicom.dcmread, protected)) == PIXELS["protected"]
    tools.daic("restore", "--archive", archive, "--study", "2.25.6", "-o", folder / "copies")
    assert digests(map(pydicom.dcmread, (folder / "copies").rglob("*.dcm"))) == PIXELS["waiting"]

    # The queued and the waiting are delivered once each, and nothing else is sent again.
    key_image = EXPECTED["archive"]["key_image"]
    due = [by_uid[each] for each in (*PIXELS["queued"], *PIXELS["waiting"], *PIXELS["protected"])]
    assert sorted(each.SOPInstanceUID for each in sent) == sorted(
        [key_image, *(row["result_uid"] for row in due)]
    )
    archived = digests(pydicom.dcmread(archive / row["path"]) for row in due)
    assert digests(each for each in sent if "PixelData" in each) == archived

    # The retained originals come back exact, to the archive and to the destination.
    restored = (archive / f"2.25.3/2.25.3.1/{each}.dcm" for each in PIXELS["retained"])
    assert digests(map(pydicom.dcmread, restored)) == PIXELS["retained"]
    assert digests(received[len(sent) :]) == PIXELS["retained"]


def test_a_study_serves_the_next_image_and_exports_every_rating(folder):
    study, old = folder / "study", EXPECTED["study"]
    link, position = f"/r/{old['tokens']['r1']}", old["position"]
    with stored.stored_study(folder) as client:
        page = client.get(link).text
        assert f"/image/{position}" in page
        assert "Image 4 of 8" in page and "Grey and white matter" in page
        shown = Image.open(io.BytesIO(client.get(f"{link}/image/{position}").content))
        assert _likest(shown, study) == study / old["image"]

        # One criterion of this image was answered before, so the other completes it.
        answer = {"position": position, "criterion": 1, "score": 2}
        assert client.post(f"{link}/answer", json=answer).status_code == 204
        assert client.post(f"{link}/next", json={"position": position}).status_code == 204
        assert "Image 5 of 8" in client.get(link).text
        assert "Start the warm-up" in client.get(f"/r/{old['tokens']['r2']}").text

    tools.daic("study", "export", study)
    with (study / "ratings.csv").open(encoding="utf-8-sig") as file:
        rows = [as_far_as(row, old["ratings"][0]) for row in csv.DictReader(file)]
    (begun,) = (row for row in old["ratings"] if row["image"] == old["image"])
    new = begun | {"criterion": "Grey and white matter", "score": "2"}
    assert sorted(rows, key=str) == sorted([*old["ratings"], new], key=str)


def _likest(shown, study):
    """The stored image that is closest to an enlarged one."""

    def distance(path):
        enlarged = Image.open(path).resize(shown.size, Image.Resampling.BICUBIC)
        return np.abs(np.asarray(enlarged, float) - np.asarray(shown, float)).mean()

    return min((study / "images").iterdir(), key=distance)
