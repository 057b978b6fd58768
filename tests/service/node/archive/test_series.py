"""Series stay whole in the node, and open as the same volumes afterwards."""

import json
import shutil
from collections import defaultdict

import pydicom
import pytest

from daic.reasons import ReasonCode
from tests.support import peers
from tests.support.images import air, ct, head, referrer, save
from tests.support.scope import scan
from tests.support.tools import compress, daic, wait_for
from tests.support.volumes import volumes

pytestmark = pytest.mark.slow


def test_late_slices_and_a_late_key_image(tmp_path):
    slices = [ct(head(0)), ct(air()), ct(head(1)), ct(head(2))]
    (tmp_path / "p.toml").write_text('[[rules]]\nname = "CT0"\nmatch.sender = "CT0"')
    with peers.node(tmp_path / "archive", "--policy", tmp_path / "p.toml") as node:
        for each in slices[:3]:
            node.send(each)
            rows = node.settled()
        assert [row["action"] for row in rows] == ["lossy"] * 3 and rows[1][
            "reason"
        ] == ReasonCode.EXACT_IN_LOSSY_SERIES.sentence
        node.send(ct(head(5), SOPInstanceUID=slices[0].SOPInstanceUID))
        assert node.settled()[-1]["path"].startswith("conflicts/") and len(node.files()) == 3
        node.send(referrer(slices[2]))
        wait_for(lambda: [row["state"] for row in node.rows()[:3]] == ["restored"] * 3)
        node.send(slices[3])
        node.settled()
    kept = {path.stem for path in node.files() if path.parent.name == "1.2.3.4"}
    assert kept == {each.SOPInstanceUID for each in slices}
    # Debian's dcm2niix leaves out slices in JPEG-LS, which is how the originals were kept.
    syntaxes = {
        pydicom.dcmread(e).file_meta.TransferSyntaxUID for e in node.files() if e.stem in kept
    }
    assert syntaxes == {pydicom.uid.JPEG2000Lossless}
    assert json.loads(daic("status", "--archive", node.archive, "--json").stdout)["rules"] == {
        "CT0": 0
    }


def test_a_late_image_that_needs_its_uid_takes_the_series_back(tmp_path):
    slices = [ct(head(0)), ct(head(1), LossyImageCompression="01")]
    with peers.node(tmp_path / "archive") as node:
        for each in slices:
            node.send(each)
            rows = node.settled()
    assert {path.stem for path in node.files()} == {each.SOPInstanceUID for each in slices}
    assert not any(row["flag"] for row in rows)


def by_series(paths):
    found = defaultdict(list)
    for path in sorted(paths):
        header = pydicom.dcmread(path, stop_before_pixels=True)
        if "ImagePositionPatient" in header:
            found[header.SeriesInstanceUID].append(path)
    return found


@pytest.mark.parametrize("key_images", [False, True])
def test_real_series_open_as_the_same_volumes(data, tmp_path, key_images):
    folders = [data / name for name in ("head-ct", "body", "other")]
    found = by_series(path for folder in folders for path in folder.rglob("*.dcm"))
    source, policy = tmp_path / "in", "default"
    source.mkdir()
    for number, paths in enumerate(found.values()):
        for path in paths:
            shutil.copy(path, source / f"{number}-{path.name}")
        if key_images:
            save(referrer(pydicom.dcmread(paths[len(paths) // 2])), source / f"{number}-key.dcm")
    records = compress(source, tmp_path / "out", "--policy", policy)
    assert any(record["action"] == "lossy" for record in records.values()) != key_images
    with peers.node(tmp_path / "archive", "--policy", policy, "--jobs", 2) as node:
        # The key images come last, so that they find lossy series and have them restored.
        keys = set(source.glob("*-key.dcm"))
        for paths in filter(None, (set(source.iterdir()) - keys, keys)):
            assert set(node.send(*map(pydicom.dcmread, sorted(paths)))) == {0}
            node.settled()
        wait_for(lambda: not node.query("SELECT 1 FROM objects WHERE wanted"))
        assert any(row["state"] == "restored" for row in node.rows()) == key_images
    results = by_series((tmp_path / "out").glob("*.dcm")), by_series(node.files())
    for series, paths in found.items():
        expected = volumes(paths, tmp_path)
        assert (
            expected[0] and [volumes(each[series], tmp_path) for each in results] == [expected] * 2
        )


def test_time_points_are_recognised_as_far_as_they_have_arrived(tmp_path):
    with peers.node(tmp_path / "archive", "--policy", "archive") as node:
        node.send(*scan(1), *scan(2), *scan(3), *scan(1, study="1.2.4"), *scan(2, study="1.2.4"))
        node.settled()
        node.send(*scan(3, study="1.2.4"))
        found = [row["reason"] for row in node.settled()]
    exact, lossy = ReasonCode.KIND_TIME_SERIES.sentence, ReasonCode.ACCEPTED_BY_NOISE.sentence
    assert found == [exact] * 3 + [lossy] * 2 + [exact]
