"""A daic node, and the DICOM peers that talk to it, all on loopback."""

import datetime
import io
import json
import os
import re
import select
import signal
import socket
import socketserver
import sqlite3
import ssl
import subprocess
import threading
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from glob import glob
from ipaddress import ip_address
from pathlib import Path

import httpx
import pydicom
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from pydicom import uid
from pynetdicom import AE, ALL_TRANSFER_SYNTAXES, build_context, evt

from daic_service.net.patches import keep_responses
from tests.support.tools import DAIC, background, daic, free_port, loopback_only, need, wait_for

ORTHANC_PLUGINS = Path(os.environ.get("ORTHANC_PLUGINS", "/usr/share/orthanc/plugins"))


@dataclass
class Node:
    archive: Path
    port: int
    process: object
    log: Path

    def query(self, sql, *values):
        with closing(sqlite3.connect(self.archive / ".daic/ledger.sqlite", timeout=30)) as db:
            db.row_factory = sqlite3.Row
            return [dict(row) for row in db.execute(sql, values)]

    def rows(self):
        return self.query("SELECT * FROM objects ORDER BY id")

    def files(self):
        """Unlike `Path.glob`, this bears a folder that is pruned under it."""
        return sorted(map(Path, glob(f"{self.archive}/*/*/*.dcm")))  # noqa: PTH207

    def settled(self):
        """Waits until nothing is in the spool."""
        folders = [self.archive / ".daic" / name for name in ("incoming", "spool")]
        wait_for(lambda: not any(any(folder.iterdir()) for folder in folders))
        return self.rows()

    def delivered(self):
        self.settled()
        wait_for(lambda: not self.query("SELECT 1 FROM deliveries WHERE delivered_at IS NULL"))

    def send(self, *datasets, **options):
        return send(self.port, *datasets, **options)

    def reload(self, config):
        """Returns once the log has said how it went."""

        def answers():
            return len(re.findall("Reloaded|old settings stay", self.log.read_text()))

        before = answers()
        (self.log.parent / "node.toml").write_text(config)
        self.process.send_signal(signal.SIGHUP)
        wait_for(lambda: answers() > before)

    def status(self):
        return json.loads(self.daic("status", "--json").stdout)

    def daic(self, *arguments, **options):
        return daic(*arguments, "--archive", self.archive, **options)

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(90) == 0


@contextmanager
def node(archive, *flags, config=None, log=None, port=None, **options):
    port, log = port or free_port(), log or archive.parent / "node.log"
    command = [*DAIC, "serve", "--archive", archive, "--port", port, "--settle", 0, "-j", 1, *flags]
    if config:
        (log.parent / "node.toml").write_text(config)
        command += ["--config", log.parent / "node.toml"]
    with log.open("a") as file, background(command, port=port, stderr=file, **options) as process:
        yield Node(archive, port, process, log)
    assert "Traceback" not in log.read_text()


def associate(port, contexts, title="SCANNER", **options):
    contexts = [build_context(name, list(syntaxes)) for name, *syntaxes in dict.fromkeys(contexts)]
    association = AE(title).associate("127.0.0.1", port, contexts, **options)
    keep_responses(association)
    return association


def context_of(dataset):
    return dataset.SOPClassUID, dataset.file_meta.TransferSyntaxUID


def send(port, *datasets, **options):
    """Each object's status."""
    association = associate(port, map(context_of, datasets), **options)
    try:
        return [association.send_c_store(each).get("Status") for each in datasets]
    finally:
        association.release()


@contextmanager
def scp(port, handler, contexts, **options):
    entity = AE("PACS")
    for each in contexts:
        entity.add_supported_context(*each)
    handlers = [(evt.EVT_C_STORE, handler)]
    server = entity.start_server(("127.0.0.1", port), False, evt_handlers=handlers, **options)
    try:
        yield
    finally:
        server.shutdown()


@contextmanager
def pacs(port, answer=lambda dataset: 0, syntaxes=ALL_TRANSFER_SYNTAXES):
    """Yields the list of what it has stored, in order of arrival."""
    got = []

    def store(event):
        dataset = event.dataset
        dataset.file_meta = event.file_meta
        if not (status := answer(dataset)):
            got.append(dataset)
        return status

    classes = (
        uid.CTImageStorage,
        uid.SecondaryCaptureImageStorage,
        uid.KeyObjectSelectionDocumentStorage,
    )
    with scp(port, store, [(each, syntaxes) for each in classes]):
        yield got


def destination(name, port, send="result", title="PACS", **more):
    """A table of the node's settings. The values of `more` are TOML."""
    address = port if isinstance(port, str) else f"{title}@127.0.0.1:{port}"
    lines = [f'name = "{name}"', f'address = "{address}"', f'send = "{send}"']
    return "\n".join(["[[destinations]]", *lines, *(f"{k} = {v}" for k, v in more.items()), ""])


def held_by(client):
    """What an Orthanc holds, by UID."""
    files = (client.get(f"/instances/{each}/file") for each in client.get("/instances").json())
    found = [pydicom.dcmread(io.BytesIO(each.content)) for each in files if each.is_success]
    return {each.SOPInstanceUID: each for each in found}


@contextmanager
def storescp(folder, port, *flags):
    folder.mkdir(exist_ok=True)
    with background(
        [need("storescp"), "-od", folder, *flags, port], port=port, env=loopback_only()
    ):
        yield lambda: {d.SOPInstanceUID: d for d in map(pydicom.dcmread, folder.iterdir())}


@contextmanager
def orthanc(folder, **settings):
    """Yields an HTTP client, and the DICOM port."""
    program = need("Orthanc")
    # Orthanc stores JPEG 2000 by itself, but renders it only through GDCM.
    names = ["Gdcm", *(["Python"] if "PythonScript" in settings else [])]
    names += ["DicomWeb"] if "DicomWeb" in settings else []
    plugins = [ORTHANC_PLUGINS / f"libOrthanc{name}.so" for name in names]
    if not all(path.exists() for path in plugins):
        pytest.skip("needs orthanc-gdcm, orthanc-dicomweb and orthanc-python")
    folder.mkdir(exist_ok=True)
    http, dicom = settings.get("HttpPort", free_port()), settings.get("DicomPort", free_port())
    settings |= {
        "StorageDirectory": str(folder / "db"),
        "IndexDirectory": str(folder / "db"),
        "HttpPort": http,
        "DicomPort": dicom,
        "RemoteAccessAllowed": False,
        "Plugins": list(map(str, plugins)),
    }
    (folder / "orthanc.json").write_text(json.dumps(settings))
    with (
        (folder / "log").open("w") as log,
        background([program, folder / "orthanc.json"], port=http, stderr=log, env=loopback_only()),
        web(http) as client,
    ):
        yield client, dicom


@contextmanager
def behind_tls(port, certificate, key):
    """Yields a port that relays to this one. Debian's Orthanc crashes if it does TLS itself."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with (
                suppress(OSError),
                context.wrap_socket(self.request, server_side=True) as outer,
                socket.create_connection(("127.0.0.1", port)) as inner,
            ):
                other = {outer: inner, inner: outer}
                while data := (ready := select.select(other, [], [])[0][0]).recv(1 << 20):
                    other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def web(port):
    return httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=200)


def certificate(folder, name):
    """Self-signed for loopback, so that it is also its own authority. Gives both files."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    names = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
    signed = builder.add_extension(names, False).sign(key, hashes.SHA256())
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (folder / f"{name}.crt").write_bytes(signed.public_bytes(pem))
    (folder / f"{name}.key").write_bytes(key.private_bytes(pem, form, serialization.NoEncryption()))
    return folder / f"{name}.crt", folder / f"{name}.key"


@contextmanager
def dcmqrscp(folder, moves_to):
    """DCMTK's archive, called ARCHIVE, which knows DAIC at that port. Yields its own port."""
    folder.mkdir()
    port = free_port()
    (folder / "cfg").write_text(
        f"NetworkTCPPort = {port}\nMaxPDUSize = 16384\nMaxAssociations = 16\n"
        f"HostTable BEGIN\ndaic = (DAIC, 127.0.0.1, {moves_to})\nHostTable END\n"
        "VendorTable BEGIN\nVendorTable END\n"
        f"AETable BEGIN\nARCHIVE {folder} RW (100, 100mb) ANY\nAETable END\n"
    )
    env = loopback_only() | {"TCP_NODELAY": "1"}
    with background([need("dcmqrscp"), "-c", folder / "cfg"], port=port, env=env):
        yield port


@contextmanager
def served(study, port=None):
    """Yields both readers' links. The server is killed afterwards."""
    port = port or free_port()
    command = [*DAIC, "study", "serve", study, "--port", port]
    with background(command, port=port, stdout=subprocess.PIPE, text=True) as process:
        yield [process.stdout.readline().split()[-1] for _ in range(2)]
