"""Sets up working copies of what 29f4bce stored, as if made here an hour ago.

Git keeps no times and no empty folders, and the copy lies at another path. That is all that is
put right here, and only in the copy.
"""

import hashlib
import os
import shutil
import sqlite3
import time
from contextlib import closing, contextmanager
from pathlib import Path

from pydicom import uid

from tests.support.checks import decoded
from tests.support.images import read
from tests.support.peers import Node, scp, web
from tests.support.tools import DAIC, background, free_port

V1 = Path(__file__).with_name("v1")
#: Stands in the journal for the folder that holds `input` and `output`.
PLACEHOLDER = b"/relocated"
_TIMES = {
    "objects": ("received_at", "archived_at", "kept_at", "next_try"),
    "deliveries": ("queued_at", "delivered_at", "next_try"),
}


def unpack(folder):
    shutil.copytree(V1, folder)
    relocate_journal(folder)
    _shift_ledger(folder / "archive/.daic/ledger.sqlite")
    (folder / "archive/.daic/incoming").mkdir(exist_ok=True)
    return folder


@contextmanager
def database(path):
    with closing(sqlite3.connect(path, timeout=30)) as db, db:
        yield db


def move_sources(journal, old, new):
    with database(journal) as db:
        for target, source in db.execute("SELECT target, source FROM files").fetchall():
            moved = new + source.removeprefix(old)
            db.execute("UPDATE files SET source = ? WHERE target = ?", (moved, target))


def relocate_journal(folder):
    """The stamps stay as they were written, and the files get the times that these name."""
    journal = folder / "output/.daic/journal.sqlite"
    move_sources(journal, PLACEHOLDER, bytes(folder))
    with database(journal) as db:
        rows = db.execute("SELECT target, stamp FROM files WHERE stamp IS NOT NULL").fetchall()
    for target, stamps in rows:
        for side, stamp in zip(("input", "output"), stamps.split(), strict=True):
            os.utime(folder / side / target.decode(), ns=(int(stamp.split("@")[1]),) * 2)


def _shift_ledger(ledger):
    """Otherwise the retained originals would outlive `keep_days`, and be purged."""
    with database(ledger) as db:
        (newest,) = db.execute("SELECT max(received_at) FROM objects").fetchone()
        shift = time.time() - 3600 - newest
        for table, columns in _TIMES.items():
            for each in columns:
                db.execute(f"UPDATE {table} SET {each} = {each} + ? WHERE {each}", (shift,))


def pixel_digest(pixels):
    return hashlib.sha256(pixels.astype("<i4").tobytes()).hexdigest()


def digests(datasets):
    return {each.SOPInstanceUID: pixel_digest(decoded(each)) for each in datasets}


def as_far_as(found, old):
    """`found` without the keys that `old` lacks, since a later release may add some."""
    if isinstance(old, dict) and isinstance(found, dict):
        return {key: as_far_as(found[key], old[key]) for key in old if key in found}
    if isinstance(old, list) and isinstance(found, list) and len(old) == len(found):
        return list(map(as_far_as, found, old))
    return found


@contextmanager
def stored_node(folder, destination, *flags):
    """Yields the node of `node.toml` and its web client. Only the three ports are changed."""
    port, http, log = free_port(), free_port(), folder / "node.log"
    text = (folder / "node.toml").read_text()
    ports = {"= 11112": f"= {port}", "= 8080": f"= {http}", ":11113": f":{destination}"}
    for old, new in ports.items():
        text = text.replace(old, new)
    (settings := folder / "running.toml").write_text(text)
    command = [*DAIC, "serve", "--config", settings, *flags]
    with (
        log.open("a") as file,
        background(command, port=port, stderr=file) as process,
        web(http) as client,
    ):
        yield Node(folder / "archive", port, process, log), client
    assert "Traceback" not in log.read_text()


@contextmanager
def stored_study(folder):
    port = free_port()
    command = [*DAIC, "study", "serve", folder / "study", "--port", port]
    with background(command, port=port), web(port) as client:
        yield client


@contextmanager
def pacs():
    """A destination on loopback. Yields its port, and each data set that it has been sent."""
    port, received = free_port(), []

    def keep(event):
        received.append(read(event.encoded_dataset()))
        return 0

    kinds = uid.CTImageStorage, uid.SecondaryCaptureImageStorage
    kinds += (uid.KeyObjectSelectionDocumentStorage,)
    with scp(port, keep, [(kind, uid.AllTransferSyntaxes) for kind in kinds]):
        yield port, received
