import copy

import numpy as np
import pydicom
import pytest

import daic
from tests.support import oracle
from tests.support.checks import decoded, values
from tests.support.images import (
    code,
    ct,
    enhanced_ct,
    head,
    item,
    model_with,
    read,
    save,
    through,
)
from tests.support.tools import run


@pytest.mark.parametrize(
    ("codec", "method"),
    [("jpeg2000", "ISO_15444_1"), ("htj2k", "ISO_15444_15"), ("jpeg", "ISO_10918_1")],
)
def test_a_lossy_result_says_what_it_is(codec, method):
    source = ct(
        DerivationDescription="Filtré",
        SpecificCharacterSet="ISO_IR 100",
        DerivationCodeSequence=[code("1", "99X", "Earlier")],
        SourceImageSequence=[item(ReferencedSOPInstanceUID="1.9")],
        ContributingEquipmentSequence=[item(Manufacturer="Earlier")],
    )
    decision, output = through(source, daic.Policy(codec=codec))
    result = read(output)
    assert result.SOPInstanceUID == decision.result_uid != source.SOPInstanceUID
    assert result.SOPInstanceUID.is_valid
    assert (result.LossyImageCompression, result.LossyImageCompressionMethod) == ("01", method)
    measured = len(source.PixelData) / (len(result.PixelData) - 20)
    assert result.LossyImageCompressionRatio == pytest.approx(measured, abs=0.01)
    assert result.ImageType == ["DERIVED", "PRIMARY", "AXIAL"]
    for part in ("Filtré; ", codec, decision.model, "does_not_compromise"):
        assert part in result.DerivationDescription
    assert [each.CodeValue for each in result.DerivationCodeSequence] == ["1", "113040"]
    earlier, predecessor = result.SourceImageSequence
    assert earlier.ReferencedSOPInstanceUID == "1.9"
    assert predecessor.ReferencedSOPInstanceUID == source.SOPInstanceUID
    assert predecessor.PurposeOfReferenceCodeSequence[0].CodeValue == "121320"
    assert result.ContributingEquipmentSequence[0].Manufacturer == "Earlier"
    assert (
        result.ContributingEquipmentSequence[1].PurposeOfReferenceCodeSequence[0].CodeValue
        == "109102"
    )
    assert through(source, daic.Policy(codec=codec))[1] == output


def test_the_uid_follows_the_pixels_unless_it_is_kept():
    source = ct()
    uids = {through(source, daic.Policy(guards={"max_ratio": r}))[0].result_uid for r in (5, 6)}
    assert len(uids) == 2
    decision, output = through(source, daic.Policy(uid="keep"))
    assert (decision.action, read(output).SOPInstanceUID) == ("lossy", source.SOPInstanceUID)


@pytest.mark.parametrize("codec", ["jpeg2000", "jpeg"])
def test_quoted_pixel_values_stay_true(codec):
    pixels = head()
    pixels[:12] = -1500
    source = ct(pixels)
    for keyword, value in (
        ("PixelPaddingValue", -1500),
        ("SmallestImagePixelValue", -1500),
        ("LargestImagePixelValue", int(pixels.max())),
    ):
        source.add_new(keyword, "SS", value)
    result = read(through(source, daic.Policy(codec=codec))[1])
    stored = decoded(result).astype(int)
    slack = codec == "jpeg"
    assert abs(result.SmallestImagePixelValue - stored.min()) <= slack
    assert abs(result.LargestImagePixelValue - stored.max()) <= slack
    low, high = result.PixelPaddingValue, result.PixelPaddingRangeLimit
    assert (
        low - slack <= stored[:12].min() and stored[:12].max() <= high + slack < stored[12:].min()
    )


def test_padding_that_would_cover_real_pixels_is_dropped():
    source = ct(np.maximum(head(), -1003))
    source.add_new("PixelPaddingValue", "SS", -1003)
    decision, output = through(source)
    assert decision.action == "lossy"
    assert "PixelPaddingValue" not in read(output)


@pytest.mark.parametrize(
    "tool",
    [
        ["dcmcrle"],
        ["dcmcjpeg"],
        ["dcmcjpls"],
        ["gdcmconv", "--j2k"],
        ["dcmconv", "+tb"],
        ["dcmconv", "+td"],
        ["dcmconv", "+ti"],
        ["dcmconv", "-F", "+ti"],
    ],
)
def test_every_lossless_input_gives_the_same_result(tool, tmp_path):
    native = save(ct(), tmp_path / "native.dcm")
    run(*tool, native, tmp_path / "other.dcm")
    expected, found = (through(path.read_bytes()) for path in (native, tmp_path / "other.dcm"))
    assert found[0].action == "lossy"
    assert read(found[1]).PixelData == read(expected[1]).PixelData


@pytest.mark.parametrize("codec", ["jpeg2000", "htj2k", "jpeg"])
def test_enhanced_ct_is_searched_frame_by_frame_under_each_rescale(codec):
    frames, intercepts = (
        [head(n, noise=noise) for n, noise in enumerate((3, 6, 9))],
        [-1100, -1500, -2000],
    )
    decision, output = through(enhanced_ct(frames, intercepts), daic.Policy(codec=codec))
    result = read(output)
    assert decision.action == "lossy"
    assert len({frame["setting"] for frame in decision.frames}) > 1
    assert (
        result.SharedFunctionalGroupsSequence[0].CTImageFrameTypeSequence[0].FrameType[0]
        == "DERIVED"
    )
    groups = result.PerFrameFunctionalGroupsSequence
    for original, stored, group in zip(frames, decoded(result), groups, strict=True):
        hu = stored + float(group.PixelValueTransformationSequence[0].RescaleIntercept)
        assert np.abs(hu - original).max() <= 24 + (codec == "jpeg")
        assert codec == "jpeg" or oracle.broken_rules(original, hu) == []


def test_a_frame_with_no_verdict_is_stored_exactly():
    frames = [head(), np.full((160, 160), -1000) + head() % 5]
    decision, output = through(enhanced_ct(frames, [-1100, -1100]))
    assert decision.action == "lossy"
    np.testing.assert_array_equal(decoded(read(output))[1], frames[1] + 1100)


def test_a_real_enhanced_ct_gains_no_error(data, tmp_path):
    source = pydicom.dcmread(data / "other" / "enhanced-ct" / "eCT_Supplemental.dcm")
    source.pop("RedPaletteColorLookupTableDescriptor", None)
    shared = source.SharedFunctionalGroupsSequence[0]
    del shared.RealWorldValueMappingSequence
    source.ImageType = ["DERIVED", "PRIMARY", "VOLUME", "NONE"]
    shared.CTImageFrameTypeSequence[0].FrameType = source.ImageType
    # Its own pixels are a map so smooth that lossless coding wins.
    rescale = source.SharedFunctionalGroupsSequence[0].PixelValueTransformationSequence[0]
    slices = [head(seed, (512, 512)) - int(rescale.RescaleIntercept) for seed in range(2)]
    source.PixelData = np.clip(slices, 0, None).astype("<u2").tobytes()
    wide = model_with(scope={"modalities": ["ct"], "original": False})
    decision, output = through(source, daic.Policy(model=wide))
    assert decision.action == "lossy"
    (tmp_path / "result.dcm").write_bytes(output)
    before, after = (
        {
            line
            for line in run("dciodvfy", path, status=None).stderr.splitlines()
            if line.startswith("Error")
        }
        for path in (save(source, tmp_path / "source.dcm"), tmp_path / "result.dcm")
    )
    assert after <= before


def test_a_slope_is_applied_before_judging():
    source = ct(
        (head().astype(int) * 4 + 4400).astype(np.uint16), RescaleSlope=0.25, RescaleIntercept=-1100
    )
    decision, output = through(source)
    assert decision.action == "lossy"
    assert oracle.broken_rules(head(), values(read(output))) == []


def test_recompress_leaves_its_argument_alone():
    source = ct()
    before = copy.deepcopy(source)
    result = daic.recompress(source, daic.Policy())
    assert (source, source.file_meta) == (before, before.file_meta)
    assert result.decision.action == "lossy"
    assert result.dataset.SOPInstanceUID == result.decision.result_uid
    assert daic.assess(source, result.dataset).accepted
    assert daic.recompress(source, referenced=True).dataset.SOPInstanceUID == source.SOPInstanceUID
    del source.file_meta
    assert daic.recompress(source).dataset.PixelData == result.dataset.PixelData


@pytest.mark.parametrize(
    "array", [[[0.5]], [[np.nan]], [[99999]], np.zeros((2, 9, 9)), np.zeros((0, 4)), "text"]
)
def test_optimise_explains_a_bad_array(array):
    with pytest.raises(daic.DaicError):
        daic.optimise(array)
