"""The first image on a new machine, and training."""

import os
import subprocess
import time
from pathlib import Path
from statistics import median

from benchmarks.measuring import DAIC, DATA, SCANS, show

_ROUNDS = 3


def run(folder: Path) -> None:
    image = ("compress", SCANS / "ge/14.dcm", "--assume-body-part", "head", "--dry-run")
    ratings = (DATA / "rated/ratings.csv", "--labels", "level_class", "-o", folder / "model.json")
    jobs = {
        "one lossy image": image,
        "one lossless image": (*image, "--policy", "lossless"),
        "training": ("train", *ratings),
    }
    rows = [["", "the first time, s", "later, s", "times as long"]]
    for name, words in jobs.items():
        caches = (folder / f"{name}-{turn}" for turn in range(_ROUNDS))
        pairs = [(_seconds(words, each), _seconds(words, each)) for each in caches]
        first, later = (median(each) for each in zip(*pairs, strict=True))
        rows.append([name, f"{first:.1f}", f"{later:.1f}", f"{first / later:.1f}"])
    show("Start-up and training, with and without compiled kernels", rows)


def _seconds(words: tuple[object, ...], cache: Path) -> float:
    env, start = os.environ | {"NUMBA_CACHE_DIR": str(cache)}, time.perf_counter()
    subprocess.run([*DAIC, *map(str, words)], env=env, check=True, capture_output=True)
    return time.perf_counter() - start
