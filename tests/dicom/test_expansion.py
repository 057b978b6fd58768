"""Decoding for a PACS that takes nothing compressed."""

import io

import imagecodecs
import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from daic.dicom.expansion import expand
from daic.errors import ImageError
from tests.support.images import head, image, item, read, to_bytes
from tests.support.tools import run

GREY = (head(0, (33, 21)) // 16 + 70).astype(np.uint8)
COLOUR = np.dstack([GREY, GREY[::-1] + 20, 255 - GREY])
MASKS = np.random.default_rng(0).integers(0, 2, (3, 5, 7), np.uint8)


def _encapsulated(dataset, frames):
    dataset.add_new("PixelData", "OB", encapsulate([bytes(each) for each in frames]))
    dataset["PixelData"].is_undefined_length = True
    return dataset


def _file(dataset, syntax, frames):
    dataset.file_meta.TransferSyntaxUID = syntax
    return to_bytes(_encapsulated(dataset, frames))


def _expanded(data, syntax=uid.ExplicitVRLittleEndian):
    expand(io.BytesIO(data), target := io.BytesIO(), syntax)
    return read(target.getvalue())


def _rle(values):
    return b"\1\0\0\0\x40\0\0\0".ljust(64, b"\0") + imagecodecs.packbits_encode(values.tobytes())


def _segmentation(syntax, frames):
    return _file(image(MASKS, BitsAllocated=1, BitsStored=1, HighBit=0), syntax, frames)


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
@pytest.mark.parametrize("undefined", [False, True])
def test_a_compressed_icon_is_decoded_with_its_image(syntax, undefined):
    small = np.ascontiguousarray(GREY[:9, :7])
    icon = item(**{e.keyword: e.value for e in image(small).group_dataset(0x28)})
    source = image(
        GREY, IconImageSequence=[_encapsulated(icon, [imagecodecs.jpegls_encode(small)])]
    )
    source["IconImageSequence"].is_undefined_length = undefined
    result = _expanded(_file(source, uid.JPEGLSLossless, [imagecodecs.jpegls_encode(GREY)]), syntax)
    assert result.IconImageSequence[0].PixelData == small.tobytes() + b"\0"
    np.testing.assert_array_equal(result.pixel_array, GREY)


@pytest.mark.slow
@pytest.mark.parametrize("colour", ["YBR_FULL", "RGB"])
@pytest.mark.parametrize("command", [("dcmcjpeg", "+e1"), ("gdcmconv", "--jpeg")])
def test_lossless_jpeg_keeps_its_colour_space(colour, command, tmp_path):
    source = image(COLOUR, 8, colour)
    (plain := tmp_path / "plain.dcm").write_bytes(to_bytes(source))
    run(*command, plain, packed := tmp_path / "packed.dcm")
    result = _expanded(packed.read_bytes())
    assert (result.PhotometricInterpretation, result.PixelData) == (colour, source.PixelData)


@pytest.mark.parametrize(
    ("syntax", "code"),
    [
        (uid.RLELossless, _rle),
        (uid.RLELossless, lambda mask: _rle(np.packbits(mask, bitorder="little"))),
        (
            uid.JPEG2000Lossless,
            lambda mask: imagecodecs.jpeg2k_encode(mask, codecformat="j2k", reversible=True),
        ),
    ],
)
def test_frames_of_one_bit_are_packed_with_no_gap(syntax, code):
    result = _expanded(_segmentation(syntax, map(code, MASKS)))
    assert result.PixelData == np.packbits(MASKS, bitorder="little").tobytes()


@pytest.mark.parametrize("wrong", [MASKS * 2, MASKS[:, :3]])
def test_frames_that_are_not_of_one_bit_are_refused(wrong):
    with pytest.raises(ImageError, match="one bit for each pixel"):
        _expanded(_segmentation(uid.RLELossless, map(_rle, wrong)))


def test_a_value_of_an_unknown_representation_is_damage():
    data = _file(image(GREY), uid.RLELossless, [_rle(GREY)])
    with pytest.raises(ImageError, match="damaged"):
        _expanded(data.replace(b"\x28\0\0\1US", b"\x28\0\0\1RS"))
