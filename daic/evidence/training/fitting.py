"""Fits monotone networks to rows of metric values and verdicts."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from daic.model.network import VERDICTS, Gaussians, Input, Network, Row

_LEAST_VARIANCE = 1e-8
#: How many deviations beyond the data a verdict is put that a validation fold never saw.
_UNSEEN = 6


def rounded(value: float, digits: int = 8) -> float:
    """Drops the digits that differ between processors, so that a refit gives the same file."""
    return float(f"{value:.{digits}g}")


def feature_table(rows: Sequence[Row], inputs: Sequence[Input]) -> NDArray[np.float64]:
    return np.array([[each.feature(row.metrics[each.name]) for each in inputs] for row in rows])


def ranks(rows: Sequence[Row]) -> NDArray[np.int64]:
    """The labels as 0 (compromises) to 2."""
    return np.array([VERDICTS.index(row.label) for row in rows])


def fit_network(rows: Sequence[Row], inputs: Sequence[Input]) -> Network:
    """One codec family's network. Whether the rows can support it is for the caller to check."""
    windows = {
        window: _fit_window([row for row in rows if row.window == window], inputs)
        for window in sorted({row.window for row in rows})
    }
    counts = np.maximum(np.bincount(ranks(rows), minlength=len(VERDICTS)), 1e-3)
    low, middle, high = (rounded(count / len(rows)) for count in counts)
    return Network(priors=(low, middle, high), windows=windows)


def _fit_window(rows: Sequence[Row], inputs: Sequence[Input]) -> dict[str, Gaussians]:
    features, labels = feature_table(rows, inputs), ranks(rows)
    seen, counts = np.unique(labels, return_counts=True)
    centres = np.array([features[labels == each].mean(axis=0) for each in seen])
    nodes = {}
    for column, each in enumerate(inputs):
        ordered = isotonic_regression(centres[:, column], weights=counts).x
        means = np.interp(range(len(VERDICTS)), seen, ordered)
        residuals = features[:, column] - means[labels]
        # The unbiased estimate: with few rows the likeliest variance makes the network too sure.
        variance = max(residuals @ residuals / max(len(rows) - len(seen), 1), _LEAST_VARIANCE)
        means[: seen[0]] -= _UNSEEN * np.sqrt(variance)
        means[seen[-1] + 1 :] += _UNSEEN * np.sqrt(variance)
        if (
            seen[0] == len(VERDICTS) - 1
        ):  # All was acceptable: the floor is the worst that was seen.
            means[1] = min(features[:, column].min(), means[2])
            means[0] = 2 * means[1] - means[2]
        low, middle, high = map(rounded, means)
        nodes[each.name] = Gaussians(means=(low, middle, high), variance=rounded(variance))
    return nodes
