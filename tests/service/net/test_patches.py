"""Each change to pynetdicom's insides still takes effect in the version that is installed."""

import io
import socket
import tomllib
from contextlib import contextmanager
from importlib.metadata import version

import numpy as np
import pytest
from pydicom import uid
from pynetdicom import AE, _config, build_context, evt

from daic_service.net import patches
from daic_service.net.addresses import Caller, Peer
from daic_service.net.association import associate
from tests.support.images import ct, save
from tests.support.tools import ROOT, free_port, wait_for

CONTEXT = (uid.CTImageStorage, uid.ExplicitVRLittleEndian)
SETTINGS = ("UNRESTRICTED_STORAGE_SERVICE", "STORE_SEND_CHUNKED_DATASET", "LOG_HANDLER_LEVEL")


@pytest.fixture(autouse=True)
def settings_restored(monkeypatch):
    for name in SETTINGS:
        monkeypatch.setattr(_config, name, getattr(_config, name))


@contextmanager
def scp(*handlers):
    entity, port = AE("PACS"), free_port()
    entity.add_supported_context(*CONTEXT)
    entity.maximum_pdu_size = 0
    server = entity.start_server(("127.0.0.1", port), False, evt_handlers=list(handlers))
    try:
        yield Peer("PACS", "127.0.0.1", port)
    finally:
        server.shutdown()


def send(peer, what, **options):
    line = associate(peer, Caller(), [build_context(*CONTEXT)], **options)
    status = line.send_c_store(what).Status
    line.release()
    return status


def test_only_the_tested_minor_version_is_allowed():
    major, minor = map(int, version("pynetdicom").split(".")[:2])
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert f"pynetdicom>={major}.{minor},<{major}.{minor + 1}" in wanted


def test_configure_sets_only_what_pynetdicom_has():
    before = dict(vars(_config))
    patches.configure()
    assert vars(_config).keys() == before.keys() and _config.UNRESTRICTED_STORAGE_SERVICE


def test_tune_reads_from_the_socket_so_that_a_title_may_be_padded_with_nul():
    sent, titles = [], []
    with scp((evt.EVT_C_STORE, lambda event: 0)) as peer:
        send(peer, ct(), evt_handlers=[(evt.EVT_DATA_SENT, lambda e: sent.append(bytes(e.data)))])
    with (
        scp(
            (evt.EVT_CONN_OPEN, lambda event: patches.tune(event.assoc, 10)),
            (evt.EVT_ACCEPTED, lambda event: titles.append(event.assoc.requestor.ae_title)),
        ) as peer,
        socket.create_connection(peer[1:], 10) as line,
    ):
        line.sendall(sent[0].replace(b"DAIC" + b" " * 12, b"DAIC" + b"\0" * 12))
        assert line.recv(1) == b"\2" and wait_for(lambda: titles) == ["DAIC"]


def test_keep_responses_hides_a_response_from_the_reactor():
    with scp() as peer:
        line = associate(peer, Caller(), [build_context(*CONTEXT)])
        asked, guarded = [], line.dimse.get_msg
        line.dimse.get_msg = lambda block=False: asked.append(block) or guarded(block)
        line.dimse.msg_queue.put((1, "response"))
        wait_for(lambda: len(asked) > 3)
        assert guarded(block=True) == (1, "response")
        line.release()


def test_stream_bounds_each_pdu_and_the_queue(tmp_path):
    file, queued, sizes = save(ct(np.zeros((4096, 4096), np.int16)), tmp_path / "large"), [], []

    def note(event):
        queued.append(event.assoc.dul.to_provider_queue.qsize())
        sizes.append(len(event.data))

    with scp((evt.EVT_C_STORE, lambda event: 0)) as peer:
        assert send(peer, file, evt_handlers=[(evt.EVT_DATA_SENT, note)]) == 0
    assert max(sizes) <= patches.LARGEST_PDU + 6 and max(queued) <= 6


def test_receive_into_gets_the_data_set():
    buffer, got = io.BytesIO(), []
    with scp(
        (evt.EVT_PDU_RECV, lambda event: patches.receive_into(event, lambda message: buffer)),
        (evt.EVT_C_STORE, lambda event: got.append(event.request.DataSet) or 0),
    ) as peer:
        send(peer, source := ct())
    assert got[0] is buffer and source.PixelData in buffer.getvalue()


def test_stop_waiting_ends_an_association_that_was_never_requested():
    opened = []

    def on_open(event):
        event.assoc.acse_timeout = 1000
        opened.append(event.assoc)

    with scp(
        (evt.EVT_CONN_OPEN, on_open),
        (evt.EVT_CONN_CLOSE, lambda event: patches.stop_waiting(event.assoc)),
    ) as peer:
        socket.create_connection(peer[1:]).close()
        wait_for(lambda: opened and opened[0].ident and not opened[0].is_alive(), 20)
