"""Time series and parameter series, from the structure of a study."""

import pytest
from pydicom import uid

import daic
from daic.pipeline.scope.repeats import acquisition_of, kind_of
from tests.support import tools
from tests.support.images import changed, instance, item, save
from tests.support.scope import scan

ARCHIVE = daic.Policy.load("archive")
SE = {"ScanningSequence": "SE", "FlipAngle": 90}
CT = {"Modality": "CT", "EchoTime": None, "RepetitionTime": None, "FlipAngle": None}
ONE_SERIES = {"SeriesInstanceUID": "1.2.3.99"}


def stack(number, corner=(0, 0, 0), step=3, **attributes):
    """The headers of four slices."""
    usual = {
        "SeriesInstanceUID": f"1.2.3.{number}",
        "AcquisitionTime": f"10{number:02}00",
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "ScanningSequence": "GR",
        "RepetitionTime": 4,
        "EchoTime": 1.5,
        "FlipAngle": 12,
    }
    places = ([*corner[:2], round(corner[2] + step * n, 3)] for n in range(4))
    headers = (instance(uid.MRImageStorage, "MR", ImagePositionPatient=each) for each in places)
    return [changed(each, **usual | attributes) for each in headers]


def kinds(*scans):
    series = {}
    for header in (header for n, each in enumerate(scans) for header in stack(n, **each)):
        series.setdefault(header.SeriesInstanceUID, []).append(acquisition_of(header))
    study = [each for acquisitions in series.values() for each in acquisitions]
    return {kind_of(each, study) for each in series.values()}


def varied(keyword, *values, **same):
    return [same | {keyword: each} for each in values]


TIME = {
    "a series for each time point": [{}] * 3,
    "one series": [ONE_SERIES] * 3,
    "no times": [{"AcquisitionTime": None}] * 3,
    "rounded positions": varied("corner", (0, 0, 0.04), (0.01, 0, 0.06), (0, 0, -0.02)),
    "CT perfusion": [CT | ONE_SERIES] * 8,
    "gated CT": varied(
        "SeriesDescription", *(f"{n}0%" for n in range(10)), **CT, AcquisitionTime=None
    ),
}
PARAMETER = {
    "flip angles": varied("FlipAngle", 2, 5, 10, 15),
    "two flip angles": [{"FlipAngle": 2}, {"FlipAngle": 15, "RepetitionTime": 4.3}],
    "echoes": varied("EchoTime", 10, 20, 30, **ONE_SERIES),
    "inversion times": [{"InversionTime": n, "RepetitionTime": 2 * n} for n in (100, 400, 1600)],
    "repetition times": varied("RepetitionTime", 200, 400, 800, 1600, **SE),
}
ORDINARY = {
    "before and after contrast": [{}, {"ContrastBolusAgent": "Gd"}],
    "a slightly larger angle": varied("FlipAngle", 10, 15),
    "another angle after contrast": [{}, {"ContrastBolusAgent": "Gd", "FlipAngle": 30}],
    "T1 twice, PD, T2 and FLAIR": [
        SE | {"RepetitionTime": repeat, "EchoTime": echo, "InversionTime": inversion}
        for repeat, echo, inversion in (
            *((500, 10, 0), (500, 10, 0), (3000, 12, 0), (3000, 100, 0), (9000, 100, 2500)),
        )
    ],
    "filtered copies of a pair": varied("AcquisitionTime", "1000", "1000", "1010", "1010"),
    "Dixon": [{"ImageType": ["DERIVED", "PRIMARY", e]} for e in ("W", "F", "IP", "OP")] * 2,
    "Dixon by description": varied("SeriesDescription", "WATER: T1", "FAT: T1", "InPhase: T1"),
    "stations": varied("corner", (0, 0, 0), (0, 300, 0), (0, 600, 0)),
    "stacks that overlap": varied("corner", (0, 0, 0), (0, 0, 9), (0, 0, -9), (0, 0, 9)),
    "thin slices": [{"step": 0.3}],
    "five phases of CT": [CT] * 5,
    "five phases of CT in one series": [CT | ONE_SERIES] * 5,
    "reconstructions of one CT": [CT | {"AcquisitionTime": "1000"}] * 8,
}


@pytest.mark.parametrize(
    ("scans", "kind"),
    [
        pytest.param(scans, kind, id=name)
        for table, kind in (
            (TIME, "time-series"),
            (PARAMETER, "parameter-series"),
            (ORDINARY, None),
        )
        for name, scans in table.items()
    ],
)
def test_the_structure_of_a_study(scans, kind):
    assert kinds(*scans) == {kind}


@pytest.mark.parametrize(("times", "kind"), [(2, None), (3, "time-series")])
def test_the_frames_of_one_enhanced_object(times, kind):
    groups = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])],
            FrameContentSequence=[item(TemporalPositionIndex=time + 1)],
        )
        for time in range(times)
        for z in range(4)
    ]
    header = instance(uid.EnhancedMRImageStorage, "MR", PerFrameFunctionalGroupsSequence=groups)
    assert kind_of([acquisition_of(header)], ()) == kind


def reasons(sources, policy=ARCHIVE):
    return [each.decision.reason_code for each in daic.recompress_series(sources, policy)]


def test_the_library_keeps_them_lossless_until_they_are_allowed():
    angles = [each for n in (2, 8, 15) for each in scan(n, FlipAngle=n)]
    assert reasons([*angles, *scan(1, study="1.2.4")]) == [
        *["kind_parameter_series"] * 3,
        "accepted_by_noise",
    ]
    assert set(reasons(angles, ARCHIVE.replace(allow="parameter-series"))) == {"accepted_by_noise"}


@pytest.mark.slow
def test_a_later_time_point_takes_the_lossy_ones_of_a_folder_back(tmp_path):
    def compress(*numbers):
        for number in numbers:
            save(scan(number)[0], tmp_path / f"in/{number}/0.dcm")
        found = tools.records(
            "compress", tmp_path / "in", "-o", tmp_path / "out", "--policy", "archive"
        )
        return [(each["action"], each["reason_code"]) for each in found]

    assert compress(1, 2) == [("lossy", "accepted_by_noise")] * 2
    assert compress(3) == [("lossless", "kind_time_series")] * 3
