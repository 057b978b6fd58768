"""Scripted readers, and figures that RJafroc gives. No person read anything for these tests."""

import numpy as np
import pytest
from scipy import stats

from daic.evidence.reader_study import mrmc, planning, wafroc
from daic.evidence.reader_study.detection import Spot, analyse
from daic.evidence.reader_study.wafroc import Ratings


def test_areas_and_the_jackknife_match_rjafroc():
    """The first treatment of its example `frocCr`: three clear cases and five with lesions."""
    false = [[2.17, 2.22, 1.9], [2.21, 3.1, 2.07], [2.14, 1.98, 1.95]]
    lesions = [
        [5.28, 4.65, 3.01, 5.98, 0, 0, 5, 5.25, 4.26],
        [5.14, 0, 3.31, 4.92, 5.11, 4.63, 4.95, 0, 5.3],
        [4.66, 0, 4.03, 5.22, 0, 0, 4.94, 0, 5.27],
    ]
    weights = np.array([0.3, 0.7, 1, 1 / 3, 1 / 3, 1 / 3, 0.1, 0.9, 1])
    cases = np.arange(3), np.arange(3, 8).repeat([2, 1, 3, 2, 1])
    areas = wafroc.jackknife(Ratings(np.array(false), np.array(lesions)), weights, *cases)
    assert areas[:, 0] == pytest.approx([0.866667, 0.68, 0.546667], abs=1e-6)
    assert areas[1, 1:] == pytest.approx([0.68, 0.68, 0.68, 0.775, 0.6, 0.6, 0.825, 0.6])
    found = wafroc.covariance(areas)
    assert np.diag(found).mean() == pytest.approx(0.033914, abs=1e-6)
    assert found[np.triu_indices(3, 1)].mean() == pytest.approx(0.009179, abs=1e-6)


def test_the_interval_matches_rjafroc():
    """Its `dataset01`: five readers' areas for two treatments, and Cov2 less Cov3."""
    first = np.array([0.76027037, 0.84061915, 0.81715239, 0.81530899, 0.8278324])
    second = np.array([0.64258544, 0.70499766, 0.7518434, 0.77244265, 0.68369616])
    found = mrmc.interval(first - second, np.full((5, 5), 2 * (0.000572 - 0.000275)), 184)
    expected = (0.101124, 0.036186, 0.166061)
    assert (found.value, found.low, found.high) == pytest.approx(expected, abs=1e-4)


def simulate(rng, readers, patients, slices, loss=0.0, by_patient=0.008):
    """Roe and Metz's model, with one or two lesions a case, and terms that a patient's cases share.

    `by_patient` is the variance of what compression does to all of one patient's lesions.
    Gives what `compare` takes, and the true difference.
    """
    patient, counts = np.arange(patients).repeat(slices), np.resize([0, 1, 0, 2], patients * slices)

    def normal(variance, *shape):
        return rng.normal(0, variance**0.5, shape)

    def noise(owners):
        shared = normal(0.15, 1, 1, patients) + normal(by_patient, 2, 1, patients)
        n = len(owners)
        own = normal(0.25, 1, 1, n) + normal(0.032, 2, 1, n) + normal(0.2, 1, readers, n)
        return shared[..., owners] + own + normal(0.36, 2, readers, n)

    means = np.array([1.2, 1.2 - loss])
    skill = means[:, None, None] + normal(0.03, 1, readers, 1) + normal(0.003, 2, readers, 1)
    false, lesions = noise(patient[counts == 0]), skill + noise(patient.repeat(counts))
    before, after = stats.norm.cdf(means / np.sqrt(2 * (0.992 + by_patient) + 0.033))
    return (*map(Ratings, false, lesions), counts, patient), after - before


@pytest.mark.slow
def test_the_interval_covers_the_truth_where_a_patients_slices_are_alike():
    rng, covered = np.random.default_rng(0), []
    for _ in range(300):
        (*study, patient), true = simulate(rng, 5, 15, 8, loss=0.2, by_patient=0.1)
        found = (wafroc.compare(*study, each).difference for each in (patient, np.arange(120)))
        covered.append([each.low <= true <= each.high for each in found])
    by_patient, by_case = np.mean(covered, axis=0)
    assert by_patient == pytest.approx(0.95, abs=0.03) and by_case < 0.88


@pytest.mark.slow
def test_a_study_of_the_planned_size_has_about_the_planned_power():
    rng, cases = np.random.default_rng(1), planning.cases_needed(5, 0.05, 5)
    studies = (simulate(rng, 5, cases // 5, 5)[0] for _ in range(100))
    assert 0.75 <= np.mean([wafroc.compare(*e).difference.low > -0.05 for e in studies]) <= 0.95
    assert cases > planning.cases_needed(5, 0.05)
    assert planning.power(400, 8, 0.05, 100) == planning.power(400, 1, 0.05) == 0


def scripted(cases, compressed_x):
    """Three readers, who find most lesions in the originals, and mark a few clear cases."""
    rng, truth = np.random.default_rng(2), [[Spot(20, 20, 4)] * (n % 2) for n in range(cases)]

    def read(lesions):
        if rng.random() > (0.75 if lesions else 0.2):
            return [], []
        level = int(rng.integers(2, 5))
        again = level + int(rng.choice([-1, 0, 0, 0, 1]))
        return [Spot(20, 20, level)], [Spot(compressed_x, 20, again)]

    return truth, {name: list(map(read, truth)) for name in ("r1", "r2", "r3")}


@pytest.mark.parametrize("patients", [1, 2, 5, 30])
def test_marks_in_the_wrong_place_are_inferior_though_the_roc_area_stays(patients):
    found = analyse(*scripted(60, 80), 0.05, [n * patients // 60 for n in range(60)])
    assert (found.conclusion, found.verdict) == ("inferior", "worse")
    assert abs(found.difference.value) < 0.02 and found.compressed.sensitivity == 0
    for area, (x, y) in zip(np.mean(found.wafroc.readers, 0), found.wafroc.curves, strict=True):
        assert np.trapezoid(y, x) == pytest.approx(area, abs=0.01)


@pytest.mark.parametrize(
    ("patients", "expected"),
    [(4, ("inconclusive", "not settled", "cases")), (20, ("non-inferior", "no worse", "patients"))],
)
def test_non_inferiority_takes_enough_patients(patients, expected):
    found = analyse(*scripted(120, 21), 0.05, [n * patients // 120 for n in range(120)])
    assert found.wafroc.difference.low > -0.05
    assert (found.conclusion, found.verdict, found.wafroc.grouped_by) == expected
