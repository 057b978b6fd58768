"""`daic migrate` against a real Orthanc that other people and scripts change too."""

import json
import shutil
from contextlib import ExitStack, closing, contextmanager
from copy import deepcopy

import numpy as np
import pytest

from daic_service.migration.state import State
from tests.support import peers
from tests.support.hospital import (
    OPEN,
    Proxy,
    by_uid,
    correct,
    erase,
    in_folder,
    key_image,
    load,
    lossy_count,
    orthanc,
    positions,
    rest,
    steady,
    study,
    study_id,
    web_server,
)
from tests.support.images import ct, head, image, instance, slices, to_bytes, uids
from tests.support.peers import held_by
from tests.support.tools import daic, records

pytestmark = pytest.mark.slow


class Site:
    def __init__(self, web, port, proxy, url, state):
        self.web, self.port, self.proxy, self.state = web, port, proxy, state
        self.address = f"orthanc+{url}"

    def run(self, *flags, status=0):
        steady(self.web)
        return daic(
            "migrate", self.address, "--state", self.state, "--max-outage", 0, *flags, status=status
        ).stderr

    def held(self):
        held = held_by(self.web)
        assert len(held) == len(self.web.get("/instances").json()), "a UID is there twice"
        return held

    def kept(self):
        return in_folder(self.state / "originals")

    def size(self):
        return int(self.web.get("/statistics").json()["TotalDiskSize"])

    def patients(self):
        return {e["MainDicomTags"]["PatientID"] for e in self.web.get("/patients?expand").json()}


@pytest.fixture
def site(tmp_path):
    @contextmanager
    def start(sources, settings):
        with (
            orthanc(tmp_path / "o", **settings) as (web, port),
            web_server(proxy := Proxy(web)) as url,
        ):
            load(web, sources)
            yield Site(web, port, proxy, url, tmp_path / "state")

    with ExitStack() as stack:
        yield lambda sources=(), **settings: stack.enter_context(start(sources, settings))


def assert_exact(held, sources, **header):
    assert sorted(held) == uids(sources)
    for source in sources:
        wanted, got = deepcopy(source), held[source.SOPInstanceUID]
        wanted.update(header)
        assert (got.PatientID, got.PatientName) == (wanted.PatientID, wanted.PatientName)
        assert got.get("ImageType") == wanted.get("ImageType")
        if "PixelData" in source:
            np.testing.assert_array_equal(got.pixel_array, source.pixel_array)


RIGHT = {"PatientID": "P-RIGHT", "PatientName": "Right^Name"}


@pytest.mark.parametrize("packed", [False, True])
def test_undo_returns_the_originals_under_the_corrected_patient(site, tmp_path, packed):
    pacs = site(sources := study(1))
    pacs.run("--replace")
    correct(pacs.web, "1.5.1")
    if packed:
        pacs.run("--purge", "--keep-days", 0, "--packs", tmp_path / "cold")
    before = pacs.held()
    assert "7 originals would be put back" in pacs.run("--undo", "--dry-run")
    assert pacs.held() == before
    pacs.run("--undo")
    for each in sources:
        each.update(RIGHT)
    assert pacs.held() == by_uid(sources)


def test_a_key_image_brings_the_originals_back_under_the_corrected_patient(site):
    pacs = site(sources := slices(3))
    pacs.run("--replace")
    correct(pacs.web, "1.2.3")
    load(pacs.web, [key := key_image(sources[1], **RIGHT)])
    pacs.run("--replace")
    assert_exact(pacs.held(), [*sources, key], **RIGHT)
    pacs.run("--undo")
    assert_exact(pacs.held(), [*sources, key], **RIGHT)


@pytest.mark.parametrize(("method", "count"), [("POST", 2), ("DELETE", 2), ("DELETE", 5)])
def test_after_an_outage_and_a_correction_it_plans_again(site, method, count):
    pacs = site(sources := study(1))
    pacs.proxy.fail_from(method, count)
    pacs.run("--replace", status=1)
    pacs.proxy.mend()
    correct(pacs.web, "1.5.1")
    pacs.run("--replace")
    held = pacs.held()
    assert positions(held) == positions(by_uid(sources)) and lossy_count(held) == 3
    assert pacs.patients() == {"P-RIGHT"}
    pacs.run("--undo")
    assert_exact(pacs.held(), sources, **RIGHT)


@pytest.mark.parametrize(("method", "count"), [("POST", 1), ("DELETE", 2), ("POST", 5)])
def test_after_an_outage_an_erased_patient_stays_erased(site, method, count):
    pacs = site(study(1))
    pacs.proxy.fail_from(method, count)
    pacs.run("--replace", status=1)
    pacs.proxy.mend()
    erase(pacs.web, "1.5.1")
    assert "stays deleted" in pacs.run("--replace")
    # Series are replaced side by side, so chance decides whether one was finished by then.
    with closing(State(pacs.state)) as state:
        finished = any(each.kept and each.decision for each in state.records("1.5.1"))
    daic("migrate", "--undo", "--state", pacs.state, status=int(finished))
    assert not pacs.held()


def fill(pacs, room):
    """Another patient, who is the oldest, and enough of a third to leave only `room` bytes."""
    size = (1 << 20) - pacs.size() - room - 600
    filler = instance("1.2.840.10008.5.1.4.1.1.104.1", "DOC", PatientID="FILLER")
    filler.update({"StudyInstanceUID": "1.9", "SeriesInstanceUID": "1.9.1"})
    filler.EncapsulatedDocument = bytes(size - size % 2)
    load(pacs.web, [filler])


def oldest():
    return instance("1.2.840.10008.5.1.4.1.1.88.11", "SR", PatientID="OLD", StudyInstanceUID="1.8")


def test_replace_loses_no_patient_of_an_orthanc_that_is_nearly_full(site):
    pacs = site([oldest(), *slices(12)], MaximumStorageSize=1)
    fill(pacs, 6000)
    before = pacs.patients()
    said = pacs.run("--replace")
    assert pacs.patients() == before and len(before) == 3 and lossy_count(pacs.held()) == 12
    assert all(words in said for words in ("Quota:", "compression:", "Routing:", "under --state"))


def test_undo_needs_a_word_to_outgrow_what_was_seen_and_keeps_to_a_stated_quota(site):
    pacs = site([oldest(), *(sources := slices(12))], MaximumStorageSize=1)
    pacs.run("--replace")
    fill(pacs, 60_000)
    before = pacs.held()
    if "MaximumStorageSize" not in pacs.web.get("/system").json():
        assert "--quota" in pacs.run("--undo", status=1)
    assert "too little room" in pacs.run("--undo", "--quota", "1MB", status=1)
    assert pacs.held() == before
    erase(pacs.web, "1.9")
    pacs.run("--undo")
    assert set(uids(sources)) < pacs.held().keys() and "OLD" in pacs.patients()


def test_it_stops_at_the_first_patient_that_disappears(site):
    pacs = site([oldest(), *(sources := slices(3))], MaximumStorageSize=1)
    fill(pacs, 100)
    said = pacs.run("--replace", status=1)
    assert "disappeared" in said or "too little room" in said
    assert set(uids(sources)) <= pacs.held().keys()
    assert not lossy_count(pacs.held())


def test_it_warns_of_recycling_before_its_first_change(site):
    pacs = site(slices(2), MaximumPatientCount=5)
    pacs.proxy.fail_from("POST", 1)
    assert "recent patients would then be deleted first" in pacs.run("--replace", status=1)


def test_it_stops_where_a_script_forwards_and_deletes_its_uploads(site, tmp_path):
    (tmp_path / "route.lua").write_text(
        "function OnStoredInstance(id, tags, metadata, origin)\n"
        "  if origin['RequestOrigin'] == 'RestApi' then Delete(SendToPeer(id, 'far')) end\nend"
    )
    with orthanc(tmp_path / "far") as (far, _):
        lua = {"LuaScripts": [str(tmp_path / "route.lua")], "DicomAssociationCloseDelay": 0}
        pacs = site(OrthancPeers={"far": [f"{far.base_url}/"]}, **lua)
        peers.send(pacs.port, *(sources := slices(3)))
        assert "Pause the scripts" in pacs.run("--replace", status=1)
        assert pacs.held() == by_uid(sources) and len(held_by(far)) == 1


def test_undo_names_a_study_that_is_gone_or_was_never_there(site):
    pacs = site(slices(2))
    pacs.run("--replace")
    assert "no study 1.2.4" in pacs.run("--undo", "--study", "1.2.4", status=1)
    old = study_id(pacs.web, "1.2.3")
    pacs.web.post(f"/studies/{old}/modify", json={"Replace": {"StudyDescription": "x"}})
    pacs.web.delete(f"/studies/{old}")
    before = pacs.held()
    for flags in (("--undo", "--dry-run"), ("--undo",), ("--purge", "--keep-days", 0)):
        assert "new UIDs" in pacs.run(*flags, status=1)
    assert pacs.held() == before and len(pacs.kept()) == 2


def test_a_rehearsal_on_a_clone_leaves_production_undoable(site, tmp_path):
    pacs = site(sources := study(1))
    pacs.run("--replace")
    with orthanc(tmp_path / "clone") as (clone, _):
        load(clone, pacs.held().values())
        command = ("migrate", rest(clone), "--undo", "--state", pacs.state)
        assert "--moved" in daic(*command, status=2).stderr and lossy_count(held_by(clone)) == 3
        daic(*command, "--moved", "--quota", "none")
        assert held_by(clone) == by_uid(sources)
    pacs.run("--undo", "--moved", "--quota", "none")
    assert pacs.held() == by_uid(sources)


@pytest.mark.parametrize(("make", "status"), [(ct, 413), (image, 413), (image, 502)])
def test_a_series_stays_whole_when_a_proxy_refuses_one_large_original(site, make, status):
    sizes = (96, 96, 200)
    sources = [make(head(n, (e, e)), InstanceNumber=n) for n, e in enumerate(sizes)]
    pacs = site(sources)
    pacs.run("--replace")
    before = pacs.held()
    pacs.proxy.fault = lambda method, path, body: status if len(body) > 60_000 else None
    assert f"HTTP {status}" in pacs.run("--undo", status=1)
    assert pacs.held() == before
    pacs.proxy.mend()
    pacs.run("--undo")
    assert pacs.held() == by_uid(sources)


def test_purge_puts_back_what_a_new_key_image_needs(site):
    pacs = site([*(sources := slices(2)), *slices(2, SeriesInstanceUID="1.2.3.5")])
    pacs.run("--replace")
    load(pacs.web, [key_image(sources[0])])
    assert "Would free" in pacs.run("--purge", "--keep-days", 0, "--dry-run")
    assert len(pacs.kept()) == 4 == lossy_count(pacs.held())
    pacs.run("--purge", "--keep-days", 0)
    assert sorted(pacs.kept()) == uids(sources)
    assert by_uid(sources).items() <= pacs.held().items() and lossy_count(pacs.held()) == 2


@pytest.mark.parametrize("day", ["20100101", "20250101"])
def test_a_key_image_in_another_study_protects_its_series(site, day):
    sources = slices(2)
    pacs = site([*sources, key_image(sources[0], StudyInstanceUID="1.7", StudyDate=day)])
    pacs.run("--replace")
    assert set(uids(sources)) < pacs.held().keys() and not lossy_count(pacs.held())


@pytest.mark.parametrize("purged", [False, True])
@pytest.mark.parametrize("header", [{"PatientName": "Right^Name"}, RIGHT])
def test_a_study_sent_again_with_a_corrected_name_ends_as_one(site, header, purged):
    sources = [*slices(3), image(head(), SeriesInstanceUID="1.2.3.5")]
    pacs = site(sources, OverwriteInstances=True)
    pacs.run("--replace")
    if purged:
        pacs.run("--purge", "--keep-days", 0)
    for each in sources:
        each.update(header)
    load(pacs.web, sources)
    pacs.run("--replace")
    held = pacs.held()
    assert positions(held) == positions(by_uid(sources)) and lossy_count(held) == 3
    assert {str(each.PatientName) for each in held.values()} == {"Right^Name"}
    assert "1 needed nothing" in pacs.run("--replace")
    pacs.run("--undo")
    assert pacs.held() == by_uid(sources) == pacs.kept()


def test_a_lossless_study_that_is_overwritten_is_compressed_again(site):
    pacs = site(sources := [image(head())], OverwriteInstances=True)
    pacs.run("--replace")
    small = pacs.size()
    load(pacs.web, sources)
    pacs.run("--replace")
    assert pacs.size() == small < len(to_bytes(sources[0])) / 2


def test_other_pixels_under_a_result_s_uid_stop_every_change(site):
    pacs = site([source := image(head())], OverwriteInstances=True)
    pacs.run("--replace")
    load(pacs.web, [other := image(head(1), SOPInstanceUID=source.SOPInstanceUID)])
    for flags in (("--replace",), ("--undo",), ("--purge", "--keep-days", 0)):
        assert "other pixels" in pacs.run(*flags, status=1)
    assert pacs.held() == by_uid([other]) and pacs.kept() == by_uid([source])


def test_purge_keeps_and_names_only_the_series_with_an_unreadable_file(site, tmp_path):
    pacs = site(
        [*(first := slices(2)), *slices(2, SeriesInstanceUID="1.2.3.5")], MaximumStorageCacheSize=0
    )
    pacs.run("--replace")
    (found,) = pacs.web.post("/tools/lookup", content="1.2.3.4").json()
    name = pacs.web.get(f"/series/{found['ID']}/instances").json()[0]["FileUuid"]
    next((tmp_path / "o/db").rglob(name)).unlink()
    assert "Series 1.2.3.4 keeps" in pacs.run("--purge", "--keep-days", 0, status=1)
    assert sorted(pacs.kept()) == uids(first)


def test_a_rule_on_the_sender_matches_or_is_refused(site, tmp_path):
    rule = '[[rules]]\nname = "er"\nmatch.sender = "CT_ER"\naction = "lossless"'
    (policy := tmp_path / "er.toml").write_text(rule)
    pacs = site(**OPEN)
    peers.send(pacs.port, *(urgent := slices(2)), title="CT_ER")
    peers.send(pacs.port, *slices(2, StudyInstanceUID="1.7", SeriesInstanceUID="1.7.1"))
    for text in (rule, f"codec = 'htj2k'\n{rule}"):  # The second finds them stored by daic.
        policy.write_text(text)
        pacs.run("--replace", "--policy", policy)
        assert set(uids(urgent)) < pacs.held().keys() and lossy_count(pacs.held()) == 2
    command = ("migrate", f"{pacs.web.base_url}/dicom-web", "--dry-run", "--policy", policy)
    assert "tests the sender" in daic(*command, status=2).stderr


def test_sizes_are_those_on_disk_under_storage_compression(site):
    pacs = site([ct(head(n, (256, 256))) for n in range(3)], StorageCompression=True)
    steady(pacs.web)
    before, command = pacs.size(), ("migrate", pacs.address, "--replace", "--state", pacs.state)
    planned, done = records(*command, "--dry-run"), records(*command)
    for found in (planned, done):
        assert sum(each["bytes_in"] for each in found) == before
        saving = sum(each["bytes_in"] - each["bytes_out"] for each in found)
        assert saving == pytest.approx(before - pacs.size(), rel=0.05)
    pacs.run("--undo")
    assert pacs.size() == before


def test_a_run_can_be_bounded(site):
    own = ({"StudyInstanceUID": f"1.7.{n}", "SeriesInstanceUID": f"1.8.{n}"} for n in range(6))
    pacs = site([each for more in own for each in slices(1, **more)])
    assert "--max-studies" in pacs.run("--replace", "--max-studies", 2)
    assert lossy_count(pacs.held()) == 2
    pacs.run("--replace", "--max-bytes", "60kB")
    assert lossy_count(pacs.held()) == 5
    pacs.run("--undo", "--max-studies", 1)
    assert lossy_count(pacs.held()) == 4


def test_an_older_or_missing_database_is_brought_up_to_date(site, tmp_path):
    pacs = site(sources := [*study(1), *study(2)])
    pacs.run("--replace", "--study", "1.5.1")
    shutil.copy(database := pacs.state / "migration.sqlite", tmp_path / "backup")
    pacs.run("--replace")
    shutil.copy(tmp_path / "backup", database)
    assert "older than the record files" in pacs.run("--undo", "--study", "1.5.2")
    database.unlink()
    pacs.run("--undo")
    assert pacs.held() == by_uid(sources)


def test_a_look_up_that_is_throttled_is_not_taken_for_absent(site, tmp_path):
    pacs, posted = site(slices(2)), []

    def answer(method, path, headers, body):
        posted.extend([body] if method == "POST" else [])
        stored = {"00081199": {"vr": "SQ", "Value": [{}]}}
        return (200 if method == "POST" else 429), "application/json", json.dumps(stored).encode()

    with web_server(answer) as url:
        assert "429" in pacs.run("--to", url, status=1)
    assert not posted
