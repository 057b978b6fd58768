"""The judge that holds an error against the image's own noise."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import daic
from daic.search.noise import scales
from tests.support.images import grain, trunk

FAST = daic.Policy(codec="htj2k")
KINDS = st.sampled_from(["ct", "mr", "radiograph"])
SEEDS = st.integers(0, 1000)
few = settings(max_examples=15)


def stored(values, kind):
    """What an archive would hold."""
    best = daic.optimise(values, FAST, by_noise=kind).best
    return values if best is None else best.decoded.rescale()


def whole(values):
    return np.rint(values).astype(np.int16)


def band(values, sigma):
    return ndimage.gaussian_filter(values, sigma) - ndimage.gaussian_filter(values, 2 * sigma)


def test_white_noise_measures_as_itself_at_every_scale():
    noise = np.random.default_rng(0).normal(0, 10, (1024, 1000)).astype(np.float32)
    for (_, found), white in zip(scales.split(noise), scales.WHITE, strict=True):
        assert np.median(scales.robust_deviations(found, 32)) / white == pytest.approx(10, rel=0.04)


@pytest.mark.parametrize("added", [0.1, 0.4])
def test_added_noise_costs_at_least_what_detection_theory_says(added):
    original = 500 + grain(0, (256, 256), 20, blur=0)
    found = daic.assess(
        original, original + grain(1, (256, 256), 20 * added, blur=0), by_noise="ct"
    )
    assert found.noise.detectability < (1 + added**2) ** -0.5
    assert found.accepted == (added < 0.2) and found.judge == "noise" and found.verdict is None
    assert found.noise.dose_share == pytest.approx(1 - found.noise.detectability**2)


@few
@given(SEEDS, KINDS, st.sampled_from([0, 1.5]))
def test_a_drawing_loses_nothing(seed, kind, blur):
    rng, picture = np.random.default_rng(seed), Image.new("I", (128, 128), 200)
    for _ in range(rng.integers(1, 40)):
        box = np.sort(rng.integers(0, 128, (2, 2)), axis=0).ravel().tolist()
        ImageDraw.Draw(picture).ellipse(box, fill=int(rng.integers(0, 2000)))
    ramp = np.arange(128) * rng.uniform(0, 3)
    values = whole(ndimage.gaussian_filter(np.array(picture, float), blur) + ramp)
    np.testing.assert_array_equal(stored(values, kind), values)


@few
@given(SEEDS, KINDS, st.sampled_from([(2, 2), (50, 90)]), st.integers(10, 30), st.booleans())
def test_burnt_in_text_loses_nothing(seed, kind, place, size, smooth):
    picture = Image.new("L", (192, 192))
    pen = ImageDraw.Draw(picture)
    pen.fontmode = "L" if smooth else "1"
    pen.text(place, "LEFT 120 kV HEIGHT", 255, ImageFont.load_default(size))
    ink, values = np.array(picture) / 255, trunk(seed) + (0 if kind == "ct" else 1100)
    if smooth:  # Blended into noise, its rim has noise of its own. On a flat box it has none.
        values[place[1] - 2 : place[1] + size + 6] = values.min()
    values = whole(values * (1 - ink) + 3000 * ink)
    np.testing.assert_array_equal(stored(values, kind)[ink > 0], values[ink > 0])


@few
@given(SEEDS, KINDS, st.sampled_from([0, 0.5, 2, 6]), st.integers(40, 120), st.booleans())
def test_the_quiet_half_keeps_as_much_as_the_noisy_one(seed, kind, quiet, edge, darker):
    assume(quiet or kind != "radiograph" or not darker)  # That is what a collimator leaves.
    noise = grain(seed, (160, 160), 1)
    left = np.arange(160) < edge
    values = whole(np.where(left, (150 if darker else 600) + quiet * noise, 600 + 40 * noise))
    error = (stored(values, kind) - values).astype(float)
    inside = np.s_[:, : edge - 16]
    assert np.abs(error[inside]).max() <= 5 * quiet
    for sigma in (1, 2, 4):
        added, there = band(error, sigma)[inside].var(), band(quiet * noise, sigma)[inside].var()
        assert added <= (0.97**-2 - 1) * there


@pytest.mark.parametrize("codec", ["jpeg2000", "htj2k", "jpeg"])
def test_every_codec_saves_much_and_is_held_to_the_same_judge(codec):
    values = trunk()
    found = daic.optimise(values, daic.Policy(codec=codec), by_noise="ct")
    again = daic.assess(values, found.best.decoded.rescale(), by_noise="ct")
    assert found.ratio > 6 and again.accepted
    assert 0.97 <= again.noise.detectability == found.best.assessment.noise.detectability


def test_one_erased_lesion_and_one_bad_pixel_are_refused():
    healthy = trunk().astype(float)
    y, x = np.indices(healthy.shape)
    lesion = ndimage.gaussian_filter(12.0 * (np.hypot(y - 130, x - 96) < 5), 0.9)
    erased = daic.assess(healthy + lesion, healthy, by_noise="ct")
    assert "local_bias" in erased.failed
    assert abs(erased.noise.row - 130) < 30 and abs(erased.noise.column - 96) < 30
    assert (
        "max_error"
        in daic.assess(healthy, healthy + 150 * (y + 1j * x == 130 + 96j), by_noise="ct").failed
    )


def test_limits_in_values_hold_only_where_they_are_given():
    values = trunk(noise=40)
    free, held = (
        np.abs(daic.optimise(values, policy, by_noise="ct").best.decoded.rescale() - values).max()
        for policy in (FAST, FAST.replace(guards={"max_error": 10}))
    )
    assert held <= 9 and free > 24


def test_values_at_the_end_of_the_range_stay_inside_it():
    values = np.maximum(trunk() + 1000, 0).astype(np.int32) - (1 << 15)
    best = daic.optimise(values, FAST, by_noise="radiograph").best
    assert best.decoded.pixels.min() > -(1 << 15) and values.nbytes / 2 / len(best.data) > 5


@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (17, 33), (16, 16)])
def test_small_images_are_judged(shape):
    values = 300 + grain(0, shape, 10)
    assert daic.assess(values, values, by_noise="mr").accepted
    assert not daic.assess(values, values + 100, by_noise="mr").accepted
