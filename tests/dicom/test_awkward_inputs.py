"""Ordinary inputs that broke other tools."""

import struct
import tracemalloc

import imagecodecs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid
from pydicom.encaps import encapsulate, generate_fragments

import daic
from daic.dicom import limits
from daic.pipeline.path import process
from daic.reasons import ReasonCode
from tests.support.checks import assert_faithful, decoded
from tests.support.images import (
    NAME,
    changed,
    ct,
    head,
    image,
    instance,
    item,
    read,
    through,
    to_bytes,
)

RNG = np.random.default_rng(0)
RAMP = np.tile(np.arange(-100, 100, dtype=np.int16) * 9, (64, 1))
COLOUR = np.dstack([(head(n) // 16 + 70 + 20 * n).astype(np.uint8) for n in range(3)])
CODECS = ("jpeg2000", "htj2k", "jpeg")


def _edge(dtype):
    pixels = np.full((96, 96), np.iinfo(dtype).min, dtype)
    pixels[:, 41:] = np.iinfo(dtype).max
    return pixels


def _head_with_an_edge():
    pixels = head()
    pixels[:8, :40], pixels[:8, 40:] = -2048, 2047
    return ct(pixels, 12)


def _overlay_in_bit_15():
    words = (head() + 1100).astype(np.uint16)
    words[20:24] |= 0x8000
    dataset = ct(words, BitsStored=12, HighBit=11, RescaleIntercept=-1100)
    dataset.add_new(0x60000100, "US", 16)
    dataset.add_new(0x60000102, "US", 15)
    return dataset


def _with_icon():
    icon = item(Rows=8, Columns=8, SamplesPerPixel=1, BitsAllocated=8, BitsStored=8, HighBit=7)
    icon.PhotometricInterpretation, icon.PixelRepresentation = "PALETTE COLOR", 0
    icon.add_new("RedPaletteColorLookupTableData", "OW", bytes(range(256)))
    icon.add_new("PixelData", "OB", bytes(range(64)))
    return ct(IconImageSequence=[icon])


def _compressed(dataset, syntax, *frames):
    dataset.PixelData = encapsulate(list(frames))
    dataset["PixelData"].VR, dataset["PixelData"].is_undefined_length = "OB", True
    dataset.file_meta.TransferSyntaxUID = syntax
    return dataset


def _j2k(pixels, **options):
    return imagecodecs.jpeg2k_encode(pixels, codecformat="j2k", **{"reversible": True} | options)


CASES = {
    "ramp across zero": (lambda: image(RAMP), "lossless"),
    "negative values in 12 bits": (lambda: image(RAMP, 12), "lossless"),
    "negative CT in 12 bits": (lambda: ct(head(), 12), "lossy"),
    "12 bits without sign extension": (
        lambda: image(RAMP, 12, PixelData=(RAMP & 0xFFF).tobytes()),
        "lossless",
    ),
    "unsigned edge": (lambda: image(_edge(np.uint16)), "lossless"),
    "signed edge": (lambda: image(_edge(np.int16)), "lossless"),
    "edge in a head": (_head_with_an_edge, "lossy"),
    "16 allocated, 8 stored": (lambda: image(COLOUR[..., 0].astype(np.uint16), 8), "lossless"),
    "overlay in bit 15": (_overlay_in_bit_15, "lossless"),
    "1144 × 31": (lambda: image(head(0, (1144, 31))), "lossless"),
    "1144 × 31 CT": (lambda: ct(head(0, (1144, 31))), "lossy"),
    "1 × 1": (lambda: ct(np.array([[30]], np.int16)), "unchanged"),
    "pure noise": (lambda: image(RNG.integers(-32768, 32767, (256, 256), np.int16)), "unchanged"),
    "three odd frames": (
        lambda: image(
            np.stack([(head(n, (499, 709)) // 16 + 70).astype(np.uint8) for n in range(3)])
        ),
        "lossless",
    ),
    "RGB": (lambda: image(COLOUR, 8, "RGB"), "lossless"),
    "planar RGB": (
        lambda: image(
            COLOUR, 8, "RGB", PlanarConfiguration=1, PixelData=COLOUR.transpose(2, 0, 1).tobytes()
        ),
        "lossless",
    ),
    "YBR_FULL": (lambda: image(COLOUR, 8, "YBR_FULL"), "lossless"),
    "YBR_FULL_422": (
        lambda: image(
            COLOUR,
            8,
            "RGB",
            PhotometricInterpretation="YBR_FULL_422",
            PixelData=COLOUR[..., :2].tobytes(),
        ),
        "unchanged",
    ),
    "native palette icon": (_with_icon, "lossy"),
    "MONOCHROME1": (lambda: ct(PhotometricInterpretation="MONOCHROME1"), "lossy"),
    "not an image": (lambda: instance(uid.BasicTextSRStorage, "SR"), "unchanged"),
}


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("case", CASES)
def test_the_same_image_or_the_file_as_it_came(case, codec):
    build, action = CASES[case]
    action = "unchanged" if (case, codec) == ("YBR_FULL", "jpeg") else action
    source = to_bytes(build())
    decision, output = through(source, daic.Policy(codec=codec))
    assert decision.action == action, decision.explanation
    assert not decision.needs_attention
    assert_faithful(source, output, action)
    if action != "unchanged":
        assert all(len(each) % 2 == 0 for each in generate_fragments(read(output).PixelData))


@pytest.mark.parametrize(
    ("stream", "bits"),
    [
        (lambda: _j2k(head().view(np.uint16)), 16),
        (lambda: _j2k(head().view(np.uint16) & 0xFFF, bitspersample=12), 12),
        (lambda: _j2k(head()), 12),
        (lambda: _j2k(head(), bitspersample=12), 16),
        (lambda: imagecodecs.jpeg2k_encode(head(), codecformat="jp2", reversible=True), 16),
    ],
)
def test_jpeg_2000_that_disagrees_with_its_header(stream, bits):
    source = _compressed(ct(head(), bits), uid.JPEG2000Lossless, stream())
    decision, output = through(source)
    assert decision.action == "lossy"
    assert np.abs(decoded(read(output)).astype(int) - head()).max() <= 24


def test_a_private_sequence_in_implicit_vr_stays_readable():
    source = ct()
    source.private_block(0x0011, "ACME", create=True).add_new(1, "SQ", [item(CodeValue="kept")])
    source[0x00111001].is_undefined_length = True
    source.private_block(0x0011, "ACME").add_new(2, "SQ", [item(CodeValue="too")])
    source.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    decision, output = through(source)
    assert_faithful(to_bytes(source), output, "lossy")
    assert decision.action == "lossy"
    assert read(output)[0x00111001].value[0].CodeValue == "kept"


def test_text_that_is_not_valid_in_its_character_set_keeps_its_bytes():
    source = to_bytes(ct(SpecificCharacterSet="ISO_IR 192", InstitutionName="abcdef"))
    decision, output = through(source.replace(b"abcdef", b"\xe9\xff\x1b$B\x80"))
    assert decision.action == "lossy"
    assert b"\xe9\xff\x1b$B\x80" in output


@pytest.mark.parametrize("told_by", ["flag", "syntax", "codestream", "daic"])
def test_what_is_lossy_is_never_lossy_again(told_by):
    if told_by == "flag":
        source = to_bytes(ct(LossyImageCompression="01", LossyImageCompressionRatio=7))
    elif told_by == "daic":
        source = through(ct())[1]
    else:
        syntax = uid.JPEG2000 if told_by == "syntax" else uid.JPEG2000Lossless
        source = to_bytes(_compressed(ct(), syntax, _j2k(head(), reversible=False, level=90)))
    decision, output = through(source)
    assert decision.reason == "it is already lossy"
    assert_faithful(source, output, "lossless" if told_by == "flag" else "unchanged")


@pytest.mark.slow
def test_a_large_object_is_held_a_frame_at_a_time(tmp_path):
    frame, path = head(0, (1000, 1000), noise=40), tmp_path / "large.dcm"
    header = to_bytes(image(frame[:2, :2], Rows=1000, Columns=1000, NumberOfFrames=250))[:-12]
    with path.open("wb") as file:
        file.write(header + struct.pack("<I", 250 * frame.nbytes))
        file.writelines(frame.tobytes() for _ in range(250))
    tracemalloc.start()
    with path.open("rb") as source, (tmp_path / "out.dcm").open("wb") as target:
        decision = process(source, target, daic.Policy(lossless_codec="htj2k-lossless"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (decision.action, decision.bytes_in // 10**6) == ("lossless", 500)
    assert peak < decision.bytes_out / 1.5
    for each in tmp_path.iterdir():
        each.unlink()


@pytest.mark.parametrize(
    ("attributes", "reason"),
    [
        ({"Rows": 65535, "Columns": 65535}, ReasonCode.TOO_LARGE.sentence),
        ({"NumberOfFrames": 2_000_000_000}, ReasonCode.TOO_LARGE.sentence),
        ({"Rows": 11000, "Columns": 11000}, ReasonCode.TOO_LARGE.sentence),
        ({"Rows": 200}, ReasonCode.DAMAGED.sentence),
        ({"NumberOfFrames": 3}, ReasonCode.DAMAGED.sentence),
    ],
)
def test_a_small_file_that_claims_more_is_refused_before_allocating(attributes, reason):
    source = to_bytes(changed(_compressed(ct(), uid.JPEG2000Lossless, _j2k(head())), **attributes))
    through(ct())
    tracemalloc.start()
    decision, output = through(source)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (decision.reason, decision.needs_attention, output) == (reason, True, source)
    assert peak < 20e6


@pytest.mark.parametrize("depth", [limits.NESTING + 2, 5000])
def test_endless_nesting_is_kept_as_it_came(depth):
    opening = b"\x40\0\x30\xa7SQ\0\0\xff\xff\xff\xff\xfe\xff\0\xe0\xff\xff\xff\xff"
    closing = b"\xfe\xff\x0d\xe0\0\0\0\0\xfe\xff\xdd\xe0\0\0\0\0"
    source = to_bytes(ct())
    at = source.index(b"\xe0\x7f\x10\0")
    source = source[:at] + opening * depth + closing * depth + source[at:]
    decision, output = through(source)
    assert (decision.reason, output) == (ReasonCode.NESTED_TOO_DEEP.sentence, source)


NATIVE = to_bytes(ct(head(0, (64, 64))))
ENCAPSULATED = to_bytes(
    _compressed(ct(head(0, (64, 64))), uid.JPEG2000Lossless, _j2k(head(0, (64, 64))))
)


@given(st.sampled_from([NATIVE, ENCAPSULATED]), st.floats(0.2, 0.9999))
def test_a_truncated_file_is_kept_and_reported(source, share):
    cut = source[: int(len(source) * share)]
    decision, output = through(cut)
    assert (decision.action, output) == ("unchanged", cut)
    assert decision.needs_attention or decision.reason == "it is not an image"


@settings(max_examples=250)
@given(st.sampled_from([NATIVE, ENCAPSULATED]), st.integers(132, 1000), st.integers(0, 255))
def test_a_damaged_header_never_raises_or_leaks(source, place, value):
    damaged = source[:place] + bytes([value]) + source[place + 1 :]
    decision, output = through(damaged)
    assert output == damaged if decision.action == "unchanged" else len(output) < len(damaged)
    assert NAME[:5] not in str(decision.to_dict())


@pytest.mark.parametrize("content", [b"", b"hello", bytes(4000), b"\x89PNG\r\n\x1a\n" + bytes(300)])
def test_what_is_not_dicom_is_skipped(content):
    decision, output = through(content)
    assert (decision.action, output) == ("skipped", b"")
