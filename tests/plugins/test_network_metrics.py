import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daic import registry
from daic.backends import View
from daic.evidence.pictures import read_picture
from daic.search.measuring import Measurer
from tests.support import oracle
from tests.support.images import head

NAMES = ("gmw_gdsim", "epm", "mssim")


def measure(reference, test):
    return Measurer(View.of(reference), NAMES)(test)


def test_they_agree_with_an_independent_implementation(data):
    with (data / "rated" / "metric-values.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 36
    for row in rows:
        original = "-".join(row["image"].split("-")[:2]) + "-original.png"
        found = measure(*(read_picture(data / "rated" / name) for name in (original, row["image"])))
        assert found == pytest.approx({name: float(row[name]) for name in NAMES}, abs=2e-4)


@given(st.integers(9, 70), st.integers(9, 70), st.integers(1, 60), st.integers(0, 999))
def test_the_kernels_equal_the_plain_formulas(rows, columns, error, seed):
    rng = np.random.default_rng(seed)
    reference = np.clip(rng.normal(128, 90, (rows, columns)), 0, 255).astype(np.uint8)
    reference[: rows // 3, : columns // 2] = 0
    test = np.clip(reference + rng.integers(-error, error + 1, reference.shape), 0, 255)
    test = test.astype(np.uint8)
    assert measure(reference, test) == pytest.approx(oracle.metrics(reference, test), abs=2e-5)


def test_an_identical_view_scores_exactly_one():
    view = oracle.view(head(), 40, 80)
    assert measure(view, view) == dict.fromkeys(NAMES, 1.0)


def test_the_background_is_not_pooled():
    view = oracle.view(head(), 40, 80)
    test = view.copy()
    test[:6, :6] = 200
    assert measure(view, test) == dict.fromkeys(NAMES, 1.0)


@pytest.mark.parametrize("name", NAMES)
def test_the_map_shows_where_the_loss_is(name):
    view = oracle.view(head(), 40, 80)
    test = view.copy()
    test[60:70, 60:70] = test[60:70, 60:70].T
    losses = registry.metric(name).map(View.of(view), test)
    assert losses[60:70, 60:70].mean() > 0.05
    losses[50:80, 50:80] = 0
    assert not losses.any()
