"""Fits the weights of scores, such as PQS and OMW, for which none are published."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from daic import registry
from daic.backends import FittedScore
from daic.errors import PluginError
from daic.evidence.training.fitting import rounded
from daic.model.network import Row, Score

Array = NDArray[np.float64]

_BEST = 5.0
_ROWS_PER_WEIGHT = 3


def installed_scores() -> dict[str, FittedScore]:
    found = {}
    for name in sorted(registry.installed(registry.METRICS)):
        with suppress(PluginError):
            if isinstance(metric := registry.metric(name), FittedScore):
                found[name] = metric
    return found


def fit_scores(rows: Sequence[Row]) -> dict[str, Score]:
    """Every installed score that the rows have enough readers' scores for."""
    scores = {}
    for name, metric in installed_scores().items():
        usable = [r for r in rows if r.score is not None and set(metric.factors) <= set(r.metrics)]
        slices = np.array([row.slice for row in usable])
        if len(usable) < _ROWS_PER_WEIGHT * len(metric.factors) or len(set(slices)) < 3:
            continue
        factors = np.array([[row.metrics[each] for each in metric.factors] for row in usable])
        ratings, held_out = np.array([row.score for row in usable]), np.empty(len(usable))
        for left in (slices == each for each in set(slices)):
            weights, intercept = _fit(factors[~left], ratings[~left], metric.components)
            held_out[left] = factors[left] @ weights + intercept
        weights, intercept = _fit(factors, ratings, metric.components)
        varied = ratings.std() > 0 and held_out.std() > 0
        scores[name] = Score(
            intercept=rounded(intercept, 6),
            weights={k: rounded(w, 6) for k, w in zip(metric.factors, weights, strict=True)},
            held_out_correlation=round(np.corrcoef(held_out, ratings)[0, 1], 3) if varied else 0,
        )
    return scores


def with_scores(rows: Sequence[Row], scores: dict[str, Score]) -> list[Row]:
    def scored(row: Row) -> Row:
        known = {k: s for k, s in scores.items() if set(s.weights) <= set(row.metrics)}
        values = {name: rounded(score.of(row.metrics), 5) for name, score in known.items()}
        return row.model_copy(update={"metrics": row.metrics | values})

    return [scored(row) for row in rows]


def _fit(factors: Array, ratings: Array, components: int | None) -> tuple[Array, float]:
    """On the principal components, or else with no constant: no error then gives the best score."""
    if components is None:
        return np.asarray(np.linalg.lstsq(factors, ratings - _BEST)[0], float), _BEST
    scale = np.maximum(factors.std(axis=0), 1e-12)
    centred = (factors - factors.mean(axis=0)) / scale
    axes = np.linalg.svd(centred, full_matrices=False).Vh[:components]
    weights: Array = np.linalg.lstsq(centred @ axes.T, ratings - ratings.mean())[0] @ axes / scale
    return weights, float(ratings.mean() - factors.mean(axis=0) @ weights)
