"""What every backend of the PACS interface must do."""

import io
from contextlib import closing, contextmanager

import pydicom
import pytest

from daic.runtime.isolation import Workers
from daic_service.files.envelope import Decoder, Envelope
from daic_service.net.addresses import Caller, parse_address
from daic_service.net.errors import RefusedError, UnreachableError
from daic_service.pacs.backends import pacs_at
from daic_service.pacs.interface import Instance
from daic_service.pacs.query import Query
from tests.support import peers
from tests.support.images import save, slices, uids
from tests.support.tools import free_port

OPEN = {"DicomAlwaysAllowFind": True, "DicomAlwaysAllowGet": True, "DicomWeb": {"Enable": True}}
SERVERS = ("orthanc", "dicomweb", "dimse", "dcmqrscp")


@contextmanager
def address_of(kind, folder):
    if kind == "folder":
        yield folder / "tree"
    elif kind == "dcmqrscp":
        with peers.dcmqrscp(folder / "q", free_port()) as port:
            yield parse_address(f"ARCHIVE@127.0.0.1:{port}")
    else:
        with peers.orthanc(folder / "o", **OPEN) as (web, port):
            known = {"orthanc": f"orthanc+{web.base_url}", "dicomweb": f"{web.base_url}/dicom-web"}
            yield parse_address(known.get(kind, f"ORTHANC@127.0.0.1:{port}"))


@pytest.fixture(
    scope="module", params=["folder", *(pytest.param(e, marks=pytest.mark.slow) for e in SERVERS)]
)
def pacs(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pacs")
    with (
        address_of(request.param, folder) as address,
        Workers() as workers,
        closing(pacs_at(address, Caller(), Decoder(workers, folder))) as backend,
    ):
        yield backend


class Study:
    def __init__(self, pacs, folder):
        self.uid = pydicom.uid.generate_uid()
        self.series = f"{self.uid[:50].rstrip('.')}.1"
        self.sources = slices(3, StudyInstanceUID=self.uid, SeriesInstanceUID=self.series)
        self.files = [Envelope.of(save(e, folder / f"in/{n}")) for n, e in enumerate(self.sources)]
        for each in self.files:
            pacs.store(each)
        pacs.close()


@pytest.fixture
def study(pacs, tmp_path):
    return Study(pacs, tmp_path)


def read(path):
    return pydicom.dcmread(io.BytesIO(path.read_bytes()))


def test_it_lists_what_was_stored(pacs, study):
    assert study.uid in {each.uid for each in pacs.find(Query())}
    found = pacs.look(study.uid)
    assert (found.count, found.modalities, str(found.day)) == (3, ("CT",), "2020-01-02")
    held = pacs.instances(study.uid)
    assert sorted(each.uid for each in held) == uids(study.sources)
    assert {(each.study, each.series) for each in held} == {(study.uid, study.series)}
    assert pacs.locate(study.uid, study.series, held[0].uid) == held[:1]


def test_what_it_does_not_hold_is_absent(pacs, study, tmp_path):
    assert pacs.look("1.9.9") is None and pacs.instances("1.9.9") == []
    assert pacs.locate(study.uid, study.series, "1.9.9") == []
    assert pacs.download(Instance(study.uid, study.series, "1.9.9", "0" * 8), tmp_path) is None


def test_it_gives_back_what_was_stored(pacs, study, tmp_path):
    (folder := tmp_path / "out").mkdir()
    sizes, sources = [], {each.SOPInstanceUID: each for each in study.sources}
    pacs.fetch(study.uid, folder, sizes.append)
    assert {each.SOPInstanceUID: each for each in map(read, folder.iterdir())} == sources
    assert sum(sizes) > 3 * 96 * 96 * 2
    for each in pacs.instances(study.uid):
        assert read(pacs.download(each, tmp_path)) == sources[each.uid]


def test_storing_an_instance_again_does_not_double_it(pacs, study):
    pacs.store(study.files[0])
    pacs.close()
    assert len(pacs.instances(study.uid)) == 3


def test_it_withdraws_only_what_is_named(pacs, study, tmp_path):
    first, *rest = pacs.instances(study.uid)
    for _ in range(2):
        pacs.withdraw([first], study.files[0], exact=True)
        pacs.close()
    held = set(pacs.instances(study.uid))
    if pacs.deletes:
        assert held == set(rest) and pacs.download(first, tmp_path) is None
    else:
        (note,) = held - {first, *rest}
        (named,) = read(pacs.download(note, tmp_path)).ContentSequence
        assert named.ReferencedSOPSequence[0].ReferencedSOPInstanceUID == first.uid


@pytest.mark.parametrize("form", ["orthanc+http://{}", "http://{}/dicom-web", "PACS@{}"])
def test_a_server_that_does_not_answer_is_never_taken_for_an_empty_one(form, tmp_path):
    address = parse_address(form.format(f"127.0.0.1:{free_port()}"))
    pacs = pacs_at(address, Caller(), Decoder(Workers(), tmp_path))
    for ask in (
        lambda: list(pacs.find(Query())),
        lambda: pacs.look("1.2"),
        lambda: pacs.instances("1.2"),
        lambda: pacs.locate("1.2", "1.3", "1.4"),
        lambda: pacs.download(Instance("1.2", "1.3", "1.4", "0" * 8), tmp_path),
    ):
        with pytest.raises((UnreachableError, RefusedError)):
            ask()
