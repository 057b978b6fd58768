"""What every backend of the PACS interface must do."""

import io
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import numpy as np
import pydicom
import pytest

from daic.runtime.isolation import Workers
from daic_service.files.envelope import Decoder, Envelope
from daic_service.migration.listing import Listing
from daic_service.migration.selection import Selection
from daic_service.net.addresses import Caller, parse_address
from daic_service.net.errors import RefusedError, UnreachableError
from daic_service.pacs.backends import pacs_at
from daic_service.pacs.interface import Instance
from daic_service.pacs.query import CutShortError, Query
from tests.support import peers
from tests.support.images import changed, image, save, slices, to_bytes, uids
from tests.support.memory_pacs import MemoryPacs, MemoryServer
from tests.support.orthanc_server import OrthancServer
from tests.support.tiny_pacs import tiny_pacs
from tests.support.tools import free_port

OPEN = {"DicomAlwaysAllowFind": True, "DicomAlwaysAllowGet": True, "DicomWeb": {"Enable": True}}
SERVERS = ("orthanc", "dicomweb", "dimse", "dcmqrscp", "tiny-dimse", "tiny-dicomweb")


@contextmanager
def address_of(kind, folder):
    if kind == "folder":
        yield folder / "tree"
    elif kind == "dcmqrscp":
        with peers.dcmqrscp(folder / "q", free_port()) as port:
            yield parse_address(f"ARCHIVE@127.0.0.1:{port}")
    elif kind.startswith("tiny"):
        with tiny_pacs(folder / "t") as addresses:
            yield parse_address(addresses[kind == "tiny-dicomweb"])
    else:
        with peers.orthanc(folder / "o", **OPEN) as (web, port):
            known = {"orthanc": f"orthanc+{web.base_url}", "dicomweb": f"{web.base_url}/dicom-web"}
            yield parse_address(known.get(kind, f"ORTHANC@127.0.0.1:{port}"))


def slow(*kinds):
    return [pytest.param(each, marks=pytest.mark.slow) for each in kinds]


@pytest.fixture(scope="module", params=["folder", "memory", *slow(*SERVERS)])
def pacs(request, tmp_path_factory):
    if request.param == "memory":
        (backend := MemoryPacs(MemoryServer())).is_unsure = False
        yield backend
        return
    folder = tmp_path_factory.mktemp("pacs")
    with (
        address_of(request.param, folder) as address,
        Workers() as workers,
        closing(pacs_at(address, Caller(), Decoder(workers, folder))) as backend,
    ):
        backend.is_unsure = request.param == "tiny-dimse"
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


def listed(pacs, study):
    """None from the one server whose C-FIND may lose matches, if daic has said that it did."""
    try:
        return pacs.instances(study.uid)
    except CutShortError as error:
        assert pacs.is_unsure and "cannot be sure" in str(error)
        return None


def test_it_lists_what_was_stored(pacs, study):
    assert study.uid in {each.uid for each in pacs.find(Query(uid=study.uid))}
    with closing(Listing(pacs, Selection())) as listing:
        assert study.uid in {each.uid for each in listing} or (pacs.is_unsure and listing.doubts)
    found = pacs.look(study.uid)
    assert (found.count, found.modalities, str(found.day)) == (3, ("CT",), "2020-01-02")
    if (held := listed(pacs, study)) is None:
        return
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
    for uid in sources:
        (each,) = pacs.locate(study.uid, study.series, uid)
        assert read(pacs.download(each, tmp_path)) == sources[each.uid]


def test_storing_an_instance_again_does_not_double_it(pacs, study):
    pacs.store(study.files[0])
    pacs.close()
    assert pacs.look(study.uid).count == 3


def test_it_withdraws_only_what_is_named(pacs, study, tmp_path):
    first, *rest = (pacs.locate(study.uid, study.series, e)[0] for e in uids(study.sources))
    for _ in range(2):
        pacs.withdraw([first], study.files[0], exact=True)
        pacs.close()
    if pacs.deletes:
        assert set(listed(pacs, study)) == set(rest) and pacs.download(first, tmp_path) is None
    else:
        (folder := tmp_path / "out").mkdir()
        assert pacs.look(study.uid).count == 4
        pacs.fetch(study.uid, folder, lambda _: None)
        (note,) = (each for each in map(read, folder.iterdir()) if each.Modality == "KO")
        (named,) = note.ContentSequence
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


class Site:
    """A server that can tell and do more: daic's view of it, and other people's."""

    def __init__(self, pacs, server, send):
        self.pacs, self.server, self.send = pacs, server, send

    def held(self, study="1.2.3"):
        return {each.key for each in self.pacs.instances(study)}


@pytest.fixture(params=["memory", *slow("orthanc")])
def site_with(request, tmp_path):
    def memory(overwrites, quota):
        server = MemoryServer(overwrites=overwrites)
        server.quota = quota
        return Site(MemoryPacs(server), server, lambda each: server.put(to_bytes(each), "SCANNER"))

    def orthanc(overwrites, quota):
        settings = {"OverwriteInstances": overwrites, "MaximumStorageSize": quota >> 20}
        web, port = stack.enter_context(peers.orthanc(tmp_path / "o", **settings))
        server = OrthancServer(web)
        pacs = pacs_at(parse_address(server.address), Caller(), Decoder(Workers(), tmp_path))
        return Site(pacs, server, partial(peers.send, port))

    with ExitStack() as stack:
        make = memory if request.param == "memory" else orthanc
        yield lambda overwrites=False, quota=0: make(overwrites, quota)


def test_one_uid_under_two_patients_is_two_instances(site_with):
    site, (source,) = site_with(), slices(1)
    assert site.server.put(to_bytes(source))
    assert site.pacs.look("1.2.3").stamp and len(before := site.pacs.patients()) == 1
    assert site.server.put(to_bytes(changed(source, PatientID="OTHER")))
    held = site.pacs.locate("1.2.3", source.SeriesInstanceUID, source.SOPInstanceUID)
    assert len({each.key for each in held}) == 2 and site.pacs.patients() > before
    found = site.pacs.look("1.2.3")
    assert (found.count, found.stamp) == (2, None)
    assert [each.uid for each in site.pacs.find(Query())] == ["1.2.3"] * 2
    for key in site.held():
        site.server.remove(key)
    assert site.pacs.patients() == frozenset()


@pytest.mark.parametrize("overwrites", [False, True])
def test_a_uid_that_it_has_is_ignored_or_overwritten(site_with, overwrites, tmp_path):
    site, (source,) = site_with(overwrites), slices(1, PatientName="First")
    site.server.put(to_bytes(source))
    (key,) = site.held()
    site.server.label(key, "teaching")
    site.pacs.store(Envelope.of(save(changed(source, PatientName="Second"), tmp_path / "second")))
    (held,) = site.pacs.instances("1.2.3")
    found = read(site.pacs.download(held, tmp_path)).PatientName, site.server.labels(key)
    assert found == (("Second", set()) if overwrites else ("First", {"teaching"}))


def test_it_copies_notes_and_refuses_to_for_an_instance_that_is_gone(site_with):
    site = site_with()
    for each in slices(2):
        site.server.put(to_bytes(each))
    old, new = site.pacs.instances("1.2.3")
    site.server.label(old.key, "teaching")
    site.pacs.copy_notes(old, new)
    assert site.server.labels(new.key) == {"teaching"}
    site.server.remove(new.key)
    for pair in ((old, new), (new, old)):
        with pytest.raises(RefusedError):
            site.pacs.copy_notes(*pair)


def test_it_tells_senders_and_sizes(site_with):
    site, (sent, uploaded) = site_with(), slices(2)
    assert site.pacs.storage().used == 0
    site.send(sent)
    site.server.put(to_bytes(uploaded))
    held = {each.uid: each for each in site.pacs.instances("1.2.3")}
    senders = [site.pacs.sender(held[each.SOPInstanceUID]) for each in (sent, uploaded)]
    assert senders == ["SCANNER", ""]
    sizes = {uid: site.pacs.size_on_disk(each) for uid, each in held.items()}
    assert sizes[uploaded.SOPInstanceUID] == len(to_bytes(uploaded))
    assert site.pacs.storage().used == sum(sizes.values()) == site.pacs.look("1.2.3").size


def test_at_its_quota_it_deletes_the_patient_that_was_stored_to_least_lately(site_with, tmp_path):
    site = site_with(quota=1 << 20)

    def store(patient, kilobytes):
        pixels = np.zeros((kilobytes, 1024), np.uint8)
        made = image(pixels, PatientID=patient, StudyInstanceUID=f"1.{patient}")
        site.pacs.store(Envelope.of(save(made, tmp_path / "image")))

    def patients():
        return {each for each in "123" if site.held(f"1.{each}")}

    for patient, kilobytes in (("1", 400), ("2", 400), ("1", 1), ("3", 400)):
        store(patient, kilobytes)
    assert patients() == {"1", "3"}
    with pytest.raises(RefusedError):
        store("3", 800)
    assert patients() == {"1", "3"}
