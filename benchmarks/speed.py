"""Time, ratio and share accepted for daic and for fixed settings, against one yardstick."""

import shutil
import subprocess
import time
from bisect import bisect
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import median

import imagecodecs
import pydicom

import daic
from benchmarks.measuring import DAIC, as_new_study, held_to, seconds, show, tool, uncompressed
from daic.backends import Pixels

_COPIES, _ROUNDS = 3, 3
_BOTH = {
    "daic jpeg2000": ("--codec", "jpeg2000"),
    "daic htj2k": ("--codec", "htj2k"),
    "daic jpeg-ls": ("--policy", "lossless", "--lossless-codec", "jpeg-ls"),
}
_OTHERS = {
    "daic jpeg": ("--codec", "jpeg"),
    "daic lossless": ("--policy", "lossless"),
    "daic jpegxl": ("--policy", "lossless", "--lossless-codec", "jpegxl-lossless"),
}
_FIXED = {
    "dcmcjpeg +ee": ("dcmcjpeg", "+ee"),
    "gdcmconv 15:1": ("gdcmconv", "--lossy", "--j2k", "--irreversible", "-r", "15"),
}
_NOISE_PRESETS = ("archive", "compact")
_BY_NOISE = ("body/abdomen-ct", "body/chest-ct-lung", "body/liver-mr", "other/radiograph")

#: Takes the folder to write, and gives the seconds for each slice.
Timer = Callable[[Path], float]


def run(folder: Path) -> None:
    sources = _copies("ge", folder / "ge")
    timers = _timers(sources, _BOTH | _OTHERS)
    timers |= {name: partial(_fixed, sources, command) for name, command in _FIXED.items()}
    timers["daic jpeg2000, two cores"] = partial(_daic, sources, (), 2)
    _compare("ge", sources, timers, daic.Policy())
    noisy = _copies("toshiba-soft", folder / "toshiba-soft")
    _compare("toshiba-soft", noisy, _timers(noisy, _BOTH), daic.Policy())

    one_slice = (*DAIC, "compress", sources[14], "-o")
    single = [seconds([*one_slice, folder / f"single-{n}"]) for n in range(3)]
    rows = [
        ["daic --help", f"{median(seconds([*DAIC, '--help']) for _ in range(5)):.2f} s"],
        ["one slice, start-up included", f"{median(single):.2f} s"],
    ]
    show("Start-up", rows)


def run_by_noise(folder: Path) -> None:
    for name in _BY_NOISE:
        # Of the two radiographs, the first has noise enough to become lossy.
        sources = _copies(name, folder / name, 1 if "radiograph" in name else None)
        timers = _timers(sources, {f"daic {each}": ("--policy", each) for each in _NOISE_PRESETS})
        _compare(name, sources, timers, daic.Policy.load("archive"))


def _copies(name: str, folder: Path, most: int | None = None) -> list[Path]:
    sources = uncompressed(name, folder / "in" / "0")
    for spare in sources[most or len(sources) :]:
        spare.unlink()
    for copy in range(1, _COPIES):
        as_new_study(sources[:most], folder / "in" / str(copy))
    return sources[:most]


def _timers(sources: Sequence[Path], flags: dict[str, tuple[str, ...]]) -> dict[str, Timer]:
    for each in flags.values():  # Compiles.
        seconds([*DAIC, "compress", sources[0], "--dry-run", *each])
    return {name: partial(_daic, sources, each, 1) for name, each in flags.items()}


def _compare(
    title: str, sources: Sequence[Path], timers: dict[str, Timer], policy: daic.Policy
) -> None:
    folder, sample = sources[0].parents[2], [pydicom.dcmread(path) for path in sources[::3]]
    sizes = (daic.recompress(each, policy).decision.pixel_bytes or 0 for each in sample)
    pixels = [each.pixel_array for each in sample]
    levels = [_level_for(*each) for each in zip(pixels, sizes, strict=True)]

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
        judge = daic.Policy.load("compact") if name == "daic compact" else policy
        quality = _quality(sources, folder / name / "0", judge)
        rows.append([name, f"{1000 * times[0]:.1f}", f"{times[1]:.2f}", *quality])
    show(
        f"The whole job on {title}, {' × '.join(map(str, (len(sources), *pixels[0].shape)))}", rows
    )


def _encode(pixels: Pixels, level: float) -> bytes:
    options = {"codecformat": "j2k", "reversible": False, "numthreads": 1}
    return bytes(imagecodecs.jpeg2k_encode(pixels, level=level, **options))


def _level_for(pixels: Pixels, size: int) -> float:
    """The yardstick codes each slice to about the size that daic does."""
    levels = [half / 2 for half in range(120, 220)]
    return levels[bisect(levels[:-1], size, key=lambda level: len(_encode(pixels, level)))]


def _yardstick(slices: Sequence[Pixels], levels: Sequence[float]) -> float:
    start = time.perf_counter()
    for pixels, level in zip(slices, levels, strict=True):
        imagecodecs.jpeg2k_decode(_encode(pixels, level), numthreads=1)
    return (time.perf_counter() - start) / len(slices)


def _daic(sources: Sequence[Path], flags: Sequence[str], cores: int, out: Path) -> float:
    """The real command, from the end of its first series to the end of its last."""
    command = [*DAIC, "compress", str(sources[0].parents[1]), "-o", str(out), "--json", *flags]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, preexec_fn=held_to(cores)
    ) as process:
        times = [time.perf_counter() for _ in process.stdout or ()]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return (times[-1] - times[len(sources) - 1]) / (len(times) - len(sources))


def _fixed(sources: Sequence[Path], command: Sequence[str], out: Path) -> float:
    """These take one file a run, so their start-up is part of each slice."""
    (out / "0").mkdir(parents=True)
    runs = ([tool(command[0]), *command[1:], path, out / "0" / path.name] for path in sources)
    return sum(seconds(each, 1) for each in runs) / len(sources)


def _quality(sources: Sequence[Path], out: Path, policy: daic.Policy) -> list[str]:
    """From the files on disk."""
    sizes = [
        sum(len(pydicom.dcmread(folder / path.name).PixelData) for path in sources)
        for folder in (sources[0].parent, out)
    ]
    found = [daic.assess(path, out / path.name, policy) for path in sources]
    accepted = sum(each.accepted or not each.max_error for each in found)
    return [f"{sizes[0] / sizes[1]:.1f}:1", f"{accepted}/{len(sources)}"]
