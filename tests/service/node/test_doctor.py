"""`daic doctor`."""

import json
import os
import socket
from contextlib import suppress

import pytest
from pynetdicom import _config
from typer import Exit

from daic_service.node.commands.doctor import doctor
from tests.support import peers
from tests.support.peers import destination
from tests.support.tools import free_port


@pytest.fixture
def examined(tmp_path, capsys, monkeypatch):
    # The command changes these for the whole process. This puts them back for other tests' peers.
    for name in ("UNRESTRICTED_STORAGE_SERVICE", "STORE_SEND_CHUNKED_DATASET"):
        monkeypatch.setattr(_config, name, getattr(_config, name))

    def run(settings):
        (file := tmp_path / "node.toml").write_text(f'archive = "archive"\n{settings}')
        failed = True
        with suppress(Exit):
            doctor(file, json=True)
            failed = False
        found = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
        assert failed == any(each["level"] == "error" for each in found)
        return "\n".join("{level} {subject}: {text}".format(**each) for each in found)

    return run


def test_it_says_what_each_destination_takes_and_stores_nothing(examined, tmp_path):
    plain, down = free_port(), free_port()
    with peers.storescp(got := tmp_path / "got", plain, "+xi"):
        settings = destination("old", plain, commitment="true") + destination("down", down)
        said = examined(f"port = {free_port()}\n{settings}")
    assert "takes CT as Implicit VR Little Endian. It refuses JPEG 2000 Lossless and JPEG" in said
    assert "answers C-ECHO" in said and "error old: does not offer Storage Comm" in said
    assert "error down: PACS@127.0.0.1" in said and "cannot look before it replaces" in said
    assert sorted(tmp_path.rglob("*")) == [got, tmp_path / "node.toml"]


def test_it_finds_each_fault_of_this_machine(examined, tmp_path):
    certificate, key = peers.certificate(tmp_path, "node")
    key.chmod(0o644)
    (tmp_path / "packs").write_text("")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        said = examined(
            f'port = {taken.getsockname()[1]}\npacks = "packs"\npolicy = "archve"\n'
            f'[limits]\nmin_free_mb = 1e12\n[tls]\ncertificate = "{certificate}"\nkey = "{key}"\n'
        )
    for words in ("error settings", "error disk", "error packs", "error port", "expires in 0 days"):
        assert words in said
    assert "every user can read it" in said


def test_it_finds_files_of_another_user_and_a_missing_ledger(examined, tmp_path):
    (spool := tmp_path / "archive/.daic/spool").mkdir(parents=True)
    (spool / "file").touch(0o444)
    if os.geteuid() == 0:
        os.chown(spool.parent, 54321, 54321)
    said = examined(f"port = {free_port()}")
    assert "error owners" in said and "chown -R" in said and "the ledger is missing" in said


@pytest.mark.slow
def test_it_examines_a_real_orthanc(examined, tmp_path):
    certificate, key = peers.certificate(tmp_path, "orthanc")
    with (
        peers.orthanc(tmp_path / "orthanc") as (web, port),
        peers.behind_tls(web.base_url.port, certificate, key) as secure,
    ):
        rest = f"orthanc+https://127.0.0.1:{secure}"
        settings = destination("dimse", port) + destination("unknown", f"{rest}/")
        settings += destination("rest", rest + "/.", tls=f'{{ca = "{certificate}"}}')
        said = examined(f"port = {free_port()}\n{settings}")
        assert web.get("/instances").json() == []
    assert "answers C-ECHO" in said and "JPEG 2000 Lossless, JPEG 2000" in said
    assert "ok dimse: offers Storage Commitment" in said
    assert "warning rest: its own certificate expires" in said and "ok rest: orthanc+https" in said
    assert "error unknown: the certificate of" in said
