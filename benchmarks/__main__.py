"""`python -m benchmarks [NAME...|all]`. With no name it runs the three on speed."""

import sys
import tempfile
from pathlib import Path

from benchmarks import (
    check,
    exports,
    ledger,
    lesions,
    migrate,
    node,
    object_storage,
    query,
    scale,
    search,
    slices,
    speed,
    startup,
    urgent,
    volumes,
)
from benchmarks.measuring import SCANS
from daic.cli import terminal

BENCHMARKS = {
    "speed": speed.run,
    "speed-noise": speed.run_by_noise,
    "exports": exports.run,
    "tuned": exports.run_tuned,
    "search": search.run,
    "scale": scale.run,
    "node": node.run,
    "sustained": node.run_sustained,
    "startup": startup.run,
    "volumes": volumes.run,
    "packs": volumes.run_packs,
    "s3": object_storage.run,
    "migrate": migrate.run,
    "query": query.run,
    "urgent": urgent.run,
    "ledger": ledger.run,
    "check": check.run,
    "slices": slices.run,
    "lesions": lesions.run,
}

if __name__ == "__main__":
    terminal.prepare()
    names = (
        list(BENCHMARKS)
        if sys.argv[1:] == ["all"]
        else sys.argv[1:] or ["speed", "speed-noise", "sustained"]
    )
    if not set(names) <= set(BENCHMARKS):
        sys.exit(f"choose from {', '.join(BENCHMARKS)} or all")
    if not SCANS.is_dir():
        sys.exit(f"there is no folder {SCANS}; set DAIC_DATA as docs/development.md describes")
    for name in names:
        with tempfile.TemporaryDirectory(prefix="daic-bench-") as folder:
            BENCHMARKS[name](Path(folder))
