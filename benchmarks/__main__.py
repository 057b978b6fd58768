"""`python -m benchmarks [NAME...]`. With no name it runs them all."""

import sys
import tempfile
from pathlib import Path

from benchmarks import lesions, node, scale, search, slices, speed
from benchmarks.measuring import SCANS
from daic.cli import terminal

BENCHMARKS = {
    "speed": speed.run,
    "search": search.run,
    "scale": scale.run,
    "node": node.run,
    "slices": slices.run,
    "lesions": lesions.run,
}

if __name__ == "__main__":
    terminal.prepare()
    if not set(sys.argv[1:]) <= set(BENCHMARKS):
        sys.exit(f"choose from {', '.join(BENCHMARKS)}")
    if not SCANS.is_dir():
        sys.exit(f"there is no folder {SCANS}; set DAIC_DATA as docs/development.md describes")
    for name in sys.argv[1:] or BENCHMARKS:
        with tempfile.TemporaryDirectory(prefix="daic-bench-") as folder:
            BENCHMARKS[name](Path(folder))
