from itertools import product

import numpy as np
import pytest
from scipy import stats

from daic.evidence.evaluation.statistics import Share, anova, mcnemar, permutation, roc
from tests.support.ratings import scripted_rows, write_table
from tests.support.tools import ROOT, daic, records


def test_statistics_match_cases_worked_by_hand():
    assert mcnemar(5, 1) == pytest.approx(2 * (1 + 6) / 64)
    assert Share.among(np.zeros(12, bool)).high == pytest.approx(1 - 0.025 ** (1 / 12))
    differences = np.array([2, 1, -0.5, 0, 1.5])
    means = [np.mean(differences * signs) for signs in product((1, -1), repeat=5)]
    assert permutation(differences) == pytest.approx(np.mean(np.array(means) >= 0.8 - 1e-9))
    # Between the groups 13.5 on 1 degree of freedom, and within them 4 on 4.
    assert anova(np.arange(6.0), np.repeat([0, 1], 3))[0] == pytest.approx(13.5)
    positive, scores = np.array([0, 0, 1, 0, 1, 1, 1], bool), np.arange(7.0)
    curve = roc(positive, scores)
    assert (curve.auc, curve.ks, curve.threshold) == pytest.approx((11 / 12, 0.75, 4))
    assert curve.ks == stats.ks_2samp(scores[positive], scores[~positive]).statistic


def test_scripted_ratings(tmp_path):
    table = write_table(tmp_path / "r.csv", scripted_rows(tmp_path))
    (found,) = records("evaluate", table, "--metric", "mse", "--report", tmp_path / "r.html")
    (family,) = found["families"]
    names = [each["name"] for each in family["networks"]]
    assert names == ["patient left out", "slice left out", "image left out"]
    assert family["networks"][0]["confusion"] == (4 * np.eye(3)).tolist()
    assert family["networks"][0]["false_accepts"]["count"] == 0
    mse = family["metrics"][-1]
    assert mse["spearman"] < -0.9 and mse["roc"]["does_not_compromise"]["auc"] == 1
    assert mse["accuracy"]["value"] == 1
    worst = found["comparisons"][0]
    assert (worst["quality"], worst["mcnemar_p"], worst["permutation_p"]) == ("15", 1 / 8, 1 / 16)
    assert (tmp_path / "r.html").read_text().count("data:image/png") == 3
    assert "4 slices" in found["objections"]["jpeg"][0]


def test_too_little_to_go_on_gives_gaps_and_cautions(tmp_path):
    table = write_table(tmp_path / "r.csv", scripted_rows(tmp_path, slices=1)[:3])
    done = daic("evaluate", table, "--model", "bundled", "--report", tmp_path / "r.html")
    assert "No jpeg image is labelled compromises" in done.stdout and "nan" not in done.stdout
    (found,) = records("evaluate", table, "--report", tmp_path / "r.html")
    assert found["families"][0]["networks"] == []


@pytest.mark.parametrize("flags", [("--labels", "level_class"), ("--model", "bundled")])
def test_the_model_card_quotes_what_evaluate_prints(data, flags):
    card = " ".join((ROOT / "docs/model.md").read_text().replace("|", " ").split())
    lines = daic("evaluate", data / "rated/ratings.csv", *flags).stdout.splitlines()
    quoted = [e for e in lines if e.startswith(("  slice left", "  model as", "  reader_1"))]
    assert len(quoted) >= 3
    assert [line for line in quoted if " ".join(line.split()) not in card] == []
