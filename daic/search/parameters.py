"""Searches an encoder's fixed parameters with Optuna. Quality is monotone, so it is bracketed."""

from collections.abc import Callable
from functools import cache

import optuna

from daic.policy.schema import Encoding

_SEED = 0
#: Below 1 a file is smaller only because it keeps less of a faint lesion, which no guard would see.
_STRENGTHS = (1.0, 2.0)
_STRENGTH_STEP = 0.25


def explore(
    start: Encoding, tunable: frozenset[str], trials: int, size: Callable[[Encoding], float]
) -> Encoding:
    """The parameters with the least `size`. `start` is tried first, and wins a tie."""
    size = cache(size)
    tried = [start]

    def objective(trial: optuna.Trial) -> float:
        chosen: dict[str, float] = {}
        if "levels" in tunable:
            chosen["levels"] = trial.suggest_int("levels", 3, 6)
        if "block_size" in tunable:
            chosen["block_size"] = trial.suggest_categorical("block_size", (64, 32))
        if "tissue_strength" in tunable:
            strength = trial.suggest_float("tissue_strength", *_STRENGTHS, step=_STRENGTH_STEP)
            chosen["tissue_strength"] = strength
        tried.append(start.model_copy(update=chosen))
        return size(tried[-1])

    size(start)
    if tunable:
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        sampler = optuna.samplers.TPESampler(seed=_SEED, n_startup_trials=max(trials // 3, 1))
        optuna.create_study(sampler=sampler).optimize(objective, n_trials=trials)
    return min(tried, key=size)
