"""Storage Commitment, both ways."""

import queue
import time
from contextlib import contextmanager

import pytest
from pydicom import uid
from pynetdicom import AE, ALL_TRANSFER_SYNTAXES, evt

from daic_service.net import commitment
from daic_service.net.commitment import COMMITMENT, Response
from tests.support import peers
from tests.support.images import head, image, slices, to_bytes
from tests.support.peers import associate, destination, held_by, orthanc, pacs
from tests.support.tools import free_port, wait_for


def ask_on_one_association(node, wanted, title="SCANNER"):
    """Each instance's failure reason, or 0."""
    reports = queue.Queue()
    handler = (evt.EVT_N_EVENT_REPORT, lambda e: reports.put(e.event_information) or (0, None))
    contexts = [(COMMITMENT, uid.ImplicitVRLittleEndian)]
    line = associate(node.port, contexts, title, evt_handlers=[handler])
    assert commitment.ask(line, transaction := uid.generate_uid(), wanted) is Response.TAKEN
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


@contextmanager
def committing_pacs(port, on_action):
    entity = AE("PACS")
    entity.add_supported_context(uid.CTImageStorage, ALL_TRANSFER_SYNTAXES)
    entity.add_supported_context(COMMITMENT)
    handlers = [(evt.EVT_C_STORE, lambda event: 0), (evt.EVT_N_ACTION, on_action)]
    server = entity.start_server(("127.0.0.1", port), False, evt_handlers=handlers)
    try:
        yield
    finally:
        server.shutdown()


@pytest.mark.slow
@pytest.mark.parametrize("refusal", [0x0213, 0x0124, "abort"])
def test_a_refused_request_is_made_again_and_nothing_is_purged_meanwhile(tmp_path, refusal):
    port, requests = free_port(), []

    def on_action(event):
        requests.append(event.action_information)
        if len(requests) > 2:
            return 0, None
        if refusal == "abort":
            event.assoc.abort()
        return 0x0110 if refusal == "abort" else refusal, None

    config = "keep_days = 0\n" + destination("vault", port)
    with committing_pacs(port, on_action), peers.node(tmp_path / "a", config=config) as node:
        node.send(*slices(1))
        wait_for(lambda: node.query("SELECT 1 FROM targets WHERE commits = 1"))
        assert len(requests) == 3
        assert [row["original"] for row in node.rows()] == ["kept"]
        line = associate(node.port, [(COMMITMENT, uid.ImplicitVRLittleEndian)], "PACS")
        reasons = dict.fromkeys(commitment.references(requests[-1]), 0)
        assert commitment.report(line, requests[-1].TransactionUID, reasons)
        line.release()
        wait_for(lambda: [row["original"] for row in node.rows()] == ["purged"])


def test_a_time_out_is_not_taken_for_a_service_that_is_not_offered():
    with committing_pacs(port := free_port(), lambda event: time.sleep(0.6) or (0, None)):
        line = associate(port, [(COMMITMENT, uid.ImplicitVRLittleEndian)])
        line.dimse_timeout = 0.2
        assert commitment.ask(line, "1.2", [("1.3", "1.4")]) is Response.FAILED


@pytest.mark.slow
def test_the_askers_own_copy_neither_earns_a_commitment_nor_releases_one(tmp_path):
    (lossy,), port = slices(1), free_port()
    promised, free = (image(head(n), SeriesInstanceUID=f"1.9.{n}") for n in range(2))
    reading = destination("reading", port, "original")
    with pacs(port), peers.node(tmp_path / "a", config=reading) as node:
        node.send(lossy, promised, free)
        node.delivered()
        assert ask_on_one_association(node, named(lossy, promised), "PACS") == [0x0112, 0]
        assert ask_on_one_association(node, named(lossy, free)) == [0, 0]
        node.reload("prune_days = 0\n" + reading)
        wait_for(lambda: not node.query("SELECT 1 FROM objects WHERE settled_at IS NOT NULL"))
        wait_for(lambda: len(node.files()) <= 1)
        assert [path.stem for path in node.files()] == [promised.SOPInstanceUID]
