import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import pearsonr
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.naive_bayes import GaussianNB

import daic
from daic.errors import ModelError
from daic.evidence.training.fitting import fit_network
from daic.model.network import BUNDLED_FILE, VERDICTS
from tests.support import tools

MODEL = daic.Model.load()
NAMES = [each.name for each in MODEL.inputs]


def leaves(document, place=""):
    if not isinstance(document, dict | list):
        return {place: document}
    children = document.items() if isinstance(document, dict) else enumerate(document)
    return {k: v for key, child in children for k, v in leaves(child, f"{place}/{key}").items()}


def test_the_shipped_model_is_the_rebuilt_one(data, tmp_path):
    target = tmp_path / "head-ct.json"
    ratings = data / "rated" / "ratings.csv"
    tools.daic("train", ratings, "--labels", "level_class", "--credit", MODEL.credit, "-o", target)
    rebuilt, shipped = (leaves(json.loads(path.read_text())) for path in (target, BUNDLED_FILE))
    # Another processor may round a metric's last digit the other way.
    assert rebuilt == {
        place: pytest.approx(value, rel=5e-3) if isinstance(value, float) else value
        for place, value in shipped.items()
    }


def test_the_shipped_networks_follow_from_the_shipped_rows():
    for family, network in MODEL.networks.items():
        refitted = fit_network([row for row in MODEL.rows if row.network == family], MODEL.inputs)
        assert leaves(refitted.model_dump(mode="json")) == pytest.approx(
            leaves(network.model_dump(mode="json"))
        )


@pytest.mark.parametrize(
    ("codec", "gdsim", "mssim", "correct"),
    [("jpeg", 0.142080238, 0.041772563, 14), ("jpeg2000", 0.862259695, 0.491317922, 15)],
)
def test_the_thesis_is_reproduced_from_its_authors_values(codec, gdsim, mssim, correct, data):
    with (data / "rated" / "ratings.csv").open() as file:
        labels = {row["image"]: row["level_class"] for row in csv.DictReader(file)}
    with (data / "rated" / "metric-values.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if f"-{codec}-" in row["image"]]
    values = np.array([[float(row[f"authors_{name}"]) for name in NAMES] for row in rows])
    classes = np.array([VERDICTS.index(labels[row["image"]]) for row in rows])
    assert pearsonr(values[:, 0], classes)[0] == pytest.approx(gdsim, abs=1e-9)
    assert pearsonr(values[:, 2], classes)[0] == pytest.approx(mssim, abs=1e-9)
    predicted = cross_val_predict(GaussianNB(), values, classes, cv=LeaveOneOut())
    assert (predicted == classes).sum() == correct


@pytest.mark.parametrize("family", ["jpeg", "jpeg2000"])
def test_leaving_out_a_slice_classifies_16_of_18(family):
    rows, correct = [row for row in MODEL.rows if row.network == family], 0
    for row in rows:
        network = fit_network([other for other in rows if other.slice != row.slice], MODEL.inputs)
        posterior = network.posterior(row.window, MODEL.features(row.metrics))
        correct += max(posterior, key=posterior.get) == row.label
    assert len(rows) == 18
    assert correct >= 16


@pytest.mark.parametrize("family", ["jpeg", "jpeg2000"])
@pytest.mark.parametrize("window", ["brain", "bone"])
@given(st.data())
def test_no_metric_getting_worse_raises_the_posterior(family, window, data):
    rows = [row for row in MODEL.rows if (row.network, row.window) == (family, window)]
    near = data.draw(st.sampled_from(rows)).metrics
    better = {name: data.draw(st.just(near[name]) | st.floats(-1, 1)) for name in NAMES}
    name = data.draw(st.sampled_from(NAMES))
    worse = better | {name: better[name] - data.draw(st.floats(0, 0.01) | st.floats(0, 1))}
    before, after = (
        MODEL.networks[family].posterior(window, MODEL.features(each))["does_not_compromise"]
        for each in (better, worse)
    )
    assert after <= before + 1e-12


def test_judging_does_not_import_scikit_learn():
    script = (
        "import sys, daic; from tests.support.images import ct;"
        "assert daic.recompress(ct()).decision.action == 'lossy';"
        "assert not {'sklearn', 'matplotlib', 'optuna'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tools.ROOT).returncode == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "upgrade daic"),
        ('"daic-model"', '"other"', "not a daic model"),
        ('"variance": 0', '"variance": -0', "damaged"),
        ('"means": [\n', '"means": [99,\n', "damaged"),
        ("]\n}", "", "not a daic model"),
    ],
)
def test_a_bad_model_file_is_explained(old, new, message, tmp_path):
    (path := tmp_path / "model.json").write_text(BUNDLED_FILE.read_text().replace(old, new))
    with pytest.raises(ModelError, match=message):
        daic.Model.load(path)
