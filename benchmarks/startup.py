"""The first image on a new machine, and training, against the first release."""

import os
import subprocess
import time
from pathlib import Path
from statistics import median

from benchmarks.measuring import DAIC, DATA, SCANS, show

_RELEASE, _ROUNDS = "29f4bce", 3
_ROOT = Path(__file__).parents[1]


def run(folder: Path) -> None:
    (old := folder / "release").mkdir()
    files = subprocess.check_output(["git", "archive", _RELEASE], cwd=_ROOT)
    subprocess.run(["tar", "-x", "-C", old], input=files, check=True)
    image = ("compress", SCANS / "ge/14.dcm", "--assume-body-part", "head", "--dry-run")
    ratings = (DATA / "rated/ratings.csv", "--labels", "level_class", "-o", folder / "model.json")
    jobs = {
        "the first image": (image, True),
        "the first image, lossless": ((*image, "--policy", "lossless"), True),
        "training, kernels compiled": (("train", *ratings), False),
    }
    rows = [["", f"{_RELEASE}, s", "now, s", "share"]]
    for name, (words, is_new) in jobs.items():
        pairs = []
        for turn in range(_ROUNDS + (not is_new)):
            caches = (folder / f"{name}-{turn * is_new}-{n}" for n in range(2))
            pairs.append(
                [_seconds(words, *each) for each in zip((old, _ROOT), caches, strict=True)]
            )
        before, now = (median(each) for each in zip(*pairs[-_ROUNDS:], strict=True))
        rows.append([name, f"{before:.1f}", f"{now:.1f}", f"{now / before:.2f}"])
    show("Start-up and training", rows)


def _seconds(words: tuple[object, ...], source: Path, cache: Path) -> float:
    paths = os.pathsep.join(str(source / each) for each in (".", "plugins", "service"))
    env = os.environ | {"PYTHONPATH": paths, "NUMBA_CACHE_DIR": str(cache)}
    start = time.perf_counter()
    subprocess.run([*DAIC, *map(str, words)], env=env, cwd=source, check=True, capture_output=True)
    return time.perf_counter() - start
