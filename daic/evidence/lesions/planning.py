"""The trials that `daic validate` runs on a sample."""

from collections.abc import Callable, Sequence
from functools import partial

from daic.evidence.lesions.insertion import SHARP_DISCS, SIZES
from daic.evidence.lesions.shapes import SHAPES
from daic.evidence.lesions.trials import Trial, trial, under
from daic.evidence.lesions.volumes import runs_beside, volume_trial
from daic.evidence.sampling import Slice
from daic.search.noise.rule import KINDS, Kind

#: Thin series are looked for beside this many slices, and this many runs are tested in all.
_MOST_FOLDERS, _MOST_RUNS = 8, 3


def slice_trials(
    slices: Sequence[Slice], rounds: int, seed: int, *, sharp: bool = False, fine: bool = False
) -> list[Callable[[], Trial]]:
    """The sites depend on the seed and the slice's index alone. `fine` adds lines and points."""
    run = partial(trial, sizes=SHARP_DISCS if sharp else SIZES, shapes=SHAPES if fine else ())
    return [
        partial(run, e.frame, under(e.policy, e.noise), kind_of(e), rounds, (seed, index))
        for index, e in enumerate(slices)
    ]


def volume_trials(slices: Sequence[Slice], rounds: int, seed: int) -> list[Callable[[], Trial]]:
    firsts = list({each.path.parent: each for each in slices}.values())[:_MOST_FOLDERS]
    found = [[(each, run) for run in runs_beside(each.path, _MOST_RUNS)] for each in firsts]
    in_turn = [runs[turn] for turn in range(_MOST_RUNS) for runs in found if turn < len(runs)]
    return [
        partial(volume_trial, run, under(e.policy, e.noise), kind_of(e), rounds, (seed, index))
        for index, (e, run) in enumerate(in_turn[:_MOST_RUNS])
    ]


def kind_of(each: Slice) -> Kind:
    """A site's own model may cover any modality. What is neither CT nor X-ray is most like MR."""
    return KINDS.get(each.facts.modality or "", "mr")
