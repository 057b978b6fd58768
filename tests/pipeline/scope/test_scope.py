import pytest
from pydicom import uid

import daic
from daic.pipeline.released_reasons import code_of
from daic.reasons import ReasonCode
from tests.support.checks import assert_faithful
from tests.support.images import changed, code, ct, item, model_with, through, to_bytes


@pytest.mark.parametrize(
    ("attributes", "reason"),
    [
        ({"Modality": "MR"}, "modality"),
        ({"BodyPartExamined": "NECK"}, "body part"),
        ({"BodyPartExamined": "HEADNECK"}, "body part"),
        ({"BodyPartExamined": "CHEST", "SeriesDescription": "Head"}, "body part"),
        ({"BodyPartExamined": None}, ReasonCode.MODEL_NO_BODY_PART.sentence),
        (
            {"BodyPartExamined": None, "StudyDescription": "headache"},
            ReasonCode.MODEL_NO_BODY_PART.sentence,
        ),
        ({"BodyPartExamined": None, "StudyDescription": "CT head and neck"}, "body part"),
        ({"BodyPartExamined": None, "ProtocolName": "Femoral head"}, "body part"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"]}, "localisers"),
        ({"ImageType": ["DERIVED", "SECONDARY", "AXIAL"]}, "derived"),
        ({"ImageOrientationPatient": [1, 0, 0, 0, 0, -1]}, "axial"),
        ({"SOPClassUID": uid.SecondaryCaptureImageStorage}, "SOP class"),
        ({"RescaleType": "Z_EFF"}, "maps"),
        ({"RescaleType": "OD"}, "Hounsfield"),
        ({"ImageType": None}, "no Image Type"),
        ({"RescaleIntercept": None}, "Hounsfield"),
        ({"LossyImageCompression": "01"}, "already lossy"),
    ],
)
def test_out_of_scope_means_lossless(attributes, reason):
    source = to_bytes(ct(**attributes))
    decision, output = through(source)
    assert decision.action == "lossless"
    assert reason in decision.reason
    assert decision.reason_code == code_of(decision.reason) != ReasonCode.UNKNOWN
    assert_faithful(source, output, "lossless")


@pytest.mark.parametrize(
    "attributes",
    [
        {"BodyPartExamined": "BRAIN"},
        {"AnatomicRegionSequence": [code("69536005", "SCT", "Head")]},
        {"StudyDescription": "CT Schädel nativ", "SpecificCharacterSet": "ISO_IR 192"},
        {"SeriesDescription": "Head_Routine 5.0"},
        {"ProtocolName": "TC CRANIO"},
    ],
)
def test_ways_to_say_head(attributes):
    assert through(changed(ct(BodyPartExamined=None), **attributes))[0].action == "lossy"


def test_an_assumed_body_part_fills_only_a_gap():
    policy = daic.Policy(assume_body_part="Head")
    assert through(ct(BodyPartExamined=None), policy)[0].action == "lossy"
    assert through(ct(BodyPartExamined="CHEST"), policy)[0].action == "lossless"


@pytest.mark.parametrize(
    ("attributes", "action"),
    [
        ({"Modality": "MR", "SOPClassUID": uid.MRImageStorage}, "lossy"),
        ({"Modality": "MG"}, "lossless"),
        ({"SOPClassUID": uid.BreastTomosynthesisImageStorage}, "lossless"),
        ({"SOPClassUID": uid.SegmentationStorage}, "lossless"),
        ({"SOPClassUID": uid.RTDoseStorage}, "lossless"),
        ({"SOPClassUID": uid.ParametricMapStorage}, "lossless"),
        ({"LossyImageCompressionRatio": 8}, "lossless"),
        ({"DigitalSignaturesSequence": [item(MACIDNumber=1)]}, "unchanged"),
    ],
)
def test_a_sites_model_opens_a_modality_but_not_the_never_lossy_list(attributes, action):
    wide = model_with(scope={"modalities": ["ct", "mr", "mg"]})
    assert through(ct(**attributes), daic.Policy(model=wide))[0].action == action
