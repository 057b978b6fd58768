"""How fast the node receives while it compresses, and whether its memory stays flat."""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import psutil
import pydicom
from pydicom.uid import generate_uid

from benchmarks.measuring import DAIC, Command, resident_mb, seconds, show, tool, uncompressed
from tests.support.tools import loopback_only

_STUDIES, _SLICES = 20, 250
_SENDERS = 8


def run(folder: Path) -> None:
    sources = uncompressed("ge", folder / "ge")
    studies = [_study(sources, folder / f"study{n}", _SLICES) for n in range(_STUDIES + 1)]
    tiny = _study(sources[:1], folder / "tiny", 200, side=2)
    os.environ["TCP_NODELAY"] = "1"  # For DCMTK, so that no receiver waits on the sender.
    rates = {}
    for name, command in (
        ("DCMTK storescp, no sync", [tool("storescp"), "--max-pdu", 131072, "-od"]),
        ("bare pynetdicom SCP", [sys.executable, "-m", "benchmarks.bare_scp"]),
    ):
        (folder / name).mkdir()
        with _server([*command, folder / name]) as (port, _):
            rates[name] = _rate(port, studies[:2]), _rate(port, [tiny], nagle=True)

    archive, memory = folder / "archive", [["objects", "node, MB", "with workers, MB"]]
    with _server([*DAIC, "serve", "--archive", archive, "--settle", 0, "--port"]) as (port, pid):

        def catch_up() -> None:
            while (status := _status(archive))["waiting"]:
                time.sleep(1)
            own = psutil.Process(pid).memory_info().rss / 1e6
            memory.append([f"{status['archived']:,}", f"{own:.0f}", f"{resident_mb(pid):.0f}"])

        _rate(port, studies[:1])  # A backlog, so that every core is compressing from here on.
        rates["daic serve, compressing"] = (
            _rate(port, studies[1:3]),
            _rate(port, [tiny], nagle=True),
        )
        catch_up()
        start = time.perf_counter()
        with ThreadPoolExecutor(_SENDERS) as senders:
            list(senders.map(lambda study: _rate(port, [study]), studies[3 : 3 + _SENDERS]))
        together = _SENDERS * _SLICES / (time.perf_counter() - start)
        catch_up()
        start = time.perf_counter()
        _rate(port, studies[3 + _SENDERS :])
        catch_up()
        through = len(studies[3 + _SENDERS :]) * _SLICES / (time.perf_counter() - start)

    bare = rates["bare pynetdicom SCP"][0]
    rows = [
        [name, f"{r:.0f}", f"{r / bare:.2f}", f"{1000 / t:.1f}"] for name, (r, t) in rates.items()
    ]
    rows.append(
        [f"daic serve, {_SENDERS} senders", f"{together:.0f}", f"{together / bare:.2f}", ""]
    )
    rows.append(["daic serve, into the archive", f"{through:.0f}", "", ""])
    show("Receiving from storescu", [["", "slices a second", "× bare", "ms a tiny object"], *rows])
    show("The node's memory", memory)


def _study(sources: Sequence[Path], folder: Path, count: int, side: int | None = None) -> Path:
    folder.mkdir(parents=True)
    datasets, study = [pydicom.dcmread(path) for path in sources], generate_uid()
    for n in range(count):
        dataset = datasets[n % len(datasets)]
        dataset.StudyInstanceUID, dataset.SOPInstanceUID = study, generate_uid()
        dataset.SeriesInstanceUID = f"{study[:60]}.1"
        if side:
            dataset.Rows, dataset.Columns, dataset.PixelData = side, side, bytes(2 * side * side)
        dataset.save_as(folder / f"{n}.dcm", enforce_file_format=True)
    os.sync()
    return folder


def _rate(port: int, studies: Sequence[Path], *, nagle: bool = False) -> float:
    """Objects a second. storescu fails if any is refused."""
    files = [path for study in studies for path in study.iterdir()]
    sender = [*(("env", "TCP_NODELAY=0") if nagle else ()), tool("storescu"), "--required"]
    return len(files) / seconds([*sender, "127.0.0.1", port, *files])


def _status(archive: Path) -> dict[str, int]:
    return json.loads(subprocess.check_output([*DAIC, "status", "--archive", archive, "--json"]))


@contextmanager
def _server(command: Command) -> Iterator[tuple[int, int]]:
    """The port goes at the end of the command. Yields it, and the process ID."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    words, env = [*map(str, command), str(port)], os.environ | loopback_only()
    with subprocess.Popen(words, stderr=subprocess.DEVNULL, env=env) as process:
        try:
            while process.poll() is None and not psutil.Process(process.pid).net_connections():
                time.sleep(0.1)
            yield port, process.pid
        finally:
            process.kill()


def run_sustained(folder: Path) -> None:
    """From the first slice sent to the last one archived, against `compress` less its start-up."""
    sources = uncompressed("ge", folder / "ge")
    studies = [_study(sources, folder / f"in/{n}", 50) for n in range(20)]
    count = sum(len(list(each.iterdir())) for each in studies)
    os.environ["TCP_NODELAY"] = "1"

    def batch(turn: int) -> float:
        start_up = seconds([*DAIC, "compress", sources[0], "-o", folder / f"one-{turn}"])
        return seconds([*DAIC, "compress", folder / "in", "-o", folder / f"out-{turn}"]) - start_up

    def node(archive: Path) -> float:
        with _server([*DAIC, "serve", "--archive", archive, "--settle", 0.5, "--port"]) as (
            port,
            _,
        ):
            start = time.perf_counter()
            _rate(port, studies)
            while any(any((archive / ".daic" / each).iterdir()) for each in ("incoming", "spool")):
                time.sleep(0.1)
            return time.perf_counter() - start

    rows, before = [["compress, slices a second", "the node", "share"]], batch(0)
    for turn in range(1, 4):  # A machine's speed drifts, so `compress` is timed on either side.
        served, after = node(folder / f"archive-{turn}"), batch(turn)
        usual, before = (before + after) / 2, after
        rows.append([f"{count / usual:.1f}", f"{count / served:.1f}", f"{usual / served:.2f}"])
    show("Sustained, with the sender on the same cores", rows)
