"""How soon an urgent series is in the reading PACS, with 500 other slices ahead of it."""

import os
import time
from pathlib import Path

import pydicom

from benchmarks.measuring import DAIC, as_new_study, seconds, show, tool, uncompressed
from tests.support.peers import destination, orthanc
from tests.support.tools import background, free_port, wait_for

_WAITING, _ROUNDS = 500, 3


def run(folder: Path) -> None:
    sources = uncompressed("ge", folder / "ge")
    os.environ["TCP_NODELAY"] = "1"  # For DCMTK, so that the sender does not set the pace.
    rows = [
        ["while the others", "s after its last slice", "× sending it straight", "still to deliver"]
    ]
    for turn in range(_ROUNDS):
        for compressing in (False, True):
            place = folder / f"{turn}-{compressing}"
            waited, straight, left = _round(sources, place, compressing=compressing)
            what = "are compressed" if compressing else "are delivered"
            rows.append([what, f"{waited:.2f}", f"{waited / straight:.2f}", str(left)])
    show(f"An urgent series of {len(sources)} slices, to Orthanc", [rows[0], *sorted(rows[1:])])


def _round(sources: list[Path], folder: Path, *, compressing: bool) -> tuple[float, float, int]:
    others = as_new_study(sources, folder / "others", _WAITING)
    urgent, direct = (as_new_study(sources, folder / name) for name in ("urgent", "direct"))
    for path in urgent.iterdir():
        dataset = pydicom.dcmread(path)
        dataset.RequestedProcedurePriority = "STAT"
        dataset.save_as(path)
    os.sync()
    port, query = free_port(), {"StudyInstanceUID": dataset.StudyInstanceUID}
    with orthanc(folder / "reading") as (web, reading), orthanc(folder / "vault") as (_, vault):
        places = destination("reading", reading, "original") + destination("vault", vault)
        settle = "settle = 0\n" * compressing
        (folder / "node.toml").write_text(f'archive = "a"\nport = {port}\n{settle}{places}')
        send = [tool("storescu"), "+sd", "127.0.0.1"]
        straight = seconds([*send, reading, direct])
        with background([*DAIC, "serve", "--config", folder / "node.toml"], port=port):
            seconds([*send, port, others])
            seconds([*send, port, urgent])
            start, find = time.perf_counter(), {"Level": "Instance", "Query": query}
            wait_for(lambda: len(web.post("/tools/find", json=find).json()) == len(sources))
            waited = time.perf_counter() - start
            held = web.get("/statistics").json()["CountInstances"]
    return waited, straight, _WAITING + 2 * len(sources) - held
