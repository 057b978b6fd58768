import numpy as np
import pytest
from scipy import ndimage, stats

import daic
from daic.backends import Frame
from daic.evidence.lesions.analysis import analyse
from daic.evidence.lesions.insertion import LESIONS, Lesion
from daic.evidence.lesions.observers import (
    area_under_roc,
    channelised_hotelling,
    d_prime,
    disc_minus_ring,
)
from daic.evidence.lesions.trials import trial
from tests.support import oracle, tools
from tests.support.images import ct, head, image, real_slice, save, series

SIGMA = 10


def in_white_noise(lesion):
    noise = np.random.default_rng(0).normal(30, SIGMA, (2, 6000, *lesion.disc.shape))
    return noise[0] + lesion.contrast * lesion.disc, noise[1]


@pytest.mark.parametrize("lesion", LESIONS)
def test_the_simple_observer_gives_the_known_answer_in_white_noise(lesion):
    ring = (lesion.distance >= lesion.radius + 1) & (lesion.distance <= lesion.radius + 4)
    known = lesion.contrast / (SIGMA * np.sqrt(1 / lesion.disc.sum() + 1 / ring.sum()))
    scores = [disc_minus_ring(each, lesion) for each in in_white_noise(lesion)]
    assert d_prime(*scores) == pytest.approx(known, rel=0.03)
    assert area_under_roc(*scores) == pytest.approx(stats.norm.cdf(known / np.sqrt(2)), abs=0.006)


@pytest.mark.parametrize("lesion", LESIONS)
def test_the_hotelling_observer_nears_the_ideal_one_in_white_noise(lesion):
    signal = lesion.contrast * (lesion.disc - lesion.disc.mean())
    ideal = np.sqrt((signal**2).sum()) / SIGMA
    assert 0.9 < d_prime(*channelised_hotelling(*in_white_noise(lesion), lesion)) / ideal < 1.03


def test_the_hotelling_observer_sees_nothing_where_there_is_nothing():
    lesion = Lesion(4, 0.0)
    present, absent = (each[:200] for each in in_white_noise(lesion))
    assert abs(d_prime(*channelised_hotelling(present, absent, lesion))) < 0.3


def analysed(compress):
    frames = [Frame(head(n, (256, 256)), 16, hounsfield=True) for n in range(2)]
    return analyse([trial(frame, compress, 2, (0, n)) for n, frame in enumerate(frames)])


def test_known_changes_are_measured_as_what_they_are():
    for each in analysed(lambda frame: (frame.rescale() + 2, 1)).lesions:
        assert (each.bias.value, each.contrast_kept.value) == pytest.approx((2, 1))
        assert each.observers["simple"].d_prime_kept.value == pytest.approx(1)
    for each in analysed(lambda frame: (frame.rescale() / 2, 1)).lesions:
        assert each.contrast_kept.value == pytest.approx(0.5)
    erased = analysed(lambda frame: (ndimage.median_filter(frame.rescale(), 11), 1))
    assert erased.kept()[2] < 0.3


def test_validate_is_seeded_and_reports(tmp_path):
    series(tmp_path / "in", 3, shape=(256, 256))
    command = ("validate", tmp_path / "in", "--rounds", 1, "--codec", "htj2k")
    (found,) = tools.records(*command, "-j", 2, "--report", tmp_path / "report.html")
    assert [found] == tools.records(*command, "-j", 1)
    assert found["lossy_slices"] == 3 and {e["radius"] for e in found["lesions"]} == {2, 4, 7}
    kept = found["lesions"][0]["observers"]["simple"]["d_prime_kept"]
    assert 0.5 < kept["low"] < kept["value"] < kept["high"] < 1.2
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 2
    assert "1.000 (1.000 to 1.000)" in tools.daic(*command, "--policy", "lossless").stdout


def test_validate_says_why_it_cannot(tmp_path):
    save(image(head()), tmp_path / "other/a.dcm")
    save(ct(BodyPartExamined=None), tmp_path / "unnamed/a.dcm")
    assert "modality" in tools.daic("validate", tmp_path / "other", status=2).stderr
    assert "--assume-body-part" in tools.daic("validate", tmp_path / "unnamed", status=2).stderr


@pytest.mark.parametrize("scanner", ["ge", "toshiba-soft"])
def test_tissue_aware_coding_and_the_cautious_preset_on_real_scans(data, scanner):
    def validate(*flags):
        command = ("validate", data / "head-ct" / scanner, "--codec", "htj2k", "--rounds", 2)
        (found,) = tools.records(*command, *flags)
        both = [each for each in found["lesions"] if each["polarity"] == "both"]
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
