"""Runs many histories on every core: `python -m tests.simulation HISTORIES [FIRST_SEED]`."""

import sys
import time
import traceback
import warnings
from collections import Counter
from multiprocessing import Pool

from daic.batch.executors import cores
from tests.simulation import histories
from tests.simulation.erasing import ErasingMigration, ErasingNode

#: Shrinking takes minutes, so only a single batch gets it.
SHRINK = int(sys.argv[1]) <= histories.BATCH


def _batch(number):
    machine = (ErasingMigration, ErasingNode)[number % 2]
    warnings.filterwarnings("ignore", module="pydicom")
    try:
        return histories.run(machine, histories.BATCH, number, shrink=SHRINK), None
    except Exception:  # noqa: BLE001 - shown by the parent
        return Counter(), f"{machine.__name__}, seed {number}:\n{traceback.format_exc()}"


def main(count, first=0):
    """It takes whole batches, and goes on after a violation so that one run shows them all."""
    total, failures, began = Counter(), 0, time.monotonic()
    seeds = range(first, first - (-count // histories.BATCH))
    with Pool(cores()) as pool:
        for tally, failure in pool.imap_unordered(_batch, seeds):
            failures += bool(failure)
            total += tally
            print(failure or f"{total['histories']:,} histories", flush=True)
    for what, times in sorted(total.items()):
        print(f"{times:>10,}  {what}")
    print(
        f"{total['histories']:,} histories passed in {time.monotonic() - began:.0f} s. "
        f"{failures} of {len(seeds)} batches found a violation."
    )
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
