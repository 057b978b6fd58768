import json

import imagecodecs
import numpy as np
import pydicom
import pytest
from PIL import Image
from scipy import ndimage

from daic import assess, optimise, recompress, registry
from daic.model.network import Model
from daic.search.views import apply_window
from tests.support.images import NAME, PATIENT_ID, changed, ct, head, image, save, series
from tests.support.tools import compress, daic, records, run


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("assess")
    series(root / "in", 3)
    return root / "in", root / "out", compress(root / "in", root / "out")


def test_it_confirms_what_compress_recorded(folders):
    originals, results, recorded = folders
    (found,) = records("assess", originals / "00.dcm", results / "00.dcm")
    assert found["accepted"] and found["windows"] == recorded["00.dcm"]["windows"]
    assert "Accepted" in daic("assess", originals / "00.dcm", results / "00.dcm").stdout


def test_every_metric_and_the_report(folders, tmp_path):
    pair, page = [each / "00.dcm" for each in folders[:2]], tmp_path / "report.html"
    (found,) = records("assess", *pair, "--metric", "all", "--report", page)
    for window in found["windows"].values():
        assert set(window["metrics"]) == set(registry.installed(registry.METRICS))
        assert set(window["details"]) == {"hosaki", "eskicioglu", "omw"}
    text = page.read_text()
    assert text.count("data:image/png") >= 2 * (3 + 3 + 3)
    assert "://" not in text and NAME not in text and PATIENT_ID not in text
    (some,) = records("assess", *pair, "--metric", "psnr", "ssim")
    assert set(some["windows"]["brain"]["metrics"]) == {"gmw_gdsim", "epm", "mssim", "psnr", "ssim"}


def test_folders_are_paired_by_reference_uid_or_position(folders, tmp_path):
    originals, results, _ = folders
    save(pydicom.dcmread(results / "00.dcm"), tmp_path / "x")
    save(pydicom.dcmread(originals / "01.dcm"), tmp_path / "y")
    ruined = ndimage.gaussian_filter(head(2), 2)
    save(ct(ruined, ImagePositionPatient=[0, 0, 2]), tmp_path / "z")
    save(ct(ImagePositionPatient=[0, 0, 99]), tmp_path / "zz")
    found = records("assess", originals, tmp_path, status=1)
    assert [(r["paired_by"], r["accepted"]) for r in found] == [
        ("source reference", True),
        ("UID", True),
        ("position", False),
        (None, False),
    ]
    assert "3 accepted" in daic("assess", originals, results).stderr


@pytest.mark.parametrize(("quality", "status"), [(99, 0), (15, 1)])
def test_it_audits_another_encoder(folders, tmp_path, quality, status):
    source = save(ct((head() + 1024).astype(np.uint16), 12, RescaleIntercept=-1024), tmp_path / "a")
    run("dcmcjpeg", "+ee", "+q", quality, source, tmp_path / "b")
    (found,) = records("assess", source, tmp_path / "b", status=status)
    assert found["network"] == "jpeg" and found["max_error"] > 0


@pytest.mark.parametrize(("quality", "status"), [(98, 0), (5, 1)])
def test_ordinary_images(tmp_path, quality, status):
    view = apply_window(head().astype(np.float32), Model.load().windows[0])
    Image.fromarray(view).save(tmp_path / "a.png")
    (tmp_path / "b.jpg").write_bytes(imagecodecs.jpeg8_encode(view, quality))
    (found,) = records("assess", tmp_path / "a.png", tmp_path / "b.jpg", status=status)
    assert found["network"] == "jpeg" and list(found["windows"]) == ["brain"]


def test_what_cannot_be_judged_is_explained(tmp_path):
    first, small = save(ct(), tmp_path / "a"), save(ct(head(shape=(90, 160))), tmp_path / "b")
    assert "160 × 160 against 90 × 160" in daic("assess", first, small, status=2).stderr
    assert "two folders" in daic("assess", first, tmp_path, status=2).stderr
    assert (
        "did you mean 'psnr'" in daic("assess", first, first, "--metric", "pnsr", status=2).stderr
    )
    mr = [save(changed(image(head(n)), Modality="MR"), tmp_path / f"{n}") for n in range(2)]
    (found,) = records("assess", *mr, "--metric", "psnr", status=1)
    assert "outside the model's scope" in found["reason"] and found["verdict"] is None
    assert found["windows"]["full range"]["metrics"]["psnr"] > 20


def test_results_print_short_and_name_nobody_and_assess_takes_more_metrics():
    result, search = recompress(source := ct()), optimise(head())
    for each in (result, result.decision, search, search.best):
        assert NAME not in repr(each) and len(repr(each)) < 3000
    found = assess(source, result.dataset, metrics=["psnr"])
    record = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert record["accepted"] and found.metrics["brain"]["psnr"] > 20
    assert record["windows"]["brain"]["metrics"]["psnr"] == pytest.approx(
        found.metrics["brain"]["psnr"]
    )
