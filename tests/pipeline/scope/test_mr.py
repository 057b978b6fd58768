"""Which MR images are recognised as anatomical, by public and by private markers.

Each row of `mr_markers.tsv` has the markers of one real series, and the public repository or
collection where they were read. `header` rows come from DICOM files. `sidecar` rows come from the
BIDS sidecars that dcm2niix wrote, with its changes undone: it splits values at underscores, and
appends the complex component to Image Type. The sides are model-labelled.
"""

import csv
from collections import Counter
from pathlib import Path

import pytest
from pydicom import Dataset, uid

import daic
from daic.policy.terms import KINDS
from tests.support.images import code, item, mr, through
from tests.support.scope import csa, mr_header, refusal, stored, with_private

ARCHIVE = daic.Policy.load("archive")
with Path(__file__).with_name("mr_markers.tsv").open() as file:
    TABLE = list(csv.DictReader(file, delimiter="\t"))


def mapping(label, unit):
    return [item(LUTLabel=label, MeasurementUnitsCodeSequence=[code(unit, "UCUM", unit)])]


def typed(values, **attributes):
    return mr_header(ImageType=values.split("\\"), **attributes)


def from_row(row):
    keywords = ("Manufacturer", "ScanningSequence", "SequenceName", "SeriesDescription")
    header = typed(row["ImageType"], **{each: row[each] for each in keywords})
    for name, value in (each.split("=") for each in row["more"].split(";") if each):
        if name == "mapping":
            header.RealWorldValueMappingSequence = mapping(*value.split("/"))
        elif name[0].isdigit():
            with_private(header, int(name, 16), value)
        else:
            setattr(header, name, value)
    return stored(header)


@pytest.mark.filterwarnings("ignore::UserWarning")  # Real values break the rules of their VRs.
@pytest.mark.parametrize("side", ["anatomical", "exact"])
def test_real_markers(side):
    rows = [row for row in TABLE if row["side"] == side]
    assert len(rows) >= 60
    assert [e for e in rows if (refusal(from_row(e)) is None) != (side == "anatomical")] == []


@pytest.mark.parametrize(
    ("values", "description"),
    [
        (r"DERIVED\PRIMARY\W\W\DERIVED", "mDIXON"),
        (r"DERIVED\PRIMARY\IP\IP\DERIVED", "mDIXON"),
        (r"DERIVED\PRIMARY\DIXON\WATER", "WATER: Ax LAVA-Flex"),
        (r"DERIVED\PRIMARY\DIXON\OUT_PHASE", "OutPhase: Ax LAVA-Flex"),
        (r"ORIGINAL\PRIMARY\M\IN_PHASE\NORM\DIS2D", "t1_vibe_dixon_tra_in"),
        (r"ORIGINAL\PRIMARY\OTHER", "Ax T2* GRE"),
        (r"ORIGINAL\PRIMARY\T2_STAR\NONE", "T2 FFE"),
        (r"DERIVED\SECONDARY", "Sag STIR"),
    ],
)
def test_other_anatomical_images(values, description):
    assert refusal(typed(values, SeriesDescription=description)) is None


@pytest.mark.parametrize(
    "header",
    [
        typed(r"DERIVED\PRIMARY\FF\FF\DERIVED", SeriesDescription="mDIXON Quant"),
        typed(r"DERIVED\PRIMARY\R2_STAR\R2_STAR\DERIVED"),
        typed(r"DERIVED\PRIMARY\T2_STAR\T2_STAR\DERIVED"),
        typed(r"ORIGINAL\PRIMARY\T1\T1\UNSPECIFIED"),
        typed(r"ORIGINAL\PRIMARY\B1\B1\UNSPECIFIED"),
        typed(r"DERIVED\PRIMARY\R2_STAR MAP\ND"),
        typed(r"ORIGINAL\PRIMARY\FLIP ANGLE MAP\ND"),
        typed(r"DERIVED\PRIMARY\DIXON\FAT_FRACTION"),
        mr_header(SeriesDescription="R2*: IDEAL IQ"),
        mr_header(SeriesDescription="FatFrac: IDEAL IQ"),
        mr_header(SeriesDescription="T2* map"),
        mr_header(SequenceName="Bruker:B1Map"),
        mr_header(RescaleType="Hz"),
        with_private(mr_header(), 0x20051011, "T2"),
        with_private(mr_header(), 0x0019109C, "3db0map"),
    ],
)
def test_no_policy_opens_a_map(header):
    assert refusal(header, KINDS) == "mr_map"


@pytest.mark.parametrize(
    "header",
    [
        typed(r"ORIGINAL\PRIMARY\M\NOVEL"),
        typed(r"DERIVED\SECONDARY\PROCESSED", SeriesDescription="T2 FSE"),
        typed(r"DERIVED\PRIMARY\M\ND\SUB"),
        typed(r"DERIVED\SECONDARY\OTHER", SeriesDescription="T1"),
        mr_header(ImageType=None),
        mr_header(RescaleType="mmol"),
        mr_header(RealWorldValueMappingSequence=mapping("RATIO", "1")),
        mr_header(
            SharedFunctionalGroupsSequence=[
                item(RealWorldValueMappingSequence=[item(LUTLabel="X")])
            ]
        ),
        mr_header(
            PerFrameFunctionalGroupsSequence=[
                item(MRImageFrameTypeSequence=[item(FrameType=["DERIVED", "PRIMARY", "NOVEL"])])
            ]
        ),
    ],
)
def test_no_policy_opens_what_is_not_recognised(header):
    assert refusal(header, KINDS) == "mr_not_recognised"


@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian])
@pytest.mark.parametrize(
    ("tag", "ordinary", "value", "kind"),
    [
        *((0x0043102F, 0, part, "phase") for part in (1, 2, 3)),
        (0x00431039, [10**9, 8], [10**9 + 800, 8], "diffusion"),
        (0x0019109C, "efgre3d", "epiRT", "functional"),
        (0x004310A3, "", "PSEUDOCONTINUOUS", "perfusion"),
        (0x0019100C, 0, 1000, "diffusion"),
        (0x0019100A, 0, 36, "functional"),
        (0x00291010, csa("B_value", "0"), csa("B_value", "800"), "diffusion"),
        (0x00291010, b"SV10 B_value\0 ", csa("NumberOfImagesInMosaic", "36"), "functional"),
        (0x00211175, ["ORIGINAL", "PRIMARY", "M"], ["ORIGINAL", "PRIMARY", "R"], "phase"),
        (0x20011003, 1.7e38, 1000, "diffusion"),
        (0x20011013, 1, 39, "functional"),
        (0x20011081, 1, 12, "time-series"),
        (0x20051011, "M", "I", "phase"),
        (0x00651009, 0, 1000, "diffusion"),
        (0x00651050, 1, 24, "functional"),
    ],
)
def test_a_kind_that_only_a_private_element_shows(syntax, tag, ordinary, value, kind):
    assert refusal(stored(with_private(mr_header(), tag, ordinary), syntax)) is None
    header = stored(with_private(mr_header(), tag, value, block=0x12), syntax)
    assert refusal(header) == f"kind_{kind}".replace("-", "_")
    assert refusal(header, [kind]) is None


def test_a_private_type_in_a_frame_of_siemens_xa():
    inner = with_private(Dataset(), 0x00211175, ["DERIVED", "PRIMARY", "T1 MAP"])
    groups = [with_private(Dataset(), 0x002111FE, [inner])]
    assert refusal(stored(mr_header(PerFrameFunctionalGroupsSequence=groups))) == "mr_map"


@pytest.mark.parametrize(
    ("maker", "creator", "expected"),
    [("GE MEDICAL SYSTEMS", None, "kind_phase"), ("Other", None, None), ("GE", "OTHER", None)],
)
def test_whose_private_element_it_is(maker, creator, expected):
    header = mr_header(Manufacturer=maker)
    header.add_new(0x0043102F, "UN", b"\1\0")
    if creator:
        header.add_new(0x00430010, "LO", creator)
    assert refusal(stored(header, uid.ExplicitVRLittleEndian)) == expected


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"ImageType": ["ORIGINAL", "PRIMARY", "M", "MOSAIC"]}, "kind_functional"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "R_FFE", "R", "FFE"]}, "kind_phase"),
        ({"ImageComments": "b=1500(0.445,0.000,0.895)"}, "kind_diffusion"),
        ({"SequenceName": "DW EPI"}, "kind_diffusion"),
        ({"SeriesDescription": "t2_localizer"}, "no_judge_localiser_or_capture"),
        ({"SeriesDescription": "SURVEY"}, "no_judge_localiser_or_capture"),
        ({"PatientAge": "000Y", "PatientWeight": 100}, "age_placeholder"),
        ({"PatientAge": "000Y", "PatientWeight": 4}, "kind_children"),
        ({"PatientAge": "000Y", "PatientWeight": 3500}, "kind_children"),
        ({"PatientAge": "015Y", "PatientWeight": 70}, "kind_children"),
    ],
)
def test_what_stays_lossless_under_archive(attributes, expected):
    decision, _ = through(mr(**attributes), ARCHIVE)
    assert (decision.action, decision.reason_code) == ("lossless", expected)


def test_a_ge_phase_image_stays_lossless_under_archive():
    decision, _ = through(with_private(mr(SeriesDescription="Ax 3D SWAN"), 0x0043102F, 1), ARCHIVE)
    assert (decision.action, decision.reason_code) == ("lossless", "kind_phase")


def test_a_real_prostate_study(data):
    folders = sorted((data / "studies/prostate-mr").iterdir())
    middles = [(files := sorted(each.iterdir()))[len(files) // 2] for each in folders]
    results = [each.decision for each in daic.recompress_series(middles, ARCHIVE)]
    found = dict(zip((each.name for each in folders), results, strict=True))
    assert {found[name].action for name in ("02", "06", "07", "08")} == {"lossy"}
    assert Counter(each.reason_code for each in results if each.action != "lossy") >= Counter(
        no_judge_localiser_or_capture=3, kind_diffusion=2, mr_map=1
    )
