"""What an average over a region misses: one site, and signal that is lost."""

import numpy as np
import pytest
from scipy import ndimage

import daic
from daic.backends import Frame
from daic.evidence.lesions.insertion import Lesion, insert
from daic.evidence.lesions.trials import faint
from tests.support.images import body_ct, grain, save
from tests.support.tools import records

NOISE = 20


def halved(seed, radius):
    """White noise with a lesion of `validate`'s contrast, the same at half of it, and its place."""
    rng, lesion = np.random.default_rng(seed), Lesion(radius)
    frame = Frame(np.rint(grain(seed, (128, 128), NOISE, blur=0)).astype(np.int16), 16)
    site, contrast = rng.integers(32, 96, (1, 2)), rng.choice([-1, 1], 1) * faint(lesion) * NOISE
    pair = (
        insert(frame, lesion.profile, site, share * contrast, np.random.default_rng(seed)).pixels
        for share in (1, 0.5)
    )
    return *pair, site[0]


@pytest.mark.parametrize("radius", [1.5, 2, 3, 5, 8])
def test_a_halved_lesion_is_refused_with_its_place(radius):
    refused = 0
    for seed in range(20):
        before, after, site = halved(seed, radius)
        found = daic.assess(before, after, by_noise="ct")
        if "worst_site" in found.failed:
            refused += 1
            assert np.abs([found.noise.site_row, found.noise.site_column] - site).max() <= 20
    assert refused >= 19


def test_assess_names_the_place_of_a_halved_lesion(tmp_path):
    *pair, _ = halved(0, 3)
    paths = [save(body_ct(each), tmp_path / f"{n}.dcm") for n, each in enumerate(pair)]
    (record,) = records("assess", *paths, "--policy", "archive", status=1)
    place = f"row {record['noise']['site_row']}, column {record['noise']['site_column']}"
    assert record["detectability"] > 0.97 and record["failed"] == ["worst_site"]
    assert place in record["reason"]


@pytest.mark.parametrize(("lost", "accepted"), [(0.02, True), (0.1, False)])
def test_contrast_lost_everywhere_is_refused(lost, accepted):
    original = 500 + grain(0, (192, 192), NOISE, blur=0)
    faded = original - lost * (original - ndimage.gaussian_filter(original, 3))
    found = daic.assess(original, faded, by_noise="mr")
    assert found.noise.detectability > 0.97
    assert found.noise.slope == pytest.approx(1 - lost, abs=0.01)
    assert found.failed == (() if accepted else ("lost_signal",))


@pytest.mark.parametrize("preset", ["archive", "compact"])
@pytest.mark.parametrize("blur", [0, 0.8])
def test_diagonal_detail_keeps_its_contrast(preset, blur):
    y, x = np.indices((256, 256))
    noise = 500 + grain(0, y.shape, NOISE, blur=blur) * np.where(x < 64, 1, 1.8)
    lines = 3 * np.cos(0.7 * np.pi * (x + y))
    policy = daic.Policy.load(preset).replace(codec="htj2k")
    with_lines, without = (
        daic.optimise(np.rint(each).astype(np.int16), policy, by_noise="ct").best.decoded.rescale()
        for each in (noise + lines, noise)
    )
    assert ((with_lines - without) * lines).sum() / (lines**2).sum() > 0.7
