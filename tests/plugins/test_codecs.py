import re

import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

import daic
from daic import registry
from daic.backends import EncoderOptions, Frame, value_limits
from daic.dicom.codestreams import inspect
from tests.support.checks import assert_faithful, decoded
from tests.support.images import ct, head, image, read, real_slice, through, to_bytes
from tests.support.tools import run

LOSSY = ("jpeg2000", "htj2k", "jpeg")
LOSSLESS = ("jpeg2000-lossless", "htj2k-lossless", "jpeg-lossless", "jpeg-ls")


@pytest.mark.parametrize("codec", LOSSY)
@pytest.mark.parametrize("signed", [True, False])
def test_an_independent_decoder_reads_a_passing_image(codec, signed):
    values = np.maximum(real_slice(), -1024)
    if signed:
        source = to_bytes(ct(values))
    else:
        stored = np.minimum(values + 1024, 4095).astype(np.uint16)
        source = to_bytes(ct(stored, 12, RescaleIntercept=-1024))
    decision, output = through(source, daic.Policy(codec=codec))
    assert (decision.action, decision.codec) == ("lossy", codec)
    assert decision.ratio > 8
    assert_faithful(source, output, "lossy")


@pytest.mark.parametrize("codec", ["jpeg2000", "htj2k"])
def test_the_pixels_that_were_judged_are_those_that_assess_sees(codec):
    source = ct(np.maximum(real_slice(), -1024))
    result = daic.recompress(source, daic.Policy(codec=codec))
    seen = daic.assess(source, result.dataset).metrics["brain"]
    assert seen == pytest.approx(result.decision.windows["brain"]["metrics"], abs=2e-6)


@pytest.mark.parametrize("codec", LOSSLESS)
@given(st.integers(2, 16), st.booleans(), st.integers(1, 90), st.integers(1, 90))
def test_lossless_codecs_give_back_any_values(codec, bits, signed, rows, columns):
    low, high = value_limits(bits, signed=signed)
    dtype = f"{'i' if signed else 'u'}{1 + (bits > 8)}"
    pixels = np.random.default_rng(bits).integers(low, high, (rows, columns), dtype, endpoint=True)
    pixels = np.pad(pixels, (0, 90), constant_values=low)
    source = to_bytes(image(pixels, bits))
    decision, output = through(source, daic.Policy(lossless_codec=codec))
    assert not decision.needs_attention
    assert_faithful(source, output, decision.action)


@pytest.mark.parametrize("codec", ["jpeg2000", "htj2k"])
@given(st.integers(16, 130), st.integers(16, 130), st.floats(0, 1), st.integers(1, 6))
def test_a_preview_is_what_the_bytes_decode_to(codec, rows, columns, place, levels):
    frame = Frame(head(rows, (rows, columns)), 16, hounsfield=True)
    encoder = registry.lossy_codec(codec).prepare(frame, EncoderOptions(levels=levels))
    setting = encoder.settings[int(place * (len(encoder.settings) - 1))]
    data = encoder.encode(setting)
    result = registry.lossy_codec(codec).decode(data).reshape(rows, columns)
    assert np.abs(result.astype(int) - encoder.preview(setting)).max() <= 1
    stream = inspect(data, pydicom.uid.JPEG2000)
    assert data.startswith(b"\xff\x4f\xff\x51")
    assert (stream.precision, stream.signed, stream.lossy) == (16, True, True)


@given(st.integers(1, 70), st.integers(1, 70), st.integers(1, 100), st.sampled_from([8, 12]))
def test_a_jpeg_preview_is_exactly_what_the_bytes_decode_to(rows, columns, quality, bits):
    pixels = np.clip(head(rows, (rows, columns), 30) * 2 + 150, 0, (1 << bits) - 1)
    codec = registry.lossy_codec("jpeg")
    encoder = codec.prepare(Frame(pixels.astype(f"u{1 + (bits > 8)}"), bits), EncoderOptions())
    result = codec.decode(encoder.encode(quality)).reshape(rows, columns)
    np.testing.assert_array_equal(encoder.preview(quality), result)


@pytest.mark.parametrize("codec", ["jpeg2000-lossless", "htj2k-lossless", "jpeg-lossless"])
def test_the_size_floor_is_a_floor(codec):
    rng, codec = np.random.default_rng(0), registry.lossless_codec(codec)
    images = [real_slice(), *(head(noise=noise) for noise in (0, 1, 4, 40))]
    images += [rng.integers(0, top, (99, 99), np.int16) for top in (2, 5, 4000)]
    images += [np.repeat(rng.integers(0, 999, (1, 99), np.int16), 99, axis=0)]
    frames = [Frame(np.ascontiguousarray(pixels), 16) for pixels in images]
    assert all(codec.size_floor(frame) <= len(codec.encode(frame)) for frame in frames)
    assert codec.size_floor(frames[0]) > len(codec.encode(frames[0])) / 3


def _errors(path):
    found = run("dciodvfy", path, status=None).stderr.splitlines()
    # A source's malformed UID is the same error again where the result refers to it.
    return {re.sub(r" in \(0x0008,.*", "", line) for line in found if line.startswith("Error")}


@pytest.mark.parametrize(
    ("codec", "decoder"),
    [
        ("jpeg2000", ["gdcmconv", "--raw"]),
        ("jpeg", ["dcmdjpeg"]),
        ("jpeg", ["gdcmconv", "--raw"]),
        ("htj2k", None),
        ("jpeg2000-lossless", ["gdcmconv", "--raw"]),
        ("jpeg-lossless", ["dcmdjpeg"]),
        ("jpeg-ls", ["dcmdjpls"]),
        ("htj2k-lossless", None),
    ],
)
@pytest.mark.parametrize("scanner", ["ge", "toshiba-soft", "philips-phantom"])
@pytest.mark.slow
def test_other_toolkits_read_it_and_find_no_new_error(codec, decoder, scanner, data, tmp_path):
    source, result = sorted((data / "head-ct" / scanner).iterdir())[3], tmp_path / "result.dcm"
    lossy = codec in LOSSY
    policy = (
        daic.Policy(codec=codec) if lossy else daic.Policy(action="lossless", lossless_codec=codec)
    )
    decision, output = through(source.read_bytes(), policy)
    result.write_bytes(output)
    if decision.action != "lossy" and lossy:
        assert decision.stopped_by == "value_range"
    assert_faithful(source.read_bytes(), output, decision.action)
    if decoder:
        run(*decoder, result, tmp_path / "raw.dcm")
        theirs = pydicom.dcmread(tmp_path / "raw.dcm").pixel_array.astype(int)
        assert np.abs(theirs - decoded(read(output))).max() <= (decision.action == "lossy")
    if codec.startswith("htj2k"):  # dciodvfy is older than HTJ2K, so it is shown the header alone.
        relabelled = read(output)
        relabelled.file_meta.TransferSyntaxUID = pydicom.uid.JPEG2000
        relabelled.save_as(result)
    assert _errors(result) <= _errors(source)


def test_eight_bit_jpeg_is_baseline():
    stored = np.clip((real_slice() + 700) // 4, 0, 255).astype(np.uint8)
    source = to_bytes(ct(stored, 8, RescaleIntercept=-700, RescaleSlope=4))
    decision, output = through(source, daic.Policy(codec="jpeg"))
    assert decision.transfer_syntax == pydicom.uid.JPEGBaseline8Bit
    assert_faithful(source, output, "lossy")
