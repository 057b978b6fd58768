"""JPEG XL as a codec, as an input and around baseline JPEG, and choosing among lossless codecs."""

import io

import imagecodecs
import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate, generate_frames

import daic
from daic.dicom.expansion import expand
from daic.dicom.jpegxl import read_header, unpadded
from daic.dicom.syntaxes import XL_LOSSLESS, XL_REPACKED
from daic.policy.schema import Policy
from tests.support.images import BUNDLED, ct, head, image, read, save, through, to_bytes
from tests.support.tools import compress

XL = Policy(action="lossless", lossless_codec="jpegxl-lossless")
RGB = np.stack([(head(n) // 8).astype(np.uint8) for n in range(3)], axis=-1)


def plain(data):
    expand(io.BytesIO(data), target := io.BytesIO(), uid.ExplicitVRLittleEndian)
    return read(target.getvalue())


def frames(dataset):
    return list(
        generate_frames(dataset.PixelData, number_of_frames=dataset.get("NumberOfFrames", 1))
    )


@pytest.mark.parametrize(
    "source",
    [
        ct(),
        ct(bits=12),
        image((head() + 1100).astype(np.uint16), 12),
        image(RGB, photometric="RGB"),
        image(np.stack([RGB[:33, :, 0]] * 3)),
    ],
    ids=["signed", "signed-12", "unsigned-12", "rgb", "frames"],
)
def test_it_is_exact_and_is_read_as_an_input(source):
    decision, stored = through(source, XL)
    assert (decision.action, decision.transfer_syntax) == ("lossless", XL_LOSSLESS)
    assert read_header(frames(read(stored))[0]).precision == source.BitsStored
    np.testing.assert_array_equal(plain(stored).pixel_array, source.pixel_array)
    assert through(stored, XL)[0].action == "unchanged"
    daic.recompress(source, XL).dataset.save_as(io.BytesIO())


def test_a_signed_value_is_its_twos_complement_and_can_become_lossy_later():
    stored = through(source := ct(bits=12), XL)[1]
    np.testing.assert_array_equal(
        imagecodecs.jpegxl_decode(frames(read(stored))[0]), source.pixel_array & 0xFFF
    )
    assert through(stored)[0].result_uid == through(source)[0].result_uid


@pytest.mark.parametrize("shape", [(1, 1), (8, 16), (10, 12), (257, 31), (9000, 3), (64, 64, 3)])
@pytest.mark.parametrize("boxed", [False, True])
def test_the_header_is_read_as_libjxl_wrote_it(shape, boxed):
    data = bytes(
        imagecodecs.jpegxl_encode(
            np.zeros(shape, np.uint16), lossless=True, bitspersample=11, usecontainer=boxed
        )
    )
    assert read_header(data) == (*(*shape, 1)[:3], 11, False)


@pytest.mark.parametrize(
    "frame",
    [
        lambda d: d[: len(d) // 2],
        lambda d: bytes(imagecodecs.jpegxl_encode(np.zeros((9, 9), np.uint16))),
    ],
)
def test_a_damaged_frame_is_kept_as_it_came(frame):
    damaged = read(through(ct(), XL)[1])
    damaged.PixelData = encapsulate([frame(frames(damaged)[0])])
    decision, stored = through(to_bytes(damaged))
    assert (
        decision.action == "unchanged" and decision.needs_attention and stored == to_bytes(damaged)
    )


def test_a_colour_space_that_the_standard_leaves_out_gets_another_codec():
    assert through(image(RGB, photometric="YBR_FULL"), XL)[0].codec == "jpeg-ls"


def test_baseline_jpeg_is_repacked_and_gives_the_same_bytes_back():
    source = (BUNDLED / "test_files/examples_ybr_color.dcm").read_bytes()
    assert through(source)[0].action == "unchanged"
    decision, stored = through(source, XL)
    assert (decision.action, decision.transfer_syntax) == ("lossless", XL_REPACKED)
    assert decision.result_uid == decision.source_uid and len(stored) < 0.9 * len(source)
    rebuilt = [
        bytes(imagecodecs.jpegxl_decode_jpeg(unpadded(each))) for each in frames(read(stored))
    ]
    assert rebuilt == frames(read(source))
    assert plain(stored) == plain(source) and through(stored, XL)[0].action == "unchanged"


def test_a_series_gets_the_one_codec_that_is_smallest_for_it(tmp_path):
    """JPEG-LS wins on the stripes, and loses by more on the smooth slices."""
    rows, columns = np.ogrid[:128, :128]
    stripes = np.tile(np.random.default_rng(0).integers(0, 4096, 128), (128, 1))
    smooth = [2000 + 1500 * np.sin(rows / (5 + n)) * np.cos(columns / 7) for n in range(4)]
    for n, pixels in enumerate([stripes, *smooth]):
        save(image(pixels.astype(np.uint16), 12), tmp_path / "in" / f"{n}.dcm")
    names = ("jpeg-ls", "jpeg2000-lossless")
    alone = {e: compress(tmp_path / "in", tmp_path / e, "--lossless-codec", e) for e in names}
    assert alone[names[0]]["0.dcm"]["bytes_out"] < alone[names[1]]["0.dcm"]["bytes_out"]
    best = min(names, key=lambda name: sum(e["bytes_out"] for e in alone[name].values()))
    both = compress(tmp_path / "in", tmp_path / "both", "--lossless-codec", ",".join(names))
    assert {each["codec"] for each in both.values()} == {best} == {names[1]}
    (tmp_path / "p.toml").write_text(Policy(lossless_codec=names).to_toml())
    assert Policy.load(tmp_path / "p.toml").lossless_names == names
