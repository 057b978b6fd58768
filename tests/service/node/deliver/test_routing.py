"""Several destinations: who gets what, in which order, and what a person can do about it."""

import json

import pydicom
import pytest
from pydicom import uid

from tests.support import peers
from tests.support.images import BUNDLED, NAME, PATIENT_ID, head, image, slices, uids
from tests.support.peers import associate, destination, held_by, orthanc, pacs
from tests.support.tools import daic, free_port, wait_for

QUICK = "longest_retry_seconds = 0.1\nhold_after = 3\n"


def test_originals_go_at_once_and_exactly_with_the_urgent_first(tmp_path):
    reading, vault, routine = free_port(), free_port(), slices(20)
    urgent = slices(3, StudyInstanceUID="1.2.9", RequestedProcedurePriority="STAT")
    config = destination("reading", reading, "original") + destination("vault", vault)
    with peers.node(tmp_path / "a", "--settle", 3600, config=config) as node:
        node.send(*routine, *urgent)
        wait_for(lambda: len(node.rows()) == 23)
        assert "reading is down" in wait_for(lambda: node.status()["attention"])[0]
        with pacs(reading) as got, pacs(vault) as results:
            node.daic("queue", "retry")
            wait_for(lambda: len(got) == 23)
            assert got[:3] == urgent and uids(got[3:]) == uids(routine) and not results
            assert {row["state"] for row in node.rows()} == {"waiting"}
            wait_for(lambda: not any((node.archive / ".daic/outbox").iterdir()))


@pytest.mark.slow
def test_conditions_and_dicomweb(tmp_path):
    scans, other, port = slices(2), image(head(), SeriesInstanceUID="1.2.3.9"), free_port()
    secret = {"AuthenticationEnabled": True, "RegisteredUsers": {"daic": "s3cret"}}
    (tmp_path / "login").write_text("daic:s3cret\n")
    with (
        orthanc(tmp_path / "o", DicomWeb={"Enable": True}, **secret) as (web, _),
        pacs(port) as got,
    ):
        web.auth = ("daic", "s3cret")
        config = destination("ct", port, "original", match='{ modality = "CT" }')
        config += destination("web", f"{web.base_url}/dicom-web", credentials='"login"')
        with peers.node(tmp_path / "a", config=config) as node:
            node.send(*scans, other)
            node.delivered()
        assert sorted(held_by(web)) == sorted(row["result_uid"] for row in node.rows())
    assert got == scans and "s3cret" not in node.log.read_text()


@pytest.mark.slow
def test_a_study_sent_again_is_delivered_again_but_never_circles(tmp_path):
    sources, ports = slices(2), (free_port(), free_port())
    config = destination("reading", ports[0], "original", "READ") + destination("vault", ports[1])
    with (
        pacs(ports[0]) as read,
        pacs(ports[1]) as kept,
        peers.node(tmp_path / "a", config=config) as node,
    ):

        def after(*datasets, **options):
            node.send(*datasets, **options)
            node.delivered()
            return len(read), len(kept)

        assert after(*sources) == (2, 2)
        assert after(*sources) == (4, 4)
        for each in sources:
            each.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
        assert after(*sources) == (6, 6)
        assert after(*kept[:2], title="ROUTER") == (8, 6)
        assert {each.SOPInstanceUID for each in read} == {each.SOPInstanceUID for each in sources}
        assert after(*sources, title="READ") == (8, 8)
        assert [after(*sources, title="ECHO") for _ in range(4)][-2:] == [(10, 10)] * 2
        node.stop()
    assert len(node.files()) == 2 and "came back too often" in node.log.read_text()


@pytest.mark.slow
def test_a_refused_object_is_tried_decoded_then_held_and_a_person_decides(tmp_path):
    picky, duplicate, bad = (image(head(n), StudyInstanceUID=f"1.2.{n}") for n in range(3))
    port, answers = free_port(), {duplicate.SOPInstanceUID: 0x0111, bad.SOPInstanceUID: 0xC000}

    def answer(dataset):
        compressed = dataset.file_meta.TransferSyntaxUID.is_compressed
        return answers.get(dataset.SOPInstanceUID, 0xC000 * compressed)

    config = QUICK + destination("vault", port)
    with pacs(port, answer) as got, peers.node(tmp_path / "a", config=config) as node:
        node.send(picky, duplicate, bad)
        wait_for(lambda: node.query("SELECT 1 FROM deliveries WHERE stopped = 'held'"))
        found = wait_for(lambda: (now := node.status())["queued"] == now["waiting"] == 0 and now)
        assert (found["held"], found["stuck"], found["oldest_queued_seconds"]) == (1, 0, 0)
        assert uids(got) == uids([picky]) and bad.SOPInstanceUID in node.daic("status").stdout
        assert "status C000" in node.daic("queue").stdout
        node.daic("queue", "cancel", "--study", "1.2.2")
        assert node.status()["attention"] == []
        answers.clear()
        node.daic("queue", "resend", "--study", "1.2.2", "--destination", "Vault")
        wait_for(lambda: uids(got) == uids([picky, bad]))
        assert "vault" in node.daic("queue", "hold", "--destination", "valt", status=2).stderr
        assert "--study" in node.daic("queue", "cancel", status=2).stderr
        assert "no study" in node.daic("queue", "resend", "--study", "7", status=2).stderr


@pytest.mark.slow
def test_reloading_and_the_story_in_the_log_and_on_the_page(tmp_path):
    sources, port, http = slices(6), free_port(), free_port()
    start = f'log = "json"\nhttp_port = {http}\n'
    with (
        pacs(port) as got,
        peers.node(tmp_path / "a", config=start + destination("vault", free_port())) as node,
        peers.web(http) as web,
    ):
        node.send(*sources)
        wait_for(lambda: "vault is down" in web.get("/").text)
        assert web.get("/health").status_code == 200
        node.reload(start + 'policy = "lossles"\n' + destination("vault", port))
        assert "old settings stay" in web.get("/").text and not got
        node.reload(start + 'policy = "lossless"\n' + destination("vault", port))
        node.delivered()
        node.send(*slices(1, StudyInstanceUID="1.2.9"))
        node.delivered()
        assert [row["action"] for row in node.rows()] == ["lossy"] * 6 + ["lossless"]
        page = web.get("/", params={"uid": got[0].SOPInstanceUID}).text
        assert "All is well" in page and "vault: 6 results delivered" in page
        assert "<b>x" not in web.get("/", params={"uid": '"><b>x'}).text
        assert 'daic_destination_held_objects{destination="vault"} 0' in web.get("/metrics").text
        node.stop()
    lines = [json.loads(line) for line in node.log.read_text().splitlines()]
    story = [(e["event"], e["objects"]) for e in lines if e.get("study") == "1.2.3"]
    assert sum(count for event, count in story if event == "delivered") == 6 >= len(story)
    assert {event for event, _ in story} == {"received", "decided", "delivered"}
    assert NAME not in node.log.read_text() and PATIENT_ID not in node.log.read_text()


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ('forward = "DAIC@localhost:11999"', "this node itself"),
        ('host = "0.0.0.0"\n' + destination("a", 11999), "this node itself"),
        (destination("a", 104) * 2, "two are called"),
        (destination("a", 104) + destination("b", 104, "original"), "one or the other"),
        (destination("a", 104, "originals"), "original"),
        (destination("a", "http://me:pw@127.0.0.1/x"), "credentials"),
        (destination("a", 104, final_only="true"), "review_hours"),
        ('review_hours = "night"', "22:00-06:00"),
    ],
)
def test_wrong_settings_are_refused_at_the_start(tmp_path, config, words):
    (tmp_path / "node.toml").write_text(f'archive = "a"\nport = 11999\n{config}')
    said = daic("serve", "--config", tmp_path / "node.toml", status=2).stderr
    assert words in said and "pw@" not in said


@pytest.mark.slow
def test_the_best_syntax_of_a_context_is_taken_and_an_abort_is_logged(tmp_path):
    explicit, implicit = uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian
    offers = [
        (uid.JPEGBaseline8Bit, explicit),
        ("1.2.3.99", implicit),
        (uid.JPEG2000Lossless, explicit),
    ]
    with peers.node(tmp_path / "a") as node:
        line = associate(node.port, [(uid.CTImageStorage, *each) for each in offers])
        taken = [each.transfer_syntax[0] for each in line.accepted_contexts]
        assert taken == [explicit, implicit, uid.JPEG2000Lossless]
        line.abort()
        wait_for(lambda: "SCANNER at 127.0.0.1 was aborted" in node.log.read_text())
        source = pydicom.dcmread(BUNDLED / "test_files/CT_small.dcm")
        padded = [(peers.evt.EVT_CONN_OPEN, _pad_title_with_nul)]
        assert node.send(source, evt_handlers=padded) == [0]
        assert node.settled()[0]["sender"] == "SCANNER"


def _pad_title_with_nul(event):
    line, send = event.assoc.dul.socket, event.assoc.dul.socket.send
    line.send = lambda data: send(data.replace(b"SCANNER".ljust(16), b"SCANNER".ljust(16, b"\0")))
