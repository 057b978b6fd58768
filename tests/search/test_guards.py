"""The guards that pooled metrics cannot stand in for, and what other decoders make of results."""

import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import daic
from daic import registry
from daic.backends import Frame
from daic.search.optimiser import search
from tests.support.decoders import ffmpeg, is_valid
from tests.support.images import ct, head, read, real_slice, save, through
from tests.support.tools import records

WAVELETS = ("jpeg2000", "htj2k")


def assert_other_decoders_agree(data, frame, codec):
    assert np.abs(frame.rescale(ffmpeg(data, frame)) - frame.rescale()).max() <= 24
    assert is_valid(data, codec)


def with_metal(seed):
    """12 bits, with air at the lowest stored value and a clip at the highest."""
    values = head(seed).astype(np.int32) + 1000
    values[60:66, 70:90] = 9000
    pixels = np.clip(values, 0, 4095).astype(np.uint16)
    return Frame(pixels, 12, intercept=-1000, hounsfield=True)


def test_an_erased_lesion_is_refused_with_its_place(tmp_path):
    erased = real_slice()
    y, x = np.indices(erased.shape)
    original = erased + 20 * (np.hypot(y - 300, x - 200) <= 10).astype(np.int16)
    paths = [save(ct(each), tmp_path / f"{n}.dcm") for n, each in enumerate((original, erased))]
    (record,) = records("assess", *paths, status=1)
    change = record["local_change"]
    assert record["failed"] == ["max_local_change"] and change["mean"] == pytest.approx(-20)
    assert np.hypot(change["row"] - 300, change["column"] - 200) < 6
    assert f"row {change['row']}, column {change['column']}" in record["reason"]


@pytest.mark.parametrize(("shift", "accepted"), [(2, True), (4, False), (-12, False)])
def test_shifted_values_are_refused(shift, accepted):
    failed = daic.assess(real_slice(), real_slice() + shift).failed
    assert ("max_local_change" not in failed) == accepted


def test_the_search_keeps_to_the_local_limit():
    result = daic.optimise(head(), daic.Policy(guards={"max_local_change": 0.5}))
    assert result.stopped_by == "max_local_change"
    errors = registry.lossy_codec("jpeg2000").decode(result.data) - head()
    squares = np.lib.stride_tricks.sliding_window_view(errors[50:100, 50:110], (10, 10))
    assert np.abs(squares.mean(axis=(2, 3))).max() <= 0.5


@settings(max_examples=12)
@given(st.integers(0, 99), st.sampled_from(WAVELETS))
def test_saturated_metal_stays_in_range_in_any_decoder(seed, codec):
    frame = with_metal(seed)
    best = search(frame, codec, daic.Policy(codec=codec)).best
    assert best.assessment.max_error <= 23
    assert best.decoded.pixels.max() <= 4095
    assert_other_decoders_agree(best.data, frame, codec)


def test_a_result_with_metal_can_be_read_back():
    source = ct(with_metal(0).pixels, 12, RescaleIntercept=-1000)
    decision, output = through(source, daic.Policy(codec="htj2k"))
    assert decision.action == "lossy" and daic.assess(source, read(output)).accepted


@pytest.mark.parametrize("codec", WAVELETS)
@pytest.mark.parametrize("scanner", ["ge", "toshiba-soft", "toshiba-bone", "philips-phantom"])
def test_ffmpeg_and_jpylyzer_on_real_scans(scanner, codec, data):
    checked = 0
    for path in sorted((data / "head-ct" / scanner).iterdir()):
        source = pydicom.dcmread(path)
        slope, intercept = float(source.RescaleSlope), float(source.RescaleIntercept)
        frame = Frame(source.pixel_array, source.BitsStored, slope, intercept, hounsfield=True)
        if best := search(frame, codec, daic.Policy(codec=codec)).best:
            assert_other_decoders_agree(best.data, frame, codec)
            checked += 1
    assert checked
