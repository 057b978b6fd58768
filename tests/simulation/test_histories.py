"""Seeded histories keep the six invariants, in memory and in a real Orthanc."""

from collections import Counter

import pytest

from tests.simulation import histories
from tests.simulation.migration import Migration
from tests.simulation.node import Node
from tests.support import peers
from tests.support.orthanc_server import OrthancServer

#: Histories that never came to these would pass whatever daic did.
REACHED = {"exact replaced by lossy", "lossy replaced by exact", "purged", "kill", "lost answer"}


@pytest.mark.parametrize("machine", [Migration, Node])
def test_histories_keep_the_invariants(machine):
    tally = histories.run(machine, histories.BATCH)
    assert tally["histories"] >= 100 and set(+tally) >= REACHED


@pytest.mark.slow
@pytest.mark.parametrize("machine", [Migration, Node])
def test_histories_keep_the_invariants_in_a_real_orthanc(machine, tmp_path):
    tally = Counter()
    for number, overwrites in enumerate((False, True)):
        with peers.orthanc(tmp_path / f"{number}", OverwriteInstances=overwrites) as (web, _):
            tally += histories.run(machine, 5, number, orthanc=OrthancServer(web), shrink=False)
    assert tally["histories"] >= 10 and tally["exact replaced by lossy"]
