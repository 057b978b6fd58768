"""The kinds that stay lossless unless allowed, maps, and the veto of the pixels."""

import numpy as np
import pytest
from pydicom import uid

import daic
from daic.pipeline.path import Circumstances
from daic.pipeline.series import SeriesPlan
from daic.policy.terms import KINDS
from tests.support.checks import assert_faithful
from tests.support.images import code, ct, head, item, model_with, through, to_bytes

AXIAL = ["ORIGINAL", "PRIMARY", "AXIAL"]
MR = {"Modality": "MR", "SOPClassUID": uid.MRImageStorage}
WIDE = model_with(scope={"modalities": ["ct", "mr"]})
CASES = [
    ("multi-energy", {"ImageType": [*AXIAL, "VMI"]}),
    ("multi-energy", {"MultienergyCTAcquisition": "YES"}),
    ("multi-energy", {"SeriesDescription": "Mono 70keV"}),
    ("perfusion", {"ImageType": [*AXIAL, "PERFUSION"]}),
    ("perfusion", {"ProtocolName": "Hirnperfusion"}),
    ("attenuation-correction", {"ImageType": [*AXIAL, "ATTENUATION"]}),
    ("attenuation-correction", {"SeriesDescription": "AC CT Brain"}),
    ("planning", {"StudyDescription": "Gamma Knife"}),
    ("planning", {"SeriesDescription": "Neuronavigation 1mm"}),
    ("cone-beam", {"SeriesDescription": "DynaCT"}),
    ("cone-beam", {"ManufacturerModelName": "NewTom 5G"}),
    ("quality-control", {"QualityControlImage": "YES"}),
    ("quality-control", {"StudyDescription": "Konstanzprüfung"}),
    ("animals", {"PatientSpeciesDescription": "Canis lupus familiaris"}),
    ("animals", {"AnatomicalOrientationType": "QUADRUPED"}),
    ("children", {"PatientAge": "003D"}),
    ("children", {"PatientAge": "017Y"}),
    ("children", {"PatientBirthDate": "20020103"}),
    ("children", {"PatientBirthDate": None, "ProtocolName": "Pediatric head"}),
    ("angiography", {"SeriesDescription": "CTA 0.6"}),
    ("functional", MR | {"SeriesDescription": "rs-fMRI"}),
    ("functional", MR | {"SequenceName": "*epfid2d1_64"}),
    ("diffusion", MR | {"SequenceName": "*ep_b1000t"}),
    ("diffusion", MR | {"DiffusionBValue": 800.0}),
    ("perfusion", MR | {"SeriesDescription": "3D pCASL"}),
    ("phase", MR | {"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]}),
    ("time-series", MR | {"NumberOfTemporalPositions": 6}),
    ("parameter-series", MR | {"SeriesDescription": "T1 VFA 15"}),
]


def policy_for(attributes, **settings):
    return (
        daic.Policy(model=WIDE, **settings) if "Modality" in attributes else daic.Policy(**settings)
    )


def test_every_kind_has_a_case():
    assert {kind for kind, _ in CASES} | {"shared-frame"} == KINDS


@pytest.mark.parametrize(("kind", "attributes"), CASES)
def test_a_kind_stays_lossless_until_it_is_allowed_by_name(kind, attributes):
    source = to_bytes(ct(SpecificCharacterSet="ISO_IR 192", **attributes))
    decision, output = through(source, policy_for(attributes, allow=sorted(KINDS - {kind})))
    assert decision.action == "lossless"
    assert kind in decision.reason
    assert_faithful(source, output, "lossless")
    assert through(source, policy_for(attributes, allow=kind))[0].action == "lossy"


def test_a_frame_of_reference_shared_with_pet_or_radiotherapy():
    shared = Circumstances(series=SeriesPlan(shares_frame=True))
    assert '"shared-frame"' in through(ct(), None, shared)[0].reason
    assert through(ct(), daic.Policy(allow="shared-frame"), shared)[0].action == "lossy"


@pytest.mark.parametrize(
    "attributes",
    [
        {"PatientBirthDate": "20020102"},
        {"PatientAge": "040Y", "ProtocolName": "Head adult or child"},
        {"PatientSpeciesDescription": "Homo sapiens"},
        {"QualityControlImage": "NO"},
        {"SeriesDescription": "Head AC-PC"},
        MR | {"StudyDescription": "Brain with DWI and perfusion", "SeriesDescription": "T2 TSE"},
        MR | {"SeriesDescription": "T1 FLASH FA 15"},
    ],
)
def test_what_only_resembles_a_kind_is_ordinary(attributes):
    assert through(ct(**attributes), policy_for(attributes))[0].action == "lossy"


def test_a_rule_allows_a_kind_only_for_what_it_matches():
    rule = {"name": "teenagers", "match": {"min_patient_age": 16}, "allow": "children"}
    policy = daic.Policy(rules=[rule])
    assert through(ct(PatientAge="016Y"), policy)[0].action == "lossy"
    assert through(ct(PatientAge="015Y"), policy)[0].action == "lossless"


def in_units(unit):
    return [item(MeasurementUnitsCodeSequence=[code(unit, "UCUM", unit)])]


@pytest.mark.parametrize(
    ("attributes", "reason"),
    [
        ({"ImageType": [*AXIAL, "MAT_SPECIFIC"]}, "material"),
        ({"ImageType": [*AXIAL, "ELECTRON_DENSITY"]}, "material"),
        ({"SeriesDescription": "Iodine map"}, "material"),
        ({"RescaleType": "MGML"}, "material"),
        ({"ImageType": [*AXIAL, "RCBF"]}, "perfusion maps"),
        ({"SeriesDescription": "Tmax"}, "perfusion maps"),
        (MR | {"ImageType": ["ORIGINAL", "PRIMARY", "ADC"]}, "MR maps"),
        (MR | {"SeriesDescription": "T2 map"}, "MR maps"),
        ({"RealWorldValueMappingSequence": in_units("mg/ml")}, "measured quantity"),
    ],
)
def test_no_policy_opens_a_map(attributes, reason):
    decision, _ = through(ct(**attributes), daic.Policy(model=WIDE, allow=sorted(KINDS)))
    assert decision.action == "lossless"
    assert reason in decision.reason


def test_a_mapping_to_hounsfield_units_is_no_map():
    assert through(ct(RealWorldValueMappingSequence=in_units("[hnsf'U]")))[0].action == "lossy"


def with_patch(rows, columns, value):
    pixels = head()
    pixels[rows, columns] = value
    return pixels


@pytest.mark.parametrize(
    ("pixels", "spacing", "reason"),
    [
        (with_patch(slice(55, 105), slice(50, 75), -820), 1.4, "show lungs"),
        (head(), 2.4, "far wider than a head"),
    ],
)
def test_the_pixels_outweigh_a_tag_of_head(pixels, spacing, reason):
    source = ct(pixels, PixelSpacing=[spacing, spacing])
    decision, _ = through(source)
    assert decision.action == "lossless"
    assert reason in decision.reason
    assert "pixels show" not in through(source, daic.Policy(model=WIDE))[0].reason


@pytest.mark.parametrize(
    "pixels",
    [
        with_patch(slice(55, 105), slice(50, 75), -1000),
        np.vstack([head(), np.full((30, 160), -820, np.int16)]),
        np.pad(np.vstack([head(), np.full((4, 160), 200, np.int16)]), ((0, 0), (40, 40)), "edge"),
    ],
    ids=["sinus", "pillow", "table"],
)
def test_what_lies_in_and_around_a_head_is_no_trunk(pixels):
    assert through(ct(pixels, PixelSpacing=[1.4, 1.4]))[0].action == "lossy"


@pytest.mark.parametrize("image_type", [None, "", ["", "PRIMARY"]])
def test_an_image_with_no_type_is_not_called_derived(image_type):
    decision, _ = through(ct(ImageType=image_type))
    assert decision.action == "lossless"
    assert decision.reason == "it has no Image Type to say that it is an original"
