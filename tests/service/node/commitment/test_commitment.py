"""Storage Commitment, both ways."""

import queue

import pytest
from pydicom import uid
from pynetdicom import evt

from daic_service.net import commitment
from daic_service.net.commitment import COMMITMENT
from tests.support import peers
from tests.support.images import head, image, slices, to_bytes
from tests.support.peers import associate, destination, held_by, orthanc, pacs
from tests.support.tools import free_port, wait_for


def ask_on_one_association(node, wanted):
    """Each instance's failure reason, or 0."""
    reports = queue.Queue()
    handler = (evt.EVT_N_EVENT_REPORT, lambda e: reports.put(e.event_information) or (0, None))
    line = associate(node.port, [(COMMITMENT, uid.ImplicitVRLittleEndian)], evt_handlers=[handler])
    assert commitment.ask(line, transaction := uid.generate_uid(), wanted)
    report = reports.get(timeout=100)
    wait_for(lambda: not node.query("SELECT 1 FROM requests"))
    line.release()
    assert report.TransactionUID == transaction
    found = [*report.get("ReferencedSOPSequence", []), *report.get("FailedSOPSequence", [])]
    reasons = {each.ReferencedSOPInstanceUID: each.get("FailureReason", 0) for each in found}
    return [reasons[name] for _, name in wanted]


def named(*datasets):
    return [(each.SOPClassUID, each.SOPInstanceUID) for each in datasets]


def test_it_commits_only_to_what_stays_retrievable_and_then_keeps_it(tmp_path):
    (lossy,), port = slices(1), free_port()
    exact, mislabelled, free = (image(head(n), SeriesInstanceUID=f"1.9.{n}") for n in range(3))
    wanted = [*named(exact, lossy, image(head())), (uid.MRImageStorage, mislabelled.SOPInstanceUID)]
    with pacs(port), peers.node(tmp_path / "a", config=destination("vault", port)) as node:
        node.send(exact, lossy, mislabelled, free)
        assert ask_on_one_association(node, wanted) == [0, 0x0112, 0x0112, 0x0119]
        node.reload("prune_days = 0\n" + destination("vault", port))
        wait_for(lambda: not node.query("SELECT 1 FROM objects WHERE settled_at IS NOT NULL"))
        wait_for(lambda: [path.stem for path in node.files()] == [exact.SOPInstanceUID])
        assert ask_on_one_association(node, named(exact, free)) == [0, 0x0112]


@pytest.mark.slow
def test_orthanc_and_the_node_commit_to_each_other(tmp_path):
    port, sources = free_port(), slices(3)
    knows = {"DicomModalities": {"daic": ["DAIC", "127.0.0.1", port]}}
    with (
        orthanc(tmp_path / "scanner", DicomAet="SCANNER", **knows) as (scanner, back),
        orthanc(tmp_path / "reading", DicomAet="PACS", **knows) as (reading, onward),
    ):
        config = f'commit_to = "SCANNER@127.0.0.1:{back}"\naccess.titles = ["SCANNER"]\n'
        config += destination("reading", onward, "original")
        ids = [scanner.post("/instances", content=to_bytes(each)).json()["ID"] for each in sources]

        def outcome(response, key):
            url = f"/storage-commitment/{response.json()[key]}"
            return wait_for(lambda: (e := scanner.get(url).json())["Status"] != "Pending" and e)

        with peers.node(tmp_path / "a", config=config, port=port) as node:
            body = {"Resources": ids[:2], "StorageCommitment": True}
            sent = scanner.post("/modalities/daic/store", json=body)
            assert outcome(sent, "StorageCommitmentTransactionUID")["Status"] == "Success"
            assert [row["commitment"] for row in node.query("SELECT * FROM deliveries")] == [
                "given"
            ] * 2
            assert len(held_by(reading)) == 2
            asked = scanner.post("/modalities/daic/storage-commitment", json={"Resources": ids})
            (failure,) = outcome(asked, "ID")["Failures"]
            assert failure["SOPInstanceUID"] == sources[2].SOPInstanceUID


@pytest.mark.slow
def test_nothing_is_purged_until_the_destination_commits_and_what_it_lost_goes_again(tmp_path):
    port, dicom = free_port(), free_port()

    def vault(calls_back):
        knows = {"daic": ["DAIC", "127.0.0.1", calls_back]}
        return orthanc(tmp_path / "o", DicomPort=dicom, DicomModalities=knows)

    config = "keep_days = 0\nprune_days = 0\n" + destination("vault", dicom)
    with peers.node(tmp_path / "a", config=config, port=port) as node:
        with vault(free_port()) as (web, _):
            node.send(*slices(2))
            node.delivered()
            wait_for(lambda: node.query("SELECT 1 FROM targets WHERE commits = 1"))
            assert node.status()["destinations"][0]["uncommitted"] == 2 == len(node.files())
            assert [row["original"] for row in node.rows()] == ["kept"] * 2
            web.delete(f"/instances/{web.get('/instances').json()[0]}")
        with vault(port) as (web, _):
            wait_for(lambda: node.daic("queue", "retry") and not node.files())
            wait_for(lambda: [row["original"] for row in node.rows()] == ["purged"] * 2)
            assert sorted(held_by(web)) == sorted(row["result_uid"] for row in node.rows())


@pytest.mark.slow
def test_an_orthanc_that_does_not_know_the_node_offers_no_commitment(tmp_path):
    with (
        orthanc(tmp_path / "o") as (_, port),
        peers.node(tmp_path / "a", config="keep_days = 0\n" + destination("vault", port)) as node,
    ):
        node.send(*slices(1))
        wait_for(lambda: [row["original"] for row in node.rows()] == ["purged"])
        assert node.status()["attention"] == []
