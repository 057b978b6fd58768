import numpy as np
import pytest
from scipy import ndimage

from daic.backends import Frame
from daic.evidence.lesions.analysis import analyse
from daic.evidence.lesions.blur import LEAST, estimate_blur
from daic.evidence.lesions.insertion import Size
from daic.evidence.lesions.shapes import SHAPES
from daic.evidence.lesions.trials import Coded, trial
from tests.support import tools
from tests.support.images import ct, head, save


def blur_of(sigma):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 20, (200, 200)), sigma)
    return estimate_blur(noise, np.ones(noise.shape, bool))


def test_the_blur_follows_the_kernel_and_errs_on_the_sharp_side():
    assert blur_of(0) == LEAST
    for sigma in (0.8, 1.0, 1.2):
        assert 0.65 * sigma < blur_of(sigma) < sigma
    assert estimate_blur(np.zeros((40, 40)), np.ones((40, 40), bool)) == LEAST


def analysed(change, pixels, rounds):
    def compress(frame):
        return Coded(change(frame.rescale()), 1)

    frame = Frame(pixels, 16, hounsfield=True)
    return analyse([trial(frame, compress, "ct", rounds, (0, 0), [Size(8)], SHAPES)])


@pytest.mark.parametrize(
    ("smear", "along", "across"),
    [
        (np.ones((1, 5)), "level line", "upright line"),
        (np.eye(5), "falling diagonal", "rising diagonal"),
    ],
)
def test_a_smear_harms_the_line_that_crosses_it_and_spares_the_one_along_it(smear, along, across):
    result = analysed(lambda v: ndimage.convolve(v, smear / 5), head(0, (256, 256)), 8)
    kept = {each.shape: each.d_prime_kept["simple"] for each in result.shapes}
    assert kept[across].high < 0.8 < 0.9 < kept[along].value
    assert kept["disc"].value == pytest.approx(result.kept()["8 mm"])


@pytest.mark.slow
def test_every_tissue_is_reported_however_few_its_sites(tmp_path):
    pixels = head(0, (256, 256))
    # A strip of fat that is too narrow for any lesion.
    pixels[120:134, 90:160] -= 130
    save(ct(pixels), tmp_path / "in/a.dcm")
    command = ("validate", tmp_path / "in", "--policy", "lossless", "-j", 1)
    (found,) = tools.records(*command, "--report", tmp_path / "page.html")
    fat = [each for each in found["unmeasured"] if each["tissue"] == "fat"]
    assert len(fat) == 3 + len(SHAPES) and not any(each["enough_sites"] for each in fat)
    assert {each["shape"] for each in found["lesions"]} == {"disc"}
    assert {each["shape"] for each in found["fine_lesions"]} == {each.name for each in SHAPES}
    assert all(each["enough_sites"] == (each["sites"] >= 100) for each in found["fine_lesions"])
    for each in found["shapes"]:
        assert list(each["d_prime_kept"]["simple"].values()) == pytest.approx([1, 1, 1])
    for text in ((tmp_path / "page.html").read_text(), tools.daic(*command).stdout):
        assert "CT, fat" in text and "rising diagonal" in text and "too few for a good" in text


def test_a_tissue_with_no_room_for_a_lesion_is_listed():
    pixels = head(0, (256, 256))
    pixels[120:134, 90:160] -= 130
    rows = analysed(lambda values: values, pixels, 1).by_tissue
    assert [each.sites for each in rows if each.tissue == "fat"] == [0] * (1 + len(SHAPES))
