"""Query/Retrieve and `daic export`, with DCMTK and Orthanc as the callers."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom import uid
from pynetdicom import build_role, evt

from daic.dicom.derivation import new_item
from daic_service.net.commitment import COMMITMENT
from tests.support import peers
from tests.support.images import slices, to_bytes
from tests.support.tools import free_port, run, wait_for
from tests.support.volumes import volumes

pytestmark = pytest.mark.slow

FIND, MOVE, GET = (f"1.2.840.10008.5.1.4.1.2.2.{n}" for n in (1, 2, 3))
CAPTURE = uid.SecondaryCaptureImageStorage
PATIENTS = [
    ("P1", "Müller^Jan", "20200115", "081500", "A100"),
    ("P1", "Müller^Jan", "20210301", "143000", "A101"),
    ("P22", "O'Neil^Ann", "20200131", "235959", "B_7"),
    ("p3", "Smith^Bo", "20191231", "000100", "100%"),
]
STUDY_KEYS = [
    *(f"PatientID={e}" for e in ("", "*", "P1", "P?", "P*", "P2", "p1", "%", "P_", "' OR 1=1 --")),
    *(f"PatientName={e}" for e in ("müller*", "Sm?th^Bo", "O'Neil^Ann", "*n", "smith^bo", "%")),
    *(f"StudyDate={e}" for e in ("20200115", "20200101-20200131", "-20200115", "20200131-")),
    *(f"StudyTime={e}" for e in ("081500", "080000-150000", "-010000")),
    *(f"AccessionNumber={e}" for e in ("A100", "A10?", "B_7", "A_00", "100%", "1%")),
    *(f"ModalitiesInStudy={e}" for e in ("CT", "MR", "MR\\CT")),
    *(f"StudyInstanceUID={e}" for e in ("1.9.1", "1.9.0\\1.9.3", "1.9.7")),
]
QUERIES = [
    *(("-S", "STUDY", "StudyInstanceUID", each) for each in STUDY_KEYS),
    ("-S", "STUDY", "NumberOfStudyRelatedInstances", "PatientID=P1", "StudyDate=20210101-"),
    ("-S", "STUDY", "PatientName", "StudyInstanceUID=1.9.0"),
    ("-S", "SERIES", "NumberOfSeriesRelatedInstances", "StudyInstanceUID=1.9.0", "Modality=CT"),
    ("-S", "SERIES", "SeriesInstanceUID", "StudyInstanceUID=1.9.0", "Modality=MR"),
    ("-S", "IMAGE", "SOPInstanceUID", "StudyInstanceUID=1.9.2", "SeriesInstanceUID=1.9.2.1"),
    ("-S", "IMAGE", "SOPInstanceUID", "SeriesInstanceUID=1.9.2.1", "InstanceNumber=2"),
    ("-P", "PATIENT", "PatientID", "PatientName=*"),
    ("-P", "PATIENT", "NumberOfPatientRelatedStudies", "PatientID=P1"),
    ("-P", "STUDY", "StudyInstanceUID", "PatientID=P1"),
]


def study(number):
    datasets = slices(2)
    keywords = ("PatientID", "PatientName", "StudyDate", "StudyTime", "AccessionNumber")
    for index, each in enumerate(datasets, 1):
        each.SpecificCharacterSet = "ISO_IR 100"
        each.update(dict(zip(keywords, PATIENTS[number], strict=True)))
        each.StudyInstanceUID, each.SeriesInstanceUID = f"1.9.{number}", f"1.9.{number}.1"
        each.SOPInstanceUID, each.InstanceNumber = f"1.9.{number}.1.{index}", index
        each.file_meta.MediaStorageSOPInstanceUID = each.SOPInstanceUID
    return datasets


def settings(viewer, more=""):
    return f'{more}\n[query]\ntitles = ["VIEWER"]\nmove_to = "VIEWER@127.0.0.1:{viewer}"\n'


def call(program, port, model, level, *keys, flags=(), title="VIEWER"):
    """What it printed, and the data sets that it wrote."""
    keys = [f"QueryRetrieveLevel={level}", "SpecificCharacterSet=ISO_IR 192", *keys]
    with tempfile.TemporaryDirectory() as folder:
        words = [model, "-v", "-aet", title, "-od", folder, *flags, "127.0.0.1", port]
        done = run(program, *words, *(e for key in keys for e in ("-k", key)), status=None)
        found = [pydicom.dcmread(each, force=True) for each in sorted(Path(folder).iterdir())]
    return done.stdout + done.stderr, found


def find(port, model, level, wanted, *keys, **options):
    said, found = call("findscu", port, model, level, wanted, *keys, flags=["-X"], **options)
    assert "Final Find Response (Success)" in said, said
    return sorted(str(each.get(wanted)) for each in found)


def get(port, level, *keys, flags=()):
    return call("getscu", port, "-S", level, *keys, flags=flags)


def move(port, viewer, level, *keys, to="VIEWER", flags=()):
    return call("movescu", port, "-S", level, *keys, flags=["-aem", to, "+P", viewer, *flags])


def cancelled_get(port, study_uid):
    """The last response. DCMTK cannot cancel at a moment that is sure to be in time."""

    def store(event):
        event.assoc.send_c_cancel(1, query_model=GET)
        return 0

    contexts = [(each, uid.ImplicitVRLittleEndian) for each in (GET, uid.CTImageStorage)]
    role, handlers = build_role(uid.CTImageStorage, scp_role=True), [(evt.EVT_C_STORE, store)]
    line = peers.associate(port, contexts, "VIEWER", ext_neg=[role], evt_handlers=handlers)
    wanted = new_item(QueryRetrieveLevel="STUDY", StudyInstanceUID=study_uid)
    *_, (last, _) = line.send_c_get(wanted, GET, msg_id=1)
    line.release()
    return last


def assert_exact(found, sources):
    assert [each.SOPInstanceUID for each in found] == [each.SOPInstanceUID for each in sources]
    for one, source in zip(found, sources, strict=True):
        assert np.array_equal(one.pixel_array, source.pixel_array)


def test_queries_match_as_in_orthanc_and_give_nothing_to_others(tmp_path):
    viewer, port = free_port(), free_port()
    sources = [each for number in range(len(PATIENTS)) for each in study(number)]
    known = {"viewer": ["VIEWER", "127.0.0.1", viewer], "daic": ["DAIC", "127.0.0.1", port]}
    with (
        peers.orthanc(tmp_path / "o", DicomModalities=known, DicomAet="PACS") as (web, theirs),
        peers.node(tmp_path / "a", config=settings(viewer), port=port) as node,
    ):
        node.send(*sources)
        for each in sources:
            web.post("/instances", content=to_bytes(each)).raise_for_status()
        node.settled()
        assert len(QUERIES) >= 40
        assert {each: find(port, *each) for each in QUERIES} == {
            each: find(theirs, *each) for each in QUERIES
        }

        # Orthanc finds nothing here. For the standard, ? stands for any one character.
        assert find(port, "-P", "PATIENT", "PatientID", "PatientName=M?ller^Jan") == ["P1"]

        said, found = call("findscu", port, "-S", "STUDY", "PatientName", flags=["-X"], title="X")
        assert "No Acceptable Presentation Contexts" in said and not found
        said, found = move(port, viewer, "STUDY", "StudyInstanceUID=1.9.0", to="OTHER")
        assert "MoveDestinationUnknown" in said and not found
        for keys in (["StudyInstanceUID="], ["StudyInstanceUID=*"], ["PatientID=P1"]):
            said, found = get(port, "STUDY", *keys)
            assert "DataSetDoesNotMatchSOPClass" in said and not found

        # Orthanc as the caller, after a reload.
        web.delete(f"/patients/{web.get('/patients').json()[0]}").raise_for_status()
        node.reload(f'[query]\ntitles = ["PACS", "VIEWER"]\nmove_to = "PACS@127.0.0.1:{theirs}"')
        query = web.post("/modalities/daic/query", json={"Level": "Study", "Query": {}}).json()
        web.post(f"{query['Path']}/retrieve", content="PACS").raise_for_status()
        assert peers.held_by(web).keys() == {each.SOPInstanceUID for each in sources}

        catalog = node.archive / ".daic/catalog.sqlite"
        node.daic("erase", "--patient-id", "P22", "--yes")
        assert b"Neil" not in catalog.read_bytes() and b"Smith" in catalog.read_bytes()
        catalog.write_bytes(bytes(8192))
        wait_for(lambda: catalog.exists() and b"Smith" in catalog.read_bytes())
        assert find(port, "-P", "PATIENT", "PatientID") == ["P1", "p3"]
        node.reload("settle = 0")
        wait_for(lambda: not catalog.exists())
        line = peers.associate(port, [(FIND, uid.ImplicitVRLittleEndian)], "VIEWER")
        assert not line.is_established
    catalog.write_bytes(bytes(8192))
    assert "catalog is damaged" in node.daic("check", "--repair", status=1).stdout
    assert not catalog.exists()
    said = node.log.read_text()
    assert "C-FIND from VIEWER" in said and not any(e in said for e in ("ller", "Neil", "A100"))


def test_a_series_comes_as_its_originals_while_they_are_kept_and_then_as_lossy(tmp_path):
    viewer, sources, whole = free_port(), study(0), "StudyInstanceUID=1.9.0"

    def exported(name):
        node.daic("export", "--accession", "A100", "-o", tmp_path / name)
        return [pydicom.dcmread(each) for each in files_of(name)]

    def files_of(name):
        return sorted((tmp_path / name).rglob("*.dcm"))

    with peers.node(tmp_path / "a", config=settings(viewer, "keep_days = 1")) as node:
        node.send(*sources)
        results = sorted(row["result_uid"] for row in node.settled())
        assert_exact(get(node.port, "STUDY", whole)[1], sources)
        last = cancelled_get(node.port, "1.9.0")
        counts = last.NumberOfCompletedSuboperations, last.NumberOfRemainingSuboperations
        assert (last.Status, *counts) == (0xFE00, 1, 1)
        said, found = get(node.port, "IMAGE", f"SOPInstanceUID={results[0]}")
        assert not found and "Number of Failed Suboperations    : 1" in said

        node.reload(settings(viewer, 'keep_days = 0\npacks = "packs"'))
        wait_for(lambda: all(row["pack"] for row in node.rows()))
        assert_exact(move(node.port, viewer, "SERIES", "SeriesInstanceUID=1.9.0.1")[1], sources)
        assert_exact(exported("originals"), sources)

        shutil.rmtree(tmp_path / "packs")
        assert find(node.port, "-S", "IMAGE", "SOPInstanceUID", whole) == results
        said, found = get(node.port, "IMAGE", whole, "SOPInstanceUID=1.9.0.1.1")
        assert not found and "Number of Failed Suboperations    : 1" in said
        plain = get(node.port, "STUDY", whole)[1]
        stored = move(node.port, viewer, "STUDY", whole, flags=["+xa"])[1]
        assert {each.file_meta.TransferSyntaxUID for each in stored} == {uid.JPEG2000}
        assert [each.SOPInstanceUID for each in plain] == results
        assert {each.LossyImageCompression for each in plain} == {"01"}
        assert_exact(plain, stored)
        assert_exact(exported("lossy"), stored)
        both = [volumes(each, tmp_path) for each in map(files_of, ("originals", "lossy"))]
        assert both[0] == both[1] and both[0][0]
        again = node.daic("export", "--study", "1.9.0", "-o", tmp_path / "originals", status=2)
        assert "new folder" in again.stderr and len(list(tmp_path.glob("originals/**/*.*"))) == 4


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A node with two exact images in one series, and the port of its move destination."""
    viewer, sources = free_port(), study(0)
    for each in sources:
        each.SOPClassUID = each.file_meta.MediaStorageSOPClassUID = CAPTURE
        each.Modality = "OT"
    with peers.node(tmp_path_factory.mktemp("n") / "a", config=settings(viewer)) as node:
        node.send(*sources)
        node.settled()
        yield node, viewer


def moved(node, **keys):
    """The final response and its identifier."""
    line = peers.associate(node.port, [(MOVE, uid.ImplicitVRLittleEndian)], "VIEWER")
    wanted = new_item(**{"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": "1.9.0"} | keys)
    *_, last = line.send_c_move(wanted, "VIEWER", MOVE, msg_id=77, priority=1)
    line.release()
    assert "NumberOfRemainingSuboperations" not in last[0]
    assert not any((node.archive / ".daic/partial").iterdir())
    return last


@pytest.mark.parametrize(
    ("answers", "status", "counts", "failed"),
    [
        ([0, 0], 0, (2, 0, 0), None),
        ([0xB007, 0xB000], 0xB000, (0, 2, 0), None),
        ([0, 0xA700], 0xB000, (1, 0, 1), "1.9.0.1.2"),
        ([0xC000, 0x0124], 0xA702, (0, 0, 2), ["1.9.0.1.1", "1.9.0.1.2"]),
        ([None], 0xA702, (0, 0, 2), ["1.9.0.1.1", "1.9.0.1.2"]),
    ],
)
def test_a_move_names_its_originator_and_counts_its_outcomes(
    served, answers, status, counts, failed
):
    (node, viewer), requests = served, []

    def store(event):
        requests.append(event.request)
        if (answer := answers[len(requests) - 1]) is None:
            event.assoc.abort()
        return answer

    with peers.scp(viewer, store, [(CAPTURE,)]):
        last, identifier = moved(node, StudyDate="19990101")  # Only unique keys count.
    kinds = ("Completed", "Warning", "Failed")
    assert tuple(last.get(f"NumberOf{each}Suboperations") for each in kinds) == counts
    assert last.Status == status
    assert (identifier.FailedSOPInstanceUIDList if identifier else None) == failed
    assert {
        (e.MoveOriginatorApplicationEntityTitle, e.MoveOriginatorMessageID, e.Priority)
        for e in requests
    } == {("VIEWER", 77, 1)}


def test_a_destination_that_is_down_is_not_called_unknown(served):
    last, identifier = moved(served[0])
    assert last.Status == 0xA702 and len(identifier.FailedSOPInstanceUIDList) == 2
    last, identifier = moved(served[0], StudyInstanceUID="")
    assert (last.Status, last.NumberOfFailedSuboperations) == (0xA900, 0) and not identifier


def test_a_match_has_the_unique_keys_above_it_and_its_availability(served):
    _, found = call("findscu", served[0].port, "-P", "IMAGE", "InstanceNumber=2", flags=["-X"])
    assert [{e.keyword: e.value for e in each} for each in found] == [
        {
            "PatientID": "P1",
            "StudyInstanceUID": "1.9.0",
            "SeriesInstanceUID": "1.9.0.1",
            "SOPInstanceUID": "1.9.0.1.2",
            "InstanceNumber": 2,
            "RetrieveAETitle": "DAIC",
            "QueryRetrieveLevel": "IMAGE",
            "InstanceAvailability": "ONLINE",
        }
    ]
    count = "NumberOfStudyRelatedSeries"
    for key, is_warned in ((count, False), (f"{count}=9", True)):
        said, _ = call("findscu", served[0].port, "-S", "STUDY", key)
        assert ("Unsupported" in said) == is_warned, said


def test_a_commitment_request_must_name_the_well_known_instance(served):
    line = peers.associate(served[0].port, [(COMMITMENT, uid.ImplicitVRLittleEndian)])
    item = new_item(ReferencedSOPClassUID=CAPTURE, ReferencedSOPInstanceUID="1.9.0.1.1")
    message = new_item(TransactionUID="1.2", ReferencedSOPSequence=[item])
    assert line.send_n_action(message, 1, COMMITMENT, "1.2.3")[0].Status == 0x0112
    line.release()
