"""The node as a sender meets it."""

import os
import socket
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import psutil
import pydicom
import pytest
from pydicom import uid
from pynetdicom import _config

from daic.dicom.writing import file_meta
from daic.reasons import ReasonCode
from tests.support import peers
from tests.support.checks import assert_faithful
from tests.support.images import (
    NAME,
    PATIENT_ID,
    changed,
    ct,
    head,
    image,
    instance,
    save,
    to_bytes,
)
from tests.support.peers import associate, certificate, context_of
from tests.support.tools import daic, free_port, run, wait_for

ECHO = ("1.2.840.10008.1.1", uid.ImplicitVRLittleEndian)


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with peers.node(tmp_path_factory.mktemp("node") / "archive") as running:
        yield running


def rows_of(node, dataset):
    return [row for row in node.settled() if row["source_uid"] == dataset.SOPInstanceUID]


def tiny():
    return image(np.zeros((2, 2), np.uint8))


def send_raw(node, path, sop_class, sop_instance, syntax, body, monkeypatch):
    monkeypatch.setattr(_config, "STORE_SEND_CHUNKED_DATASET", True)
    path.write_bytes(file_meta(pydicom.Dataset(), sop_class, sop_instance, syntax) + body)
    association = associate(node.port, [(sop_class, syntax)])
    status = association.send_c_store(path).Status
    association.release()
    return status


def test_a_slice_is_archived_lossy_and_recorded(node):
    source = ct()
    assert node.send(source) == [0]
    (row,) = rows_of(node, source)
    stored = node.archive / "1.2.3" / "1.2.3.4" / f"{row['result_uid']}.dcm"
    assert_faithful(to_bytes(source), stored.read_bytes(), "lossy")
    assert (row["state"], row["sender"], row["original"]) == ("archived", "SCANNER", "kept")
    assert row["verdict"] == "does_not_compromise"
    assert row["policy"].startswith("default@") and row["model"].startswith("head-ct@")
    written = node.log.read_bytes() + b"".join(p.read_bytes() for p in node.archive.glob(".*/led*"))
    assert NAME.encode() not in written and PATIENT_ID.encode() not in written


@pytest.mark.slow
def test_it_answers_dcmtk_and_listens_on_loopback_only(node):
    run("echoscu", "127.0.0.1", node.port)
    sockets = psutil.Process(node.process.pid).net_connections()
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


def test_it_takes_the_senders_first_exact_syntax(node):
    offered = (uid.JPEGLSLossless, uid.ExplicitVRLittleEndian)
    commitment = ("1.2.840.10008.1.20.1", uid.ImplicitVRLittleEndian)
    association = associate(node.port, [(uid.CTImageStorage, *offered), commitment])
    accepted = [(c.abstract_syntax, *c.transfer_syntax) for c in association.accepted_contexts]
    association.release()
    assert accepted[0] == (uid.CTImageStorage, uid.JPEGLSLossless)
    assert [name for name, _ in accepted[1:]] == ["1.2.840.10008.1.20.1"]


@pytest.mark.parametrize("sop_class", ["1.3.6.1.4.1.99999.7", uid.HangingProtocolStorage])
def test_any_storage_class_is_archived(node, sop_class):
    source = instance(sop_class, "OT", StudyInstanceUID=None)
    assert node.send(source) == [0]
    (row,) = rows_of(node, source)
    assert pydicom.dcmread(node.archive / row["path"]) == source


@pytest.mark.parametrize("syntax", ["1.3.6.1.4.1.99999.8", uid.ExplicitVRLittleEndian])
def test_bytes_that_cannot_be_read_are_kept_as_they_came(node, syntax, tmp_path, monkeypatch):
    body, name = np.random.default_rng(0).bytes(4000), uid.generate_uid()
    assert send_raw(node, tmp_path / "f", uid.CTImageStorage, name, syntax, body, monkeypatch) == 0
    (row,) = [row for row in node.settled() if row["source_uid"] == name]
    assert (node.archive / row["path"]).read_bytes().endswith(body)
    assert row["action"] == "unchanged" and row["flag"]


@pytest.mark.parametrize("hostile", ["../../escaped", "..", "/tmp/escaped", ".daic", "1.2\n3"])
def test_no_uid_escapes_the_archive(node, hostile):
    source = changed(tiny(), StudyInstanceUID=hostile, SeriesInstanceUID=hostile)
    source.SOPInstanceUID = hostile
    assert node.send(source) == [0]
    (row,) = rows_of(node, source)
    assert node.archive / row["path"] in node.files()
    assert all(part.startswith("bad-uid-") for part in row["path"].split("/"))


def test_a_resend_changes_nothing_in_any_syntax(node):
    source = ct(head(1))
    node.send(source)
    before = node.settled(), {path: path.stat().st_mtime_ns for path in node.files()}
    assert node.send(source, source, title="OTHER") == [0, 0]
    source.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    result = pydicom.dcmread(node.archive / before[0][-1]["path"])
    assert node.send(source, result) == [0, 0]
    assert (node.settled(), {path: path.stat().st_mtime_ns for path in node.files()}) == before


def test_a_resend_replaces_a_file_that_was_lost(node):
    source = ct(head(2))
    node.send(source)
    stored = node.archive / rows_of(node, source)[0]["path"]
    whole = stored.read_bytes()
    stored.write_bytes(whole[:999])
    node.send(source)
    assert len(rows_of(node, source)) == 1
    assert stored.read_bytes() == whole


def test_the_same_uid_with_other_content_keeps_both(node):
    first = image(head(3), SeriesInstanceUID="1.2.3.77")
    second = image(head(4), SeriesInstanceUID="1.2.3.77", SOPInstanceUID=first.SOPInstanceUID)
    assert node.send(first, second, first, second) == [0] * 4
    rows = rows_of(node, first)
    assert [row["flag"] for row in rows] == [None, ReasonCode.UID_CONFLICT.sentence]
    for source, row in zip((first, second), rows, strict=True):
        assert_faithful(to_bytes(source), (node.archive / row["path"]).read_bytes(), "lossless")


@pytest.mark.slow
def test_thousands_of_bare_connects_leave_nothing_behind(node):
    process = psutil.Process(node.process.pid)

    def knock(times):
        for _ in range(times):
            socket.create_connection(("127.0.0.1", node.port)).close()
            time.sleep(0.001)  # A full backlog makes the kernel pause for a second.
        wait_for(lambda: len(process.net_connections()) == 1)
        return process.memory_info().rss, process.num_threads()

    memory, threads = knock(500)
    log = node.log.read_text()
    assert knock(3000)[0] < memory + 10e6
    wait_for(lambda: process.num_threads() <= threads)
    # The lines about earlier tests' studies come some seconds late.
    assert all(" INFO Study " in each for each in node.log.read_text()[len(log) :].splitlines())
    assert node.send(tiny()) == [0]


@pytest.mark.parametrize("junk", [b"GET / HTTP/1.1\r\n\r\n", b"\x01\0\xff\xff\xff\xff" + bytes(99)])
def test_what_is_not_dicom_is_hung_up_on(node, junk):
    with socket.create_connection(("127.0.0.1", node.port), timeout=20) as line:
        line.sendall(junk)
        with suppress(ConnectionResetError):
            assert line.recv(100)[:1] in (b"", b"\x07")  # The end, or A-ABORT.
    assert node.send(tiny()) == [0]


@pytest.mark.slow
def test_200_tiny_objects_from_dcmtk_on_one_association(node, tmp_path):
    """The time that they take is in the benchmarks."""
    sources = [tiny() for _ in range(200)]
    paths = [save(each, tmp_path / f"{n}.dcm") for n, each in enumerate(sources)]
    run("storescu", "127.0.0.1", node.port, *paths)
    assert {each.SOPInstanceUID for each in sources} <= {r["source_uid"] for r in node.settled()}


def test_eight_senders_at_once(node):
    batches = [[tiny() for _ in range(5)] for _ in range(8)]
    with ThreadPoolExecutor(8) as senders:
        assert list(senders.map(lambda batch: node.send(*batch), batches)) == [[0] * 5] * 8
    assert all(len(rows_of(node, each)) == 1 for batch in batches for each in batch)


def test_an_object_cut_off_midway_leaves_nothing(node):
    source = image(np.zeros((2000, 2000), np.uint16))
    association = associate(node.port, [context_of(source)], max_pdu=16384)
    line, sent = association.dul.socket, []
    whole = line.send

    def cut(data):
        sent.append(data)
        if len(sent) == 3:
            wait_for(lambda: any((node.archive / ".daic/partial").iterdir()))
            line.socket.shutdown(socket.SHUT_RDWR)
        whole(data)

    line.send = cut
    assert "Status" not in association.send_c_store(source)
    wait_for(lambda: not any((node.archive / ".daic/partial").iterdir()))
    assert rows_of(node, source) == []


def test_a_second_node_is_refused(node, tmp_path):
    same_archive = daic("serve", "--archive", node.archive, "--port", free_port(), status=2)
    assert "another node is serving" in same_archive.stderr
    same_port = daic("serve", "--archive", tmp_path, "--port", node.port, status=2)
    assert "cannot listen" in same_port.stderr


def test_titles_and_limits(tmp_path):
    config = """
    access = { titles = ["CT1"], addresses = "127.0.0.0/8" }
    limits = { associations = 1, object_mb = 0.1, idle_seconds = 3 }
    """
    with peers.node(tmp_path / "archive", config=config) as node:
        assert associate(node.port, [ECHO], "STRANGER").is_rejected
        assert "STRANGER" in node.log.read_text()
        large, small = image(np.zeros((300, 300), np.uint16)), tiny()
        first = associate(node.port, [context_of(small)], "CT1")
        assert associate(node.port, [ECHO], "CT1").is_rejected
        refusal = first.send_c_store(large)
        assert refusal.Status == 0xA700 and "larger" in refusal.ErrorComment
        assert first.send_c_store(small).Status == 0
        wait_for(lambda: first.is_aborted)
        wait_for(lambda: associate(node.port, [ECHO], "CT1").is_established)
        assert [row["source_uid"] for row in node.settled()] == [small.SOPInstanceUID]


def test_an_address_that_is_not_allowed(tmp_path):
    with peers.node(tmp_path / "archive", config='access.addresses = ["127.0.0.2"]') as node:
        assert not associate(node.port, [ECHO]).is_established
        assert node.send(tiny(), bind_address=("127.0.0.2", 0)) == [0]


@pytest.mark.slow
def test_tls_with_client_certificates(tmp_path):
    ours, theirs, other = (certificate(tmp_path, name) for name in ("node", "scanner", "other"))
    config = 'tls = { certificate = "node.crt", key = "node.key", ca = "scanner.crt" }'

    def tls(identity):
        context = ssl.create_default_context(cafile=ours[0])
        if identity:
            context.load_cert_chain(*identity)
        return {"tls_args": (context, "127.0.0.1")}

    with peers.node(tmp_path / "archive", config=config) as node:
        with socket.create_connection(("127.0.0.1", node.port)) as silent:
            silent.sendall(b"\x16")  # A stalled handshake holds up nobody else.
            for options in ({}, tls(None), tls(other)):
                assert not associate(node.port, [ECHO], **options).is_established
            assert node.send(image(head()), **tls(theirs)) == [0]
        path = save(tiny(), tmp_path / "tiny.dcm")
        run("storescu", "+tls", *theirs[::-1], "+cf", ours[0], "127.0.0.1", node.port, path)
        assert len(node.settled()) == 2


@pytest.mark.slow
def test_sigterm_lets_an_open_association_finish_and_archives_it(tmp_path):
    with peers.node(tmp_path / "archive") as node:
        association = associate(node.port, [context_of(ct())])
        node.process.terminate()
        wait_for(lambda: "Draining" in node.log.read_text())
        time.sleep(1)
        assert [association.send_c_store(ct(head(n))).Status for n in range(3)] == [0] * 3
        association.release()
        assert node.process.wait(90) == 0
        assert [row["action"] for row in node.rows()] == ["lossy"] * 3


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("setle = 3", "did you mean 'settle'"),
        ('forward = "pacs:104"', "AE@HOST:PORT"),
        ('ae_title = "MUCH_TOO_LONG_A_TITLE"', "1 to 16"),
        ('access.addresses = ["ct-room"]', "access.addresses"),
        ('tls.certificate = "missing.pem"', "cannot load"),
        ('policy = "missing.toml"', "cannot read"),
    ],
)
def test_wrong_settings_are_named(tmp_path, config, message):
    (tmp_path / "node.toml").write_text(f'archive = "archive"\nport = 0\n{config}')
    assert message in daic("serve", "--config", tmp_path / "node.toml", status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize(("title", "known_as"), [(b"R\xd6NTGEN", "R?NTGEN"), (b"CT\\1\t", "CT?1?")])
def test_a_title_that_is_not_ascii_is_served(node, tmp_path, title, known_as):
    source, title = tiny(), os.fsdecode(title)
    source.SeriesInstanceUID = uid.generate_uid()
    file = save(source, tmp_path / "file")
    run("storescu", "-aet", title, "-aec", title, "127.0.0.1", node.port, file)
    (row,) = rows_of(node, source)
    meta = pydicom.dcmread(node.archive / row["path"]).file_meta
    assert row["sender"] == meta.SendingApplicationEntityTitle == known_as
    wait_for(lambda: f"from {known_as}" in node.log.read_text())
