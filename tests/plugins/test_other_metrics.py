import math
from itertools import product

import numpy as np
import pytest
from skimage import metrics as skimage

import daic
from daic import registry
from daic.backends import View
from daic.errors import ModelError
from daic.search.measuring import Measurer
from daic_plugins.metrics.vision import perceived_error
from tests.support import oracle
from tests.support.images import head

ALL = sorted(registry.installed(registry.METRICS))
FITTED = ("pqs", "omw")
DEGREES = 2 * math.degrees(math.atan(1 / 8))


def score(name, reference, test):
    reference, test = np.array(reference, np.uint8), np.array(test, np.uint8)
    return Measurer(View.of(reference), [name], daic.Model.load().scores)(test)[name]


def noisy(view, spread, seed=0):
    noise = np.random.default_rng(seed).normal(0, spread, view.shape)
    return np.clip(np.rint(view + noise), 0, 255).astype(np.uint8)


def flat(value, side=32):
    return np.full((side, side), value, np.uint8)


@pytest.fixture(scope="module")
def pair():
    view = oracle.view(head(), 40, 80)
    return view, noisy(view, 6)


def test_mse_psnr_and_ssim_match_scikit_image(pair):
    ssim = skimage.structural_similarity(
        *pair, gaussian_weights=True, sigma=1.5, use_sample_covariance=False, data_range=255
    )
    assert score("mse", *pair) == pytest.approx(skimage.mean_squared_error(*pair))
    assert score("psnr", *pair) == pytest.approx(skimage.peak_signal_noise_ratio(*pair))
    assert score("ssim", *pair) == pytest.approx(ssim)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("rmse", math.sqrt((4 + 0 + 16 + 1) / 4)),
        ("maximum_difference", 4),
        ("average_difference", 7 / 4),
        ("correlation_quality", (120 + 400 + 40 * 36) / 70),
        ("image_fidelity", 1 - 21 / 2100),
        ("chi_square", (4 / 10 + 16 / 40 + 1 / 1) / 4),
        ("omw_v1", 7 / 4),
        ("omw_v2", 40),
        ("omw_v6", 10 * (4 / 10 + 16 / 40 + 1 / 1) / 4),
    ],
)
def test_four_pixels_worked_out(name, expected):
    assert score(name, [[10, 20], [40, 0]], [[12, 20], [36, 1]]) == pytest.approx(expected)


def test_gmsd_of_a_step_that_is_halved():
    # At half size the step lies between columns 1 and 2 of 4, where Prewitt gives its height.
    reference, test = (np.tile([0] * 4 + [height] * 4, (8, 1)) for height in (40, 20))
    at_the_step = (2 * 40 * 20 + 170) / (40**2 + 20**2 + 170)
    assert score("gmsd", reference, test) == pytest.approx((1 - at_the_step) / 2)


def test_frequency_weights_on_one_cosine():
    # ±10 in the pattern + − − + is exactly the cosine of index 256 in 512 columns.
    reference, frequency = flat(100, 512), 256 / 2 / DEGREES
    test = reference + np.tile([10, -10, -10, 10], 128)
    nill = math.exp(-9 * abs(math.log10(frequency / 9)) ** 2.3)
    television = 1 / (1 + (frequency / 5.56) ** 2)
    assert score("nill_nmse", reference, test) == pytest.approx((nill * 10 / (0.05 * 100)) ** 2)
    assert score("pqs_f1", reference, test) == pytest.approx((television * 10 / 100) ** 2)
    assert score("omw_v5", reference, test) == pytest.approx(1000 * (television * 10 / 100) ** 2)


def test_pqs_factor_2_counts_only_errors_above_the_threshold():
    # The filter passes half of a constant error.
    error = 0.5 * 255 * ((110 / 255) ** (1 / 2.2) - (100 / 255) ** (1 / 2.2))
    assert score("pqs_f2", flat(100), flat(110)) == pytest.approx((error / 110) ** 2)
    assert score("pqs_f2", flat(100), flat(101)) == 0


def test_pqs_factors_3_to_5_against_loops():
    reference = np.tile([20] * 9 + [220] * 9, (18, 1)).astype(np.uint8)
    test = noisy(reference, 5)
    e = perceived_error(reference.astype(float), test.astype(float))

    across = np.mean([(e[y, x] - e[y, x + 1]) ** 2 for y in range(18) for x in (7, 15)])
    down = np.mean([(e[y, x] - e[y + 1, x]) ** 2 for x in range(18) for y in (7, 15)])
    assert score("pqs_f3", reference, test) == pytest.approx(math.hypot(across, down))

    padded, total = np.pad(e, 2, mode="symmetric"), 0
    lags = [(0, 1), (0, 2), *product((1, 2), range(-2, 3))]
    for y, x, (k, m) in product(range(18), range(18), lags):
        cells = [(i, j) for i, j in product(range(5), repeat=2) if i + k < 5 and 0 <= j + m < 5]
        pairs = [(padded[y + i, x + j], padded[y + i + k, x + j + m]) for i, j in cells]
        total += abs(np.cov(np.transpose(pairs))[0, 1]) ** 0.25
    assert score("pqs_f4", reference, test) == pytest.approx(total / 18**2)
    assert score("omw_v3", reference, test) == pytest.approx(total / 18**2)

    # Columns 8 and 9 are edges and are masked; columns 4 to 13 are near them.
    masking = np.zeros(18)
    masking[4:14], masking[8:10] = 2, 1 + math.exp(-0.04 * 100)
    assert score("pqs_f5", reference, test) == pytest.approx((abs(e) * masking).sum() / 36)
    assert score("omw_v4", reference, test) == pytest.approx((abs(e) * masking).sum() / 36)


def test_a_fitted_score_is_its_weighted_factors_and_needs_weights(pair):
    fitted = daic.Model.load().scores["omw"]
    expected = 5 + sum(weight * score(name, *pair) for name, weight in fitted.weights.items())
    assert score("omw", *pair) == pytest.approx(expected)
    with pytest.raises(ModelError, match="no weights for PQS"):
        Measurer(View.of(pair[0]), ["pqs"])


@pytest.fixture
def two_classes():
    """On the left one block of 16, and on the right four of 8."""
    reference = np.full((16, 32), 100, np.uint8)
    reference[:8, 16:] = 160
    return reference


def test_hosaki_plot(two_classes):
    test = two_classes.copy()
    test[:, :16] += 4
    test[:, 16:] += np.tile([3, 253], 8).astype(np.uint8)
    test[:, :16] += np.tile([1, 255], 8).astype(np.uint8)
    details = registry.metric("hosaki").details(View.of(two_classes), test)
    assert details == {"means": [0, 0, 0, 2, 2], "deviations": [0, 0, 3, 1]}
    areas = 2 * 2 * math.sin(math.radians(36)) / 2 + 3 * 1 * math.sin(math.radians(45)) / 2
    assert score("hosaki", two_classes, test) == pytest.approx(areas)


def test_eskicioglu_chart(two_classes):
    test = np.full_like(two_classes, 100)
    details = registry.metric("eskicioglu").details(View.of(two_classes), test)
    assert details["original"] == {
        "share": [0, 0, 0.5, 0.5],
        "range": [0, 0, 2 / 256, 1 / 256],
        "deviation": [0, 0, 0, 0],
        "blockiness": pytest.approx([0, 0, 0.6, math.sqrt(60**2 / 2) / 100]),
    }
    assert details["compressed"]["share"] == [0, 0, 0, 1]
    bars = 0.5 + 0.5 + 2 / 256 + 0.6 + math.sqrt(60**2 / 2) / 100
    assert score("eskicioglu", two_classes, test) == pytest.approx(bars / 16)


@pytest.mark.parametrize("name", sorted(set(ALL) - {*FITTED, "correlation_quality"}))
def test_each_knows_which_way_is_better(name, pair):
    metric, view = registry.metric(name), pair[0]
    faded = (view // 2 + 64).astype(np.uint8)
    scores = [score(name, view, test) for test in (view, noisy(view, 2), noisy(faded, 25))]
    assert scores == sorted(set(scores), reverse=metric.higher_is_better)
    assert metric.ideal is None or scores[0] == pytest.approx(metric.ideal)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (21, 17)])
def test_black_and_tiny_images_divide_by_no_zero(name, shape):
    assert math.isfinite(score(name, np.zeros(shape), np.ones(shape)))
