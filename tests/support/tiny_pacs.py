"""tiny-pacs, a DIMSE and DICOMweb server that shares no code with Orthanc or DCMTK."""

import json
import sys
from contextlib import contextmanager

from tests.support.tools import background, free_port, listening, loopback_only, wait_for


@contextmanager
def tiny_pacs(folder):
    """Yields its DIMSE address and its DICOMweb address."""
    (folder / "files").mkdir(parents=True)
    dicom, http = free_port(), free_port()
    components = {
        "Database": {"db_name": str(folder / "db"), "mode": "rwc"},
        "Devices": {"auto_add": False},
        "PACS": {},
        "FileStorage": {"storage_dir": str(folder / "files")},
        "HttpServer": {"host": "127.0.0.1", "port": http},
        "DICOMWeb": {},
    }
    components = {name: {"on": True, **each} for name, each in components.items()}
    settings = {
        "ae": {"port": dicom, "dump_ds": False},
        "log": {"version": 1, "root": {"level": "ERROR"}},
        "components": components | {"InMemoryStorage": {"on": False}},
    }
    (folder / "config.json").write_text(json.dumps(settings))
    command = [sys.executable, "-m", "tiny_pacs", "run", "-c", folder / "config.json"]
    with (
        (folder / "log").open("w") as log,
        background(command, port=http, env=loopback_only(), stderr=log),
    ):
        wait_for(lambda: listening(dicom))
        yield f"TINY_PACS@127.0.0.1:{dicom}", f"http://127.0.0.1:{http}/dicomweb"
