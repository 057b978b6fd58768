import numpy as np
import pytest
from scipy import ndimage, stats

import daic
from daic.backends import Frame
from daic.evidence.lesions.analysis import analyse
from daic.evidence.lesions.insertion import Lesion, Size, insert
from daic.evidence.lesions.observers import (
    area_under_roc,
    channelised_hotelling,
    d_prime,
    templates,
)
from daic.evidence.lesions.trials import Coded, trial
from tests.support import oracle, tools
from tests.support.images import body_ct, ct, head, image, mr, real_slice, save, series, trunk

SIGMA, SITES = 10, 6000
DISCS = [(Lesion(2, sharp=True), 10), (Lesion(4, sharp=True), 4), (Lesion(7, sharp=True), 3)]


def in_white_noise(lesion, contrast, sites=SITES):
    """Each template's scores, without the lesion and with it."""
    noise = np.random.default_rng(0).normal(30, SIGMA, (2, sites, *lesion.profile.shape))
    noise[1] += contrast * lesion.profile
    return np.tensordot(noise, templates(lesion.distance, lesion.radius), 2)


def evenly(statistic, absent, present):
    return statistic(absent, present, np.full((1, len(absent)), 1 / len(absent)))[0]


@pytest.mark.parametrize(("lesion", "contrast"), DISCS)
def test_the_simple_observer_gives_the_known_answer_in_white_noise(lesion, contrast):
    ring = (lesion.distance >= lesion.radius + 1) & (lesion.distance <= lesion.radius + 4)
    known = contrast / (SIGMA * np.sqrt(1 / lesion.profile.sum() + 1 / ring.sum()))
    scores = in_white_noise(lesion, contrast)[..., 0]
    assert evenly(d_prime, *scores) == pytest.approx(known, rel=0.03)
    area = stats.norm.cdf(known / np.sqrt(2))
    assert evenly(area_under_roc, *scores) == pytest.approx(area, abs=0.006)


@pytest.mark.parametrize(("lesion", "contrast"), [*DISCS, (Lesion(2.6), 8)])
def test_the_hotelling_observer_nears_the_ideal_one_in_white_noise(lesion, contrast):
    ideal = np.linalg.norm(contrast * (lesion.profile - lesion.profile.mean())) / SIGMA
    scores = channelised_hotelling(*in_white_noise(lesion, contrast)[..., 1:])
    assert 0.9 < evenly(d_prime, *scores) / ideal < 1.03


def test_the_hotelling_observer_sees_nothing_where_there_is_nothing():
    scores = channelised_hotelling(*in_white_noise(Lesion(4), 0, 200)[..., 1:])
    assert abs(evenly(d_prime, *scores)) < 0.3


def test_a_lesion_has_its_size_in_millimetres_and_keeps_a_contrast_under_one_value():
    frame = Frame(np.zeros((400, 60), np.int16), 16, spacing=(0.25, 0.25))
    sites, lesion = np.array([[30 + 50 * n, 30] for n in range(7)]), Size(8).on(frame)
    added = insert(frame, lesion.profile, sites, np.full(7, 0.3), np.random.default_rng(0)).pixels
    assert added.sum() / 7 * 0.25**2 == pytest.approx(0.3 * np.pi * 4**2, rel=0.05)


def analysed(change):
    frames = [Frame(head(n, (256, 256)), 16, hounsfield=True) for n in range(2)]

    def compress(frame):
        return Coded(change(frame.rescale()), 1)

    return analyse([trial(frame, compress, "ct", 2, (0, n)) for n, frame in enumerate(frames)])


def test_known_changes_are_measured_as_what_they_are():
    shifted = analysed(lambda values: values + 2)
    for each in shifted.lesions:
        assert (each.bias.value, each.contrast_kept.value) == pytest.approx((2, 1), rel=1e-4)
        assert each.observers["simple"].d_prime_kept.value == pytest.approx(1, rel=1e-4)
    assert (shifted.regions[0].mean_change, shifted.blood_rms) == pytest.approx((2, 2), rel=1e-4)
    halved = analysed(lambda values: values / 2)
    assert halved.lesions[0].contrast_kept.value == pytest.approx(0.5)
    assert halved.regions[0].deviation_compressed == pytest.approx(
        halved.regions[0].deviation_original / 2
    )
    assert analysed(lambda values: ndimage.median_filter(values, 15)).kept()["3 mm"] < 0.5


def test_validate_is_seeded_and_reports(tmp_path):
    series(tmp_path / "in", 3, shape=(256, 256))
    command = ("validate", tmp_path / "in", "--rounds", 2, "--codec", "htj2k", "--sharp")
    (found,) = tools.records(*command, "-j", 2, "--report", tmp_path / "report.html")
    assert [found] == tools.records(*command, "-j", 1)
    assert found["lossy_slices"] == 3 and {e["radius"] for e in found["lesions"]} == {2, 4, 7}
    kept = found["lesions"][0]["observers"]["simple"]["d_prime_kept"]
    assert 0.5 < kept["low"] < kept["value"] < kept["high"] < 1.2
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 2
    assert "1.000 (1.000 to 1.000)" in tools.daic(*command, "--policy", "lossless").stdout


@pytest.mark.slow
def test_validate_beyond_the_head_in_slices_slabs_and_reformats(tmp_path):
    for n in range(7):
        place = {"ImagePositionPatient": [0, 0, 2 * n], "PixelSpacing": [1, 1]}
        save(body_ct(trunk(n, (320, 320), 30), **place), tmp_path / f"in/ct/{n}.dcm")
        if n < 3:
            save(mr(n, PixelSpacing=[1, 1], SeriesInstanceUID="1.2.3.5"), tmp_path / f"in/mr/{n}")
    assert "--policy archive" in tools.daic("validate", tmp_path / "in", status=2).stderr
    flags = ("--policy", "archive", "--codec", "htj2k", "--report", tmp_path / "page.html")
    (found,) = tools.records("validate", tmp_path / "in", *flags)
    assert found["lossy_slices"] == 10 and found["model"] is None and found["predicted"] >= 0.97
    both = [each for each in found["lesions"] if each["polarity"] == "both"]
    seen = {each["tissue"] if each["view"] == "slice" else each["view"] for each in both}
    assert seen >= {"lung", "soft tissue", "high signal", "slab", "reformat"}
    both = [each for each in both if each["enough_sites"]]
    assert min(o["d_prime_kept"]["high"] for e in both for o in e["observers"].values()) > 0.97
    lung = found["lung_under_950"]
    assert 0 < lung["original"] == pytest.approx(lung["compressed"], abs=0.005)


def test_validate_says_why_it_cannot(tmp_path):
    save(image(head()), tmp_path / "other/a.dcm")
    save(ct(BodyPartExamined=None), tmp_path / "unnamed/a.dcm")
    assert "modality" in tools.daic("validate", tmp_path / "other", status=2).stderr
    assert "--assume-body-part" in tools.daic("validate", tmp_path / "unnamed", status=2).stderr


@pytest.mark.parametrize("scanner", ["ge", "toshiba-soft"])
def test_tissue_aware_coding_and_the_cautious_preset_on_real_scans(data, scanner):
    def validate(*flags):
        command = (
            "validate",
            data / "head-ct" / scanner,
            "--codec",
            "htj2k",
            "--rounds",
            2,
            "--sharp",
        )
        (found,) = tools.records(*command, *flags)
        both = [each for each in found["lesions"] if each["polarity"] == "both"]
        both = [each for each in both if each["tissue"] == "soft tissue"]
        return found, np.array([e["observers"]["simple"]["d_prime_kept"]["value"] for e in both])

    (aware, aware_kept), (plain, plain_kept) = validate(), validate("--no-tissue-aware")
    assert aware["ratio"] >= plain["ratio"] / 0.95
    assert (aware_kept >= np.maximum(plain_kept, 0.9)).all()
    assert aware["dense_tissue_rms"] <= 1.1 * plain["dense_tissue_rms"]
    cautious, cautious_kept = validate("--policy", "cautious")
    assert (cautious_kept >= 0.97).all() and cautious["ratio"] > 8


@pytest.mark.slow
def test_maximum_effort_is_seeded_and_never_worse():
    values, policy = real_slice()[128:384, 64:320], daic.Policy(effort="max")
    normal, first, second = daic.optimise(values), *(daic.optimise(values, policy) for _ in "12")
    assert first.data == second.data and len(first.data) <= len(normal.data)
    assert {probe.codec for probe in first.probes} == {"jpeg2000", "jpeg"}
    assert len(first.probes) > 5 * len(normal.probes)
    assert oracle.broken_rules(values, first.best.decoded.rescale(), first.best.codec) == []


@pytest.mark.slow
def test_tune_writes_a_policy_that_is_no_worse_and_changes_no_guard(tmp_path):
    series(tmp_path / "in", 6, shape=(200, 200))
    flags = ("--codec", "htj2k", "--trials", 4, "--assume-body-part", "head")
    done = tools.daic("tune", tmp_path / "in", "-o", tmp_path / "site.toml", *flags)
    assert "held-back slices" in done.stdout and "d′ kept" in done.stdout
    assert "delete assume_body_part" in done.stderr
    tuned, usual = daic.Policy.load(tmp_path / "site.toml"), daic.Policy(codec="htj2k")
    assert tuned.guards == usual.guards and tuned.codec == usual.codec
    sizes = [
        sum(len(daic.optimise(head(n, (200, 200)), policy).data) for n in range(6))
        for policy in (tuned, usual)
    ]
    assert sizes[0] <= sizes[1]
    too_few = tools.daic("tune", tmp_path / "in/00.dcm", "-o", tmp_path / "x.toml", status=2)
    assert "4 slices" in too_few.stderr


@pytest.mark.parametrize("name", ["body/abdomen-ct", "body/liver-mr"])
def test_real_lesions_keep_what_the_noise_judge_predicts(data, name, tmp_path):
    (tmp_path / "free.toml").write_text('beyond_model = "noise"\ncodec = "htj2k"')
    (found,) = tools.records(
        "validate", data / name, "--policy", tmp_path / "free.toml", "--slices", 16
    )
    both = [each for each in found["lesions"] if each["polarity"] == "both" and each["sites"] > 400]
    kept = [
        observer["d_prime_kept"]["value"]
        for each in both
        for observer in each["observers"].values()
    ]
    assert len(kept) >= 6 and min(kept) >= 0.97
