"""Time and memory against the number of files, and against the size of one."""

import os
from pathlib import Path

import pydicom
from pydicom import uid

from benchmarks.measuring import DAIC, seconds, seconds_and_peak_mb, show, uncompressed

_FEW = 500
_LARGE_BYTES = 500e6


def run(folder: Path) -> None:
    sources = uncompressed("ge", folder / "ge")
    seconds([*DAIC, "compress", sources[0], "--dry-run", "--codec", "htj2k"])  # Compiles.
    for count in (_FEW, 10 * _FEW):
        (folder / str(count)).mkdir()
        for n in range(count):
            os.link(sources[n % len(sources)], folder / str(count) / f"{n}.dcm")
    _write_large(sources, folder / "large.dcm")

    rows = [["", "seconds", "peak MB, all processes"]]
    for label, name, flags in (
        (f"{_FEW:,} files", str(_FEW), ()),
        (f"{10 * _FEW:,} files", str(10 * _FEW), ()),
        ("one 500 MB object, lossy", "large.dcm", ()),
        ("one 500 MB object, lossless", "large.dcm", ("--policy", "lossless")),
    ):
        command = [*DAIC, "compress", folder / name, "-o", folder / f"out{len(rows)}", *flags]
        taken, peak = seconds_and_peak_mb([*command, *(flags or ("--codec", "htj2k"))])
        rows.append([label, f"{taken:.1f}", f"{peak:.0f}"])
    result = pydicom.dcmread(folder / "out3" / "large.dcm", stop_before_pixels=True)
    if result.get("LossyImageCompression") != "01":
        raise RuntimeError("the large object was meant to be searched")
    show("Scale", rows)


def _write_large(sources: list[Path], target: Path) -> None:
    frames = [pydicom.dcmread(path).PixelData for path in sources]
    dataset = pydicom.dcmread(sources[0])
    dataset.SOPClassUID = uid.LegacyConvertedEnhancedCTImageStorage
    dataset.NumberOfFrames = count = int(_LARGE_BYTES / len(frames[0])) + 1
    dataset.PixelData = b"".join(frames[n % len(frames)] for n in range(count))
    dataset.save_as(target, enforce_file_format=True)
