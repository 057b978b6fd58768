"""Simulated readers, with a truth that is known. No person read anything."""

import numpy as np
import pytest
from scipy import special, stats
from sklearn.metrics import roc_auc_score

from daic.evidence.reader_study import mrmc, planning
from daic.evidence.reader_study.detection import Spot, analyse
from daic.evidence.reader_study.paired import paired_tests
from daic.evidence.reader_study.telling_apart import Choice, threshold


def simulate(rng, readers, cases, loss):
    """Roe and Metz's model. Gives the ratings, the truth, and the two true areas."""
    truth = np.arange(cases) % 2 == 0
    separations = np.array([1.2, 1.2 - loss])

    def normal(variance, *shape):
        return rng.normal(0, variance**0.5, shape)

    skill = separations[:, None, None] + normal(0.03, 1, readers, 1) + normal(0.003, 2, readers, 1)
    noise = (
        normal(0.4, 1, 1, cases)
        + normal(0.04, 2, 1, cases)
        + normal(0.2, 1, readers, cases)
        + normal(0.36, 2, readers, cases)
    )
    return skill * truth + noise, truth, stats.norm.cdf(separations / np.sqrt(2 + 0.033))


def as_marks(ratings, truth):
    lesion, confidences = Spot(20, 20, 4), np.digitize(ratings, [-0.5, 0.1, 0.6, 1.1, 1.7])

    def marks(version, reader, case):
        level = confidences[version, reader, case]
        return [Spot(21 if truth[case] else 80, 20, level)] if level else []

    cases = range(len(truth))
    readings = {
        f"r{r}": [(marks(0, r, n), marks(1, r, n)) for n in cases] for r in range(ratings.shape[1])
    }
    return [[lesion] * bool(each) for each in truth], readings, confidences


@pytest.mark.parametrize(("readers", "cases", "loss"), [(5, 100, 0), (3, 60, 0.4), (8, 40, 0.2)])
def test_the_intervals_cover_the_truth_about_95_times_in_100(readers, cases, loss):
    rng, covered = np.random.default_rng(17), []
    for _ in range(600):
        ratings, truth, areas = simulate(rng, readers, cases, loss)
        found = (
            (mrmc.difference(*ratings, truth), areas[1] - areas[0]),
            (mrmc.mean_area(ratings[0], truth), areas[0]),
        )
        covered.append([each.low <= true <= each.high for each, true in found])
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=0.03)


def test_a_harmless_codec_passes_and_a_harmful_one_fails():
    rng, cases = np.random.default_rng(1), planning.cases_needed(5, 0.05)

    def verdicts(loss):
        studies = (as_marks(*simulate(rng, 5, cases, loss)[:2])[:2] for _ in range(30))
        return [analyse(*each, 0.05).verdict for each in studies]

    assert verdicts(0).count("no worse") >= 21
    assert (harmful := verdicts(0.6)).count("worse") >= 28 and "no worse" not in harmful


def test_areas_match_scikit_learn_and_the_curves():
    ratings, truth, _ = simulate(np.random.default_rng(2), 3, 50, 0.3)
    lesions, readings, confidences = as_marks(ratings, truth)
    found = analyse(lesions, readings, 0.05)
    expected = [[roc_auc_score(truth, confidences[v, r]) for v in range(2)] for r in range(3)]
    assert np.array([each.areas for each in found.readers]) == pytest.approx(np.array(expected))
    pooled = roc_auc_score(np.tile(truth, 3), confidences[0].ravel())
    assert np.trapezoid(*found.original.roc[::-1]) == pytest.approx(pooled)
    called = confidences[0] >= 3
    assert found.original.sensitivity == pytest.approx(called[:, truth].mean())
    assert found.original.predictive_value == pytest.approx(called[:, truth].sum() / called.sum())
    assert found.original.froc[0][3] == pytest.approx(called[:, ~truth].sum() / called.size)


@pytest.mark.parametrize("skill", [0, 50])
def test_guessing_or_a_ceiling_settles_nothing(skill):
    truth = np.arange(400) % 2 == 0
    ratings = np.random.default_rng(3).normal(size=(1, 4, 400)).repeat(2, axis=0) + skill * (
        truth - 0.5
    )
    assert analyse(*as_marks(ratings, truth)[:2], 0.05).verdict == "not settled"


def test_the_paired_tests_agree_with_scipy():
    before, after = np.random.default_rng(4).normal([[0.7], [0.6]], 0.2, (2, 40))
    found = paired_tests(before, after, np.ones(40, int))
    assert found.permutation == found.welch == pytest.approx(found.t, abs=0.02)
    assert (
        found.unpaired_z
        == found.u
        == pytest.approx(2 * stats.norm.sf(abs(stats.ttest_ind(before, after).statistic)))
    )


def test_a_threshold_is_found_and_its_interval_covers_it():
    rng, ratios = np.random.default_rng(5), np.tile([5, 8, 12, 18, 28, 40], 16)

    def read(shares):
        return threshold(
            "r",
            [
                Choice(r, r, right, 0)
                for r, right in zip(ratios, rng.random(96) < shares, strict=True)
            ],
        )

    found = [read(0.5 + 0.49 * special.expit(np.log(ratios / 14) / 0.2)) for _ in range(100)]
    assert np.median([each.ratio or 99 for each in found]) == pytest.approx(14, rel=0.08)
    assert np.mean([(each.low or 0) <= 14 <= (each.high or 99) for each in found]) >= 0.9
    assert "did not tell" in read(0.5).summary and "already" in read(1).summary
