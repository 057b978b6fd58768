"""Finds the best fixed parameters for a sample of slices, and checks them on others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from daic.batch.executors import Engine
from daic.errors import UsageError
from daic.evidence.lesions.analysis import Validation, analyse
from daic.evidence.lesions.planning import slice_trials
from daic.evidence.lesions.trials import has_tissue, in_order, under
from daic.evidence.sampling import Slice
from daic.policy.schema import Encoding, Policy
from daic.runtime.isolation import Workers
from daic.search.optimiser import tunable
from daic.search.parameters import explore

_LEAST_SLICES = 4
_ROUNDS = 3
_TIMEOUT = 3600
#: The most d′ that a saving may cost at any lesion size. It is about the test's own precision.
_TOLERATED_LOSS = 0.015


@dataclass(frozen=True)
class Tuning:
    found: Encoding
    #: `patients` or `slices`: what the two parts do not share.
    split_by: str
    slices: tuple[int, int]
    #: The share of bytes saved against the policy as it was: where fitted, and where held back.
    savings: tuple[float, float]
    #: On the slices held back, before and after. None if they hold too little uniform tissue.
    lesions: tuple[Validation, Validation] | None

    @property
    def objection(self) -> str | None:
        """Why the parameters should not be adopted."""
        if self.savings[1] <= 0:
            return "nothing that was tried is smaller on the slices held back"
        before, after = (each.kept() for each in self.lesions) if self.lesions else ({}, {})
        if any(after.get(size, 1) < before[size] - _TOLERATED_LOSS for size in before):
            return "the smaller files keep less of a faint lesion"
        return None


def tune(slices: Sequence[Slice], policy: Policy, trials: int, engine: Engine) -> Tuning:
    if len(slices) < _LEAST_SLICES:
        raise UsageError(f"tuning needs {_LEAST_SLICES} slices in scope, and found {len(slices)}")
    if policy.action != "lossy" or not (parameters := tunable(policy.codec[0], policy)):
        raise UsageError("the policy has nothing to tune; use lossy jpeg2000 or htj2k")
    fitted, held, split_by = _split(slices)

    def size(part: Sequence[Slice], encoding: Encoding) -> int:
        return sum(done.result() for _, done in engine.map(_size, _tasks(part, encoding)))

    start = policy.encoding
    found = explore(start, parameters, trials, lambda encoding: size(fitted, encoding))
    first, second = (1 - size(part, found) / size(part, start) for part in (fitted, held))
    try:
        both = _validate(held, start, engine), _validate(held, found, engine)
        lesions = both if all(each.both for each in both) else None
    except UsageError:
        lesions = None
    return Tuning(found, split_by, (len(fitted), len(held)), (first, second), lesions)


def _split(slices: Sequence[Slice]) -> tuple[Sequence[Slice], Sequence[Slice], str]:
    fitted, held = ([each for each in slices if each.patient % 2 == side] for side in (0, 1))
    if min(len(fitted), len(held)) >= len(slices) / 4:
        return fitted, held, "patients"
    return slices[::2], slices[1::2], "slices"


def _tasks(slices: Sequence[Slice], encoding: Encoding) -> list[Slice]:
    return [
        replace(each, policy=each.policy.replace(encoding=encoding, effort="normal"))
        for each in slices
    ]


def _size(each: Slice, workers: Workers) -> int:
    return workers.call(under(each.policy, each.noise), each.frame, timeout=_TIMEOUT).size


def _validate(slices: Sequence[Slice], encoding: Encoding, engine: Engine) -> Validation:
    useful = [each for each in _tasks(slices, encoding) if has_tissue(each.frame)]
    return analyse(list(in_order(slice_trials(useful, _ROUNDS, 0), engine)))
