"""The simulation notices when any one of daic's safety rules is taken out."""

from functools import cache, partial

import pytest

from tests.simulation import histories
from tests.simulation.invariants import ViolationError
from tests.simulation.mutations import MUTATIONS, without

#: The rarest fault shows in about one history of a thousand.
_SEEDS = range(30)


def violation(machine, number, **options):
    try:
        histories.run(machine, histories.BATCH, number, shrink=False, **options)
    except ViolationError as error:
        return str(error)
    return None


violation_with_every_rule = cache(violation)


@pytest.mark.parametrize("rule", MUTATIONS)
def test_without_the_rule_an_invariant_is_broken(rule):
    machine = MUTATIONS[rule][0]
    for number in _SEEDS:
        if found := violation(machine, number, mutation=partial(without, rule)):
            print(f"{rule}: seed {number}: {found}")
            assert not violation_with_every_rule(machine, number)
            return
    pytest.fail("no history noticed")
