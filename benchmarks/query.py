"""A query in a small and in a large archive, and a retrieval beside Orthanc's."""

import os
import shutil
import sqlite3
import subprocess
import time
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median

import pydicom

from benchmarks.measuring import as_new_study, seconds, show, tool, uncompressed
from daic_service.node.folders import Archive
from tests.support.hospital import OPEN
from tests.support.ledgers import ROOT, multiply
from tests.support.peers import destination, node, orthanc, pacs
from tests.support.tools import free_port, wait_for

_SMALL, _LARGE = 1000, int(os.environ.get("DAIC_INSTANCES", "1000000"))
_STUDY, _SLICES = 50, 500
_SETTINGS = '[query]\ntitles = "VIEWER"\n'
_COPY_CATALOG = f"""
INSERT INTO studies SELECT study_uid, study_uid, '', attributes
    FROM ledger.studies, (SELECT attributes FROM studies) WHERE newest > {_STUDY};
INSERT INTO instances SELECT id, substr(source_sha256, 1, 16), attributes
    FROM ledger.instances, (SELECT attributes FROM instances LIMIT 1) WHERE id > {_STUDY}"""


def run(folder: Path) -> None:
    os.environ["TCP_NODELAY"] = "1"  # For DCMTK, so that the caller does not set the pace.
    sources = uncompressed("ge", folder / "ge")
    show("A retrieval by C-GET", [["", "s", "against", "ratio"], *_retrieve(sources, folder)])
    show("A query by patient ID", [[f"{_SMALL:,}", f"{_LARGE:,}", "ratio"], _find(sources, folder)])


def _ask(program: str, port: int, *keys: str) -> list[object]:
    words = [tool(program), "-S", "-aet", "VIEWER", "127.0.0.1", port]
    return [*words, *(e for key in ("QueryRetrieveLevel=STUDY", *keys) for e in ("-k", key))]


def _find(sources: list[Path], folder: Path) -> list[str]:
    datasets = [pydicom.dcmread(sources[n % len(sources)]) for n in range(_STUDY)]
    for number, each in enumerate(datasets):
        each.StudyInstanceUID, each.SeriesInstanceUID = f"{ROOT}.1", f"{ROOT}.2"
        each.SOPInstanceUID, each.PatientID = f"{ROOT}.3.{number}", "WANTED"
    with node(folder / "model" / "a", config=_SETTINGS, log=folder / "model.log") as running:
        running.send(*datasets)
        running.settled()
        seconds(_ask("findscu", running.port, "PatientID"))
        running.stop()
    with ExitStack() as stack:
        ports = []
        for total in (_SMALL, _LARGE):
            archive = Archive(Path(shutil.copytree(folder / "model", folder / f"{total}"), "a"))
            multiply(archive.ledger, _STUDY, total)
            with closing(sqlite3.connect(archive.catalog)) as db:
                db.execute("ATTACH ? AS ledger", [str(archive.ledger)])
                db.executescript(_COPY_CATALOG)
            ports.append(stack.enter_context(node(archive.root, config=_SETTINGS)).port)
        keys = ("PatientID=WANTED", "NumberOfStudyRelatedInstances")
        turns = [[seconds(_ask("findscu", port, *keys)) for port in ports] for _ in range(15)]
    small, large = map(median, zip(*turns, strict=True))
    return [f"{1000 * small:.0f} ms", f"{1000 * large:.0f} ms", f"{large / small:.2f}"]


def _retrieve(sources: list[Path], folder: Path) -> list[list[str]]:
    study, reading = as_new_study(sources, folder / "study", _SLICES), free_port()
    key = f"StudyInstanceUID={pydicom.dcmread(study / '0.dcm').StudyInstanceUID}"
    settings = destination("reading", reading, "original") + _SETTINGS
    with (
        orthanc(folder / "o", **OPEN) as (_, theirs),
        pacs(reading) as got,
        node(folder / "a", "-j", 2, config=settings) as running,
    ):
        for port in (theirs, running.port):
            seconds([tool("storescu"), "+sd", "127.0.0.1", port, study])
        running.delivered()
        get = {e: [*_ask("getscu", e, key), "--ignore"] for e in (theirs, running.port)}

        def urgent(name: str) -> float:
            datasets = list(map(pydicom.dcmread, as_new_study(sources, folder / name).iterdir()))
            for each in datasets:
                each.RequestedProcedurePriority, each.Modality = "STAT", "OT"
            got.clear()
            start = time.perf_counter()
            running.send(*datasets)
            wait_for(lambda: len(got) == len(datasets))
            return time.perf_counter() - start

        turns = [[seconds(each) for each in get.values()] for _ in range(3)]
        plain, ours = map(median, zip(*turns, strict=True))
        alone = urgent("alone")
        running.delivered()
        with subprocess.Popen(list(map(str, get[running.port]))):
            beside = urgent("beside")
    return [
        [f"{_SLICES} kept slices", f"{ours:.1f}", f"Orthanc, {plain:.1f}", f"{ours / plain:.2f}"],
        [
            "an urgent series",
            f"{beside:.1f}",
            f"no retrieval, {alone:.1f}",
            f"{beside / alone:.2f}",
        ],
    ]
