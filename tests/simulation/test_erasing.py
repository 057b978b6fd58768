"""An erased study stays gone, whatever happens next."""

import pytest

from tests.simulation import histories
from tests.simulation.erasing import ErasingMigration, ErasingNode


@pytest.mark.slow
@pytest.mark.parametrize("machine", [ErasingMigration, ErasingNode])
def test_histories_with_an_erasure_keep_the_invariants(machine):
    assert histories.run(machine, 40, shrink=False)["erased"]
