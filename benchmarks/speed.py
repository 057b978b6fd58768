"""Time, ratio and share accepted for daic and for fixed settings, against one yardstick."""

import shutil
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import median

import imagecodecs
import pydicom

import daic
from benchmarks.measuring import DAIC, as_new_study, seconds, show, tool, uncompressed
from daic.backends import Pixels

_COPIES, _ROUNDS = 9, 3
_DAIC_FLAGS = {
    "daic jpeg2000": ("--codec", "jpeg2000"),
    "daic htj2k": ("--codec", "htj2k"),
    "daic jpeg": ("--codec", "jpeg"),
    "daic lossless": ("--policy", "lossless"),
}
_FIXED = {
    "dcmcjpeg +ee": ("dcmcjpeg", "+ee"),
    "gdcmconv 15:1": ("gdcmconv", "--lossy", "--j2k", "--irreversible", "-r", "15"),
}


def run(folder: Path) -> None:
    sources = uncompressed("ge", folder / "in" / "0")
    for copy in range(1, _COPIES):
        as_new_study(sources, folder / "in" / str(copy))
    timers: dict[str, Callable[[Path], float]] = {
        **{name: partial(_daic, sources, flags, 1) for name, flags in _DAIC_FLAGS.items()},
        **{name: partial(_fixed, sources, command) for name, command in _FIXED.items()},
        "daic jpeg2000, two cores": partial(_daic, sources, (), 2),
    }
    for name in _DAIC_FLAGS:  # Compiles.
        seconds([*DAIC, "compress", sources[0], "--dry-run", *_DAIC_FLAGS[name]])
    pixels = [pydicom.dcmread(path).pixel_array for path in sources]
    levels = [_level_for(each, len(daic.optimise(each).data or b"")) for each in pixels]

    # A machine's speed drifts, so the yardstick is taken just before and after each timing.
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in timers}
    for _ in range(_ROUNDS):
        for name, timer in timers.items():
            shutil.rmtree(folder / name, ignore_errors=True)
            before, taken = _yardstick(pixels, levels), timer(folder / name)
            found[name].append(((before + _yardstick(pixels, levels)) / 2, taken))
    yardstick = median(yard for pairs in found.values() for yard, _ in pairs)
    rows = [["", "ms a slice", "× yardstick", "ratio", "accepted"]]
    rows.append(["yardstick", f"{1000 * yardstick:.1f}", "1.00", "", ""])
    for name, pairs in found.items():
        times = median(t for _, t in pairs), median(t / yard for yard, t in pairs)
        quality = _quality(sources, folder / name / "0")
        rows.append([name, f"{1000 * times[0]:.1f}", f"{times[1]:.2f}", *quality])
    show(f"The whole job on the {len(sources)} slices of ge", rows)

    both = zip(found["daic jpeg2000"], found["daic jpeg2000, two cores"], strict=True)
    one_slice = (*DAIC, "compress", sources[14], "-o")
    single = [seconds([*one_slice, folder / f"single-{n}"]) for n in range(5)]
    rows = [
        ["two cores against one", f"{median(one[1] / two[1] for one, two in both):.2f} ×"],
        ["daic --help", f"{median(seconds([*DAIC, '--help']) for _ in range(5)):.2f} s"],
        ["one slice, start-up included", f"{median(single):.2f} s"],
    ]
    show("Cores and start-up", rows)


def _encode(pixels: Pixels, level: float) -> bytes:
    options = {"codecformat": "j2k", "reversible": False, "numthreads": 1}
    return bytes(imagecodecs.jpeg2k_encode(pixels, level=level, **options))


def _level_for(pixels: Pixels, size: int) -> int:
    """The yardstick codes each slice to about the size that daic does."""
    return min(range(70, 96), key=lambda level: abs(len(_encode(pixels, level)) - size))


def _yardstick(slices: Sequence[Pixels], levels: Sequence[int]) -> float:
    start = time.perf_counter()
    for pixels, level in zip(slices, levels, strict=True):
        imagecodecs.jpeg2k_decode(_encode(pixels, level), numthreads=1)
    return (time.perf_counter() - start) / len(slices)


def _daic(sources: Sequence[Path], flags: Sequence[str], cores: int, out: Path) -> float:
    """The real command, less what it takes on one copy of the series: that holds the start-up."""
    one, every = sources[0].parent, sources[0].parents[1]
    short = seconds([*DAIC, "compress", one, "-o", out, *flags], cores)
    shutil.rmtree(out)
    long = seconds([*DAIC, "compress", every, "-o", out, *flags], cores)
    return (long - short) / ((_COPIES - 1) * len(sources))


def _fixed(sources: Sequence[Path], command: Sequence[str], out: Path) -> float:
    """These take one file a run, so their start-up is part of each slice."""
    (out / "0").mkdir(parents=True)
    runs = ([tool(command[0]), *command[1:], path, out / "0" / path.name] for path in sources)
    return sum(seconds(each, 1) for each in runs) / len(sources)


def _quality(sources: Sequence[Path], out: Path) -> list[str]:
    """From the files on disk."""
    sizes = [
        sum(len(pydicom.dcmread(folder / path.name).PixelData) for path in sources)
        for folder in (sources[0].parent, out)
    ]
    accepted = sum(daic.assess(path, out / path.name).accepted for path in sources)
    return [f"{sizes[0] / sizes[1]:.1f}:1", f"{accepted}/{len(sources)}"]
