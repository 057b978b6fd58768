"""A projection or tomosynthesis image of the breast is never lossy, whatever its class."""

import pytest
from pydicom import uid

import daic
from daic.policy.terms import KINDS
from tests.support.images import code, instance, mr, through
from tests.support.scope import refusal

CLASSES = {
    "CR": uid.ComputedRadiographyImageStorage,
    "DX": uid.DigitalXRayImageStorageForPresentation,
    "CT": uid.CTImageStorage,
    "OT": uid.SecondaryCaptureImageStorage,
}


def header(modality, **attributes):
    return instance(CLASSES.get(modality, uid.MRImageStorage), modality, **attributes)


@pytest.mark.parametrize("modality", CLASSES)
def test_no_policy_makes_one_lossy(modality):
    source = mr(SOPClassUID=CLASSES[modality], Modality=modality, BodyPartExamined="BREAST")
    decision, _ = through(source, daic.Policy.load("archive").replace(allow=sorted(KINDS)))
    assert (decision.action, decision.reason_code) == ("lossless", "mammography")


@pytest.mark.parametrize(
    "marker",
    [
        {"AnatomicRegionSequence": [code("76752008", "SCT", "x")]},
        {"AnatomicRegionSequence": [code("T-04020", "SRT", "x")]},
        {"ViewCodeSequence": [code("399368009", "SCT", "x")]},
        {"ViewPosition": "CC"},
        {"ViewPosition": "RMLO"},
        {"OrganExposed": "BREAST"},
        {"CompressionForce": 90},
        {"PositionerType": "MAMMOGRAPHIC"},
        {"AnodeTargetMaterial": "RHODIUM"},
        {"ImageType": ["DERIVED", "PRIMARY", "TOMOSYNTHESIS"]},
        {"ImageType": ["ORIGINAL", "PRIMARY", "TOMO_PROJ"]},
        {"ManufacturerModelName": "Mammomat Inspiration"},
        {"ProcedureCodeSequence": [code("1", "99X", "Screening mammogram")]},
        {"SeriesDescription": "L CC", "BodyPartExamined": "CHEST"},
        {"SeriesDescription": "Left breast", "KVP": 28},
        *(
            {"StudyDescription": each}
            for each in (
                *("Mammographie bds.", "Mamografía bilateral", "Tomosynthèse", "Mamma links"),
                *("Sein droit", "Маммография", "マンモグラフィ", "乳腺钼靶", "Screeningmammografi"),
            )
        ),
    ],
)
def test_one_marker_is_enough(marker):
    assert {refusal(header(each, **marker), KINDS) for each in CLASSES} == {"mammography"}


@pytest.mark.parametrize(
    "other",
    [
        header(
            "MR", BodyPartExamined="BREAST", ImageType=["ORIGINAL"], StudyDescription="MR-Mammo"
        ),
        header("CT", BodyPartExamined="CHEST", StudyDescription="Staging of breast cancer"),
        header("CT", StudyDescription="CT Thorax bei Mamma-Ca"),
        header("CT", StudyDescription="Breast cancer staging", KVP=120),
        header("CT", SeriesDescription="TOMO TORAX"),
        header("DX", BodyPartExamined="CHEST", ViewPosition="PA", CompressionForce=0),
        header("CR", BodyPartExamined="KNEE", ViewPosition="ML"),
        header("CR", StudyDescription="Brustwirbelsäule"),
    ],
)
def test_what_is_no_mammogram(other):
    assert refusal(other) is None
