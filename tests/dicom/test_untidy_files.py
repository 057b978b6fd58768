"""Files that bend the standard, and that DCMTK compresses exactly all the same."""

import io

import imagecodecs
import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import generate_frames

from daic.backends import Frame
from daic.dicom import frames, reading
from daic.dicom.codestreams import inspect
from daic.dicom.expansion import expand
from daic.errors import ImageError
from daic.policy.schema import Policy
from daic.reasons import ReasonCode
from daic_plugins.codecs.jpegls import JpegLs
from tests.support.checks import assert_faithful, assert_same_elements
from tests.support.images import ct, head, image, read, through, to_bytes
from tests.support.tools import run

GREY = (head(0, (64, 64)) + 1100).astype(np.uint16)
COLOUR = np.dstack([(head(n, (64, 64)) // 16 + 70 + 20 * n).astype(np.uint8) for n in range(3)])
LOSSLESS = Policy(action="lossless")
PRIVATE = b"\x33\0\x10\0LO\4\0ACME"


def _grey(words=GREY, **attributes):
    return ct(GREY, 12, PixelData=words.tobytes(), **attributes)


def _overlay():
    dataset = _grey(GREY | (GREY > 2000).astype(np.uint16) << 15)
    dataset.add_new(0x60000100, "US", 16)
    dataset.add_new(0x60000102, "US", 15)
    return dataset


def _junk_in_the_last_frame():
    words = np.stack([GREY, GREY | 0x5000])
    return image(np.stack([GREY, GREY]), 12, PixelData=words.tobytes())


def _with(elements):
    data = to_bytes(_grey())
    at = data.index(b"\xe0\x7f\x10\0")
    return data[:at] + elements + data[at:]


def _expanded(data):
    expand(io.BytesIO(data), target := io.BytesIO(), uid.ExplicitVRLittleEndian)
    return read(target.getvalue())


WHOLE_WORDS = {
    "8 bits in 16": lambda: ct(GREY // 16, 8),
    "8 signed bits in 16": lambda: ct((GREY // 16).astype(np.int16) - 80, 8),
    "8 bits of colour in 16": lambda: image(COLOUR.astype(np.uint16), 8, "RGB"),
    "1 bit in 8": lambda: image((GREY > 1100).astype(np.uint8), BitsStored=1, HighBit=0),
    "values at the top of the word": lambda: _grey(GREY << 4, HighBit=15),
    "a wrong high bit": lambda: _grey(HighBit=12),
    "values above the stored bits": lambda: _grey(BitsStored=10, HighBit=9),
    "junk in the last frame": _junk_in_the_last_frame,
    "an overlay in bit 15": _overlay,
    "a misspelt colour space": lambda: _grey(PhotometricInterpretation="MONOCHROME 2"),
    "an empty colour space": lambda: _grey(PhotometricInterpretation=""),
    "HSV": lambda: image(COLOUR, 8, "RGB", PhotometricInterpretation="HSV"),
    "native YBR_RCT": lambda: image(COLOUR, 8, "RGB", PhotometricInterpretation="YBR_RCT"),
}


@pytest.mark.parametrize("case", WHOLE_WORDS)
def test_odd_pixels_are_never_lossy_and_come_back_bit_for_bit(case):
    source = to_bytes(WHOLE_WORDS[case]())
    decision, output = through(source)
    assert decision.action == "lossless", decision.explanation
    if "colour space" not in case:  # pydicom reads neither file.
        assert_faithful(source, output, "lossless")
    assert not decision.needs_attention
    assert_same_elements(read(source), _expanded(output))
    again, kept = through(output)
    assert (kept, again.needs_attention) == (output, False)


@pytest.mark.slow
@pytest.mark.parametrize("case", WHOLE_WORDS)
def test_dcmtk_gives_back_the_same_words(case, tmp_path):
    source = WHOLE_WORDS[case]()
    decision, output = through(source, LOSSLESS)
    (path := tmp_path / "in.dcm").write_bytes(output)
    decoder = {"jpeg-ls": "dcmdjpls", "jpeg-lossless": "dcmdjpeg"}[decision.codec]
    run(decoder, path, plain := tmp_path / "out.dcm")
    assert (decision.action, read(plain.read_bytes()).PixelData) == ("lossless", source.PixelData)


@pytest.mark.parametrize("count", [0, -1, ""])
def test_no_frames_means_one(count):
    source = ct(NumberOfFrames=count)
    assert through(source)[0].action == "lossy"
    assert _expanded(through(source, LOSSLESS)[1]).PixelData == source.PixelData


def test_no_frames_does_not_drop_a_second_one():
    source = to_bytes(image(np.stack([GREY, GREY]), NumberOfFrames=0))
    assert through(source, LOSSLESS)[1] == source


@pytest.mark.parametrize("elements", [PRIVATE * 2, PRIVATE + b"\x08\0\x80\0LO\4\0Here"])
def test_elements_out_of_order_or_repeated_all_survive(elements):
    decision, output = through(source := _with(elements), LOSSLESS)
    assert decision.action == "lossless"
    assert_faithful(source, output, "lossless")


def test_a_repeat_that_differs_is_not_dropped():
    decision, output = through(source := _with(PRIVATE + PRIVATE.replace(b"ACME", b"ELSE")))
    assert (decision.reason, output) == (ReasonCode.DAMAGED.sentence, source)


def test_an_early_element_does_not_hide_the_series():
    data = to_bytes(_grey())
    at = data.index(b"\x10\0\x10\0PN")
    with reading.open_source(io.BytesIO(data[:at] + PRIVATE + data[at:])) as source:
        assert source.identifiers().SeriesInstanceUID == "1.2.3.4"


def test_raw_pixels_under_a_compressed_syntax_are_flagged():
    native, wavelet = b"\x14\0001.2.840.10008.1.2.1\0", b"\x16\0001.2.840.10008.1.2.4.91"
    decision, output = through(source := to_bytes(ct()).replace(native, wavelet))
    assert (decision.reason, decision.needs_attention, output) == (
        ReasonCode.MISLABELLED.sentence,
        True,
        source,
    )


def test_one_codec_under_the_name_of_another_is_flagged():
    data = through(ct(), Policy(action="lossless", lossless_codec="jpeg-ls"))[1]
    with (
        reading.open_source(io.BytesIO(data.replace(b"1.2.4.80", b"1.2.4.90"))) as source,
        pytest.raises(ImageError, match="it is JPEG-LS, under JPEG 2000"),
    ):
        frames.check_labelled(source)


@pytest.mark.slow
@pytest.mark.parametrize("codec", ["jpeg2000-lossless", "jpeg-ls"])
def test_ultrasound_in_ybr_full_gains_no_errors(codec, tmp_path):
    def errors(data):
        (path := tmp_path / "us.dcm").write_bytes(data)
        lines = run("dciodvfy", path, status=None).stderr.splitlines()
        return {line for line in lines if line.startswith("Error")}

    source = image(COLOUR, 8, "YBR_FULL", SOPClassUID=uid.UltrasoundImageStorage, Modality="US")
    source.compress(uid.RLELossless, encoding_plugin="pydicom")
    source.PlanarConfiguration = 1
    assert errors(through(source, Policy(lossless_codec=codec))[1]) <= errors(to_bytes(source))


@pytest.mark.parametrize(
    ("pixels", "bits"),
    [(GREY, 12), (head(), 12), (GREY, 16), (COLOUR // 2, 7), (COLOUR.astype(np.uint16) * 4, 10)],
)
def test_jpeg_ls_states_the_stored_bits(pixels, bits):
    source = to_bytes(image(pixels, bits, "RGB" if pixels.ndim == 3 else "MONOCHROME2"))
    output = through(source, Policy(lossless_codec="jpeg-ls"))[1]
    stream = next(generate_frames(read(output).PixelData))
    assert inspect(stream, uid.JPEGLSLossless).precision == bits
    assert_faithful(source, output, "lossless")


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (200, 200)])
@pytest.mark.parametrize("bits", [7, 15])
def test_jpeg_ls_has_room_for_noise(shape, bits):
    noise = np.random.default_rng(0).integers(0, 1 << bits, shape, f"u{bits // 8 + 1}")
    stream = JpegLs().encode(Frame(noise, bits))
    np.testing.assert_array_equal(imagecodecs.jpegls_decode(stream), noise)
