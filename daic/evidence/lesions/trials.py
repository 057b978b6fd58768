"""Compresses a slice with and without inserted lesions, and cuts out the patches to be scored."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from daic import registry
from daic.backends import Frame
from daic.batch.executors import Engine
from daic.evidence.lesions.insertion import (
    LESIONS,
    Lesion,
    choose_sites,
    insert,
    patches,
    uniform_tissue,
)
from daic.policy.schema import Policy
from daic.runtime.isolation import Workers
from daic.search.optimiser import search_all
from daic.search.views import Values

#: Returns the decoded modality values, and the size in bytes.
Compress = Callable[[Frame], tuple[Values, int]]

#: Contrast, and fresh blood. They lie above the brain window, where the network is blind.
DENSE_TISSUE_HU = (80, 300)
_TIMEOUT = 3600


@dataclass(frozen=True, eq=False)
class Patches:
    """One lesion's sites in one slice."""

    #: Indexed by: original or compressed; absent or present; site; row; column.
    values: Values
    #: +1 for a bright disc and −1 for a dark one.
    signs: NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Trial:
    raw_bytes: int
    stored_bytes: int
    lossy: bool
    #: The squared errors in dense soft tissue.
    dense_errors: Values
    patches: dict[Lesion, Patches]


def under(policy: Policy) -> Compress:
    return partial(_compress, policy)


def _compress(policy: Policy, frame: Frame) -> tuple[Values, int]:
    if best := search_all(frame, policy).best:
        return best.decoded.rescale(), len(best.data)
    with registry.blame(registry.CODECS, policy.lossless_name):
        return frame.rescale(), len(registry.lossless_codec(policy.lossless_name).encode(frame))


def has_brain(frame: Frame) -> bool:
    lesion = LESIONS[0]
    return frame.hounsfield and uniform_tissue(frame.rescale(), lesion).sum() > lesion.disc.size


def run_trials(
    slices: Sequence[tuple[Frame, Compress]], rounds: int, seed: int, engine: Engine
) -> Iterator[Trial]:
    """In the order of the slices. The sites depend on the seed and the slice's index alone."""
    tasks = ((*each, rounds, (seed, index)) for index, each in enumerate(slices))
    early: dict[int, Trial] = {}
    finished = engine.map(_in_worker, tasks)
    for index in range(len(slices)):
        while index not in early:
            task, future = next(finished)
            early[task[-1][1]] = future.result()
        yield early.pop(index)


def _in_worker(task: tuple[Frame, Compress, int, tuple[int, int]], workers: Workers) -> Trial:
    return workers.call(trial, *task, timeout=_TIMEOUT)


def trial(frame: Frame, compress: Compress, rounds: int, seed: tuple[int, int]) -> Trial:
    rng, original = np.random.default_rng(seed), frame.rescale()
    compressed, size = compress(frame)
    found = {}
    for lesion in LESIONS:
        uniform, values, signs = uniform_tissue(original, lesion), [], []
        for _ in range(rounds if uniform.any() else 0):
            sites = choose_sites(uniform, lesion, rng)
            signs.append(rng.choice([-1, 1], len(sites)))
            diseased = insert(frame, lesion, sites, signs[-1])
            images = ((original, diseased.rescale()), (compressed, compress(diseased)[0]))
            values.append([[patches(each, lesion, sites) for each in pair] for pair in images])
        if values:
            found[lesion] = Patches(np.concatenate(values, axis=2), np.concatenate(signs))
    dense = (original >= DENSE_TISSUE_HU[0]) & (original <= DENSE_TISSUE_HU[1])
    errors = compressed - original
    return Trial(frame.pixels.nbytes, size, bool(errors.any()), errors[dense] ** 2, found)
