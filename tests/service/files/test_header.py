"""Telling a correction from the changes that compression makes, and carrying it over."""

import numpy as np
import pydicom
import pytest
from pydicom import uid

from daic import Policy
from daic.dicom.derivation import derived_uid
from daic_service.files.header import headers_differ, pixel_digest, renamed, with_header_of
from tests.support.images import BUNDLED, ct, enhanced_ct, head, item, read, save, through

CORRECTIONS = {
    "SpecificCharacterSet": "ISO_IR 192",
    "PatientName": "Ñúñez^Åsa",
    "IssuerOfPatientID": "NORTH",
    "OtherPatientIDsSequence": [item(PatientID="7")],
}


def both_forms(source, folder, policy=None):
    (folder / "original").write_bytes(source)
    decision, data = through(source, policy)
    (folder / "result").write_bytes(data or source)
    return decision, folder / "original", folder / "result"


def padded():
    dataset = ct(np.where(head() < -900, -2000, head()).astype(np.int16))
    dataset.add_new("PixelPaddingValue", "SS", -2000)
    return dataset


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
@pytest.mark.parametrize("policy", [{}, {"codec": "jpeg"}, {"series_uid": "derive"}])
@pytest.mark.parametrize("make", [padded, lambda: enhanced_ct([head(0), head(1)], [-1024, -1100])])
def test_only_a_correction_reaches_the_original(tmp_path, make, policy, syntax):
    (source := make()).file_meta.TransferSyntaxUID = syntax
    data = save(source, tmp_path / "in").read_bytes()
    decision, original, result = both_forms(data, tmp_path, Policy(**policy))
    assert decision.action == "lossy"
    assert derived_uid(source.SOPInstanceUID, pixel_digest(result)) == decision.result_uid
    assert with_header_of(result, original, tmp_path) == original
    assert not headers_differ(original, result)
    held = pydicom.dcmread(result)
    for each in (held, source):
        each.update(CORRECTIONS)
        each.ImageType = [*each.ImageType, "MORE"]
        del each.PatientBirthDate
    restored = with_header_of(save(held, tmp_path / "held"), original, tmp_path)
    assert pydicom.dcmread(restored) == read(save(source, tmp_path / "wanted").read_bytes())


@pytest.mark.parametrize(
    "name",
    [
        *("MR_small_bigendian.dcm", "MR_small_implicit.dcm", "image_dfl.dcm", "CT_small.dcm"),
        *("SC_rgb_small_odd.dcm", "examples_overlay.dcm", "examples_palette.dcm", "rtdose.dcm"),
    ],
)
def test_transcoding_is_no_correction_and_any_syntax_can_be_renamed(tmp_path, name):
    _, original, result = both_forms((BUNDLED / "test_files" / name).read_bytes(), tmp_path)
    assert not headers_differ(result, original)
    copy = renamed(original, "1.2.9", tmp_path)
    assert pydicom.dcmread(copy).SOPInstanceUID == "1.2.9" and not headers_differ(copy, original)
    np.testing.assert_array_equal(*(pydicom.dcmread(each).pixel_array for each in (copy, original)))


def test_no_real_file_differs_from_its_own_result(data, tmp_path):
    files = [each for each in sorted(data.rglob("*")) if each.is_file()]
    firsts = {e if "formats" in e.parts else e.parent: e for e in files if "rated" not in e.parts}
    compared = 0
    for path in firsts.values():
        decision, original, result = both_forms(path.read_bytes(), tmp_path, Policy.load("archive"))
        if decision.action in ("lossy", "lossless"):
            compared += 1
            assert not headers_differ(result, original), path.name
    assert compared > 20
