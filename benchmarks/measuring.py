"""The inputs, the clock and the memory gauge that the benchmarks share."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import psutil
import pydicom
from pydicom import uid

from daic.cli import terminal
from daic.dicom.expansion import expand

DATA = Path(os.environ.get("DAIC_DATA", "../shared/data")).resolve()
SCANS = DATA / "head-ct"
PLOTS = Path(__file__).parents[1] / "docs" / "images"
DAIC = (sys.executable, "-m", "daic")

Command = Sequence[object]


def show(title: str, rows: Sequence[Sequence[object]]) -> None:
    print(f"\n{title}")
    terminal.table(rows, "<>")
    sys.stdout.flush()


def tool(name: str) -> str:
    """Passes by the folder in which pynetdicom installs its own storescu and the like."""
    folders = (each for each in os.get_exec_path() if not Path(each, "qrscp").exists())
    return shutil.which(name, path=os.pathsep.join(folders)) or sys.exit(
        f"{name} is missing; install dcmtk and libgdcm-tools"
    )


def uncompressed(scanner: str, folder: Path) -> list[Path]:
    """Copies of one scanner's slices, or of a folder in `DATA`, as a scanner would send them."""
    folder.mkdir(parents=True)
    for source in ((DATA if "/" in scanner else SCANS) / scanner).iterdir():
        with source.open("rb") as file, (folder / source.name).open("wb") as target:
            expand(file, target, uid.ExplicitVRLittleEndian)
    return sorted(folder.iterdir())


def as_new_study(sources: Sequence[Path], folder: Path, count: int | None = None) -> Path:
    """One series with UIDs of its own, which goes round the sources until it has `count` slices."""
    folder.mkdir(parents=True, exist_ok=True)
    datasets, study = [pydicom.dcmread(path) for path in sources], uid.generate_uid()
    for n in range(count or len(sources)):
        dataset = datasets[n % len(datasets)]
        dataset.StudyInstanceUID, dataset.SeriesInstanceUID = study, f"{study[:60]}.1"
        dataset.SOPInstanceUID = uid.generate_uid()
        dataset.save_as(folder / f"{n}.dcm", enforce_file_format=True)
    return folder


def held_to(cores: int | None) -> Callable[[], None]:
    """For a child process to call as it starts."""
    return partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:cores])


def seconds(command: Command, cores: int | None = None) -> float:
    """With `cores`, the command and all its children are held to that many."""
    start = time.perf_counter()
    subprocess.run(
        list(map(str, command)),
        check=True,
        capture_output=True,
        preexec_fn=held_to(cores),
    )
    return time.perf_counter() - start


def resident_mb(pid: int) -> float:
    """Of a process and all its children."""
    total = 0
    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        for process in (parent, *parent.children(recursive=True)):
            total += process.memory_info().rss
    return total / 1e6


def seconds_and_peak_mb(command: Command) -> tuple[float, float]:
    start, peak = time.perf_counter(), 0.0
    with subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, resident_mb(process.pid))
            time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return time.perf_counter() - start, peak
