"""Runs seeded histories of one machine."""

from collections import Counter
from contextlib import nullcontext
from unittest.mock import patch

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis.internal.conjecture.engine import ConjectureRunner
from hypothesis.stateful import run_state_machine_as_test

from tests.simulation.process import Process

#: The most events in a history, and the number of histories to a seed.
STEPS, BATCH = 8, 100


def run(machine, count, number=0, *, orthanc=None, shrink=True, mutation=nullcontext):
    """At least `count` histories, drawn from seed `number`. Gives a tally of what happened."""
    tally = Counter()
    # Hypothesis would spend most of its examples on near copies of the last one.
    afresh = patch.object(ConjectureRunner, "generate_mutations_from", lambda *_: None)
    with afresh, Process() as process, mutation():
        while (left := count - tally["histories"]) > 0:
            chosen = settings(
                max_examples=left,
                stateful_step_count=STEPS,
                deadline=None,
                database=None,
                derandomize=False,
                report_multiple_bugs=False,
                suppress_health_check=list(HealthCheck),
                phases=[Phase.generate, Phase.shrink] if shrink else [Phase.generate],
            )
            factory = seed(f"{number}/{left}")(lambda: machine(process, tally, orthanc))
            run_state_machine_as_test(factory, settings=chosen)
    return tally
