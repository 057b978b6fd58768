"""Which images the noise judge takes, and what is said of them."""

import numpy as np
import pytest
from pydicom import uid

import daic
from tests.support import tools
from tests.support.checks import decoded
from tests.support.images import body_ct, ct, head, mr, read, save, through, trunk

ARCHIVE = daic.Policy.load("archive")
DX = {"SOPClassUID": uid.DigitalXRayImageStorageForPresentation, "Modality": "DX"}
CORONAL = {"ImageOrientationPatient": [1, 0, 0, 0, 0, -1], "ImageType": ["DERIVED", "SECONDARY"]}

TAKEN = {
    "chest CT": (body_ct, 8),
    "no body part or Image Type": (lambda: body_ct(BodyPartExamined=None, ImageType=None), 8),
    "reformat": (lambda: body_ct(**CORONAL), 8),
    "reformat of the head": (lambda: ct(head(noise=25), **CORONAL), 5),
    "what may be a head": (lambda: ct(head(noise=25), BodyPartExamined=None), 5),
    "MR": (mr, 7),
    "radiograph": (lambda: mr(**DX, PhotometricInterpretation="MONOCHROME1"), 10),
}
LEFT = {
    "Processing": lambda: mr(**DX | {"SOPClassUID": uid.DigitalXRayImageStorageForProcessing}),
    "mammography": lambda: mr(**DX | {"Modality": "MG"}),
    "modality": lambda: mr(Modality="PT"),
    "localisers": lambda: body_ct(ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"]),
    "Secondary Capture": lambda: body_ct(SOPClassUID=uid.SecondaryCaptureImageStorage),
    "burnt": lambda: mr(BurnedInAnnotation="YES"),
    "children": lambda: mr(PatientAge="009Y", PatientBirthDate=None),
    "diffusion": lambda: mr(SeriesDescription="Ax DWI b1000"),
    "maps": lambda: mr(ImageType=["DERIVED", "PRIMARY", "ADC"]),
    "no noise": lambda: body_ct(trunk(noise=0)),
}


@pytest.mark.parametrize(("make", "cap"), TAKEN.values(), ids=TAKEN)
def test_what_it_takes_stays_under_its_cap_and_says_who_judged(make, cap):
    source = make()
    decision, output = through(source, ARCHIVE)
    result = read(output)
    assert (decision.action, decision.judge) == ("lossy", "noise")
    assert decision.model is decision.verdict is decision.posterior is None
    assert 0.35 * cap < decision.ratio * source.BitsStored / 16 <= cap
    assert decision.detectability >= 0.97 and (decision.dose_share is None) == (
        source.Modality == "MR"
    )
    said = result.DerivationDescription
    assert "own noise" in said and f"{decision.detectability:.3f}" in said
    assert ("less dose" in said) == (source.Modality != "MR")
    assert not any(
        word in f"{said} {decision.reason}".lower() for word in ("model", "network", "radiolog")
    )
    assert daic.assess(source, result, ARCHIVE).accepted
    assert np.abs(decoded(result).astype(int) - source.pixel_array).max() == decision.max_error


@pytest.mark.parametrize(("why", "make"), LEFT.items(), ids=LEFT)
def test_what_it_leaves(why, make):
    decision, _ = through(make(), ARCHIVE)
    assert decision.action == "lossless" and why in decision.explanation


@pytest.mark.parametrize("preset", ["default", "cautious", "german", "canadian", "lossless"])
def test_no_earlier_preset_turns_it_on(preset):
    assert {through(e, daic.Policy.load(preset))[0].action for e in (body_ct(), mr())} == {
        "lossless"
    }


def test_head_ct_stays_with_the_model():
    source = ct()
    (ours, output), (usual, expected) = through(source, ARCHIVE), through(source)
    assert (ours.judge, ours.model) == ("model", usual.model)
    assert read(output).PixelData == read(expected).PixelData


def test_a_rule_turns_it_on_and_a_saved_policy_means_the_same(tmp_path):
    rule = {"name": "MR", "match": {"modality": "MR"}, "beyond_model": "Noise"}
    policy = daic.Policy(rules=[rule])
    assert [through(each, policy)[0].action for each in (mr(), body_ct())] == ["lossy", "lossless"]
    for each in (policy, ARCHIVE, ARCHIVE.replace(guards={"max_error": 24})):
        (tmp_path / "saved.toml").write_text(each.to_toml())
        assert daic.Policy.load(tmp_path / "saved.toml").id == each.id
    assert ARCHIVE.id != ARCHIVE.replace(guards={"max_error": 24}).id


def test_the_commands_and_their_pages(tmp_path):
    save(body_ct(), tmp_path / "in/ct.dcm")
    save(mr(SeriesInstanceUID="1.2.3.5"), tmp_path / "in/mr.dcm")
    flags = ("--policy", "archive", "--report", page := tmp_path / "page.html")
    done = tools.daic("compress", tmp_path / "in", "-o", tmp_path / "out", *flags)
    assert "own noise" in done.stderr and "less dose" in page.read_text()
    assert "P(does" not in page.read_text() and "head-ct" not in page.read_text()
    found = tools.records("assess", tmp_path / "in", tmp_path / "out", *flags)
    assert [(each["accepted"], each["judge"], each["model"]) for each in found] == [
        (True, "noise", None)
    ] * 2
    assert "own noise" in page.read_text() and "network" not in page.read_text()
    assert (
        "--policy archive"
        in tools.daic("assess", tmp_path / "in", tmp_path / "out", status=1).stdout
    )


@pytest.mark.parametrize(
    ("name", "gain"),
    [
        *((f"body/{each}", 2.5) for each in ("abdomen-ct", "chest-ct-lung", "chest-ct-soft")),
        *(("other/chest-ct", 2.5), ("body/liver-mr", 2), ("other/brain-mr", 2)),
    ],
)
def test_real_series_shrink(data, name, gain):
    sources = sorted((data / name).iterdir())[::3]
    ours, exact = (
        sum(
            each.decision.pixel_bytes or len(each.dataset.PixelData)
            for each in daic.recompress_series(sources, policy)
        )
        for policy in (ARCHIVE, daic.Policy.load("lossless"))
    )
    assert exact / ours >= gain
