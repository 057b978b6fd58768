"""Scores each metric, and the network, as a predictor of the labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from sklearn.metrics import confusion_matrix

from daic.evidence.evaluation.statistics import Array, Roc, Share, anova, pearson, roc, spearman
from daic.evidence.training.fitting import fit_network, ranks
from daic.model.network import VERDICTS, Input, Network, Row
from daic.policy.guards import Guards

_BEST = len(VERDICTS) - 1
_HUGE = 1e12


@dataclass(frozen=True)
class Predictor:
    """A network's value is the verdict that it expects, from 0 to 2."""

    name: str
    #: Against the label as 0 to 2, as the thesis has it.
    pearson: float | None
    spearman: float | None
    #: Against the readers' mean score, whatever the labels are.
    pearson_with_scores: float | None
    spearman_with_scores: float | None
    anova_f: float | None
    anova_p: float | None
    #: By verdict. A metric has none for `inconclusive`, which lies between the others.
    roc: dict[str, Roc | None]
    #: A network's is over three verdicts. A metric's is of does_not_compromise against the rest,
    #: at a threshold that was chosen on these same images.
    accuracy: Share | None
    #: Rows are labels and columns predictions, worst first.
    confusion: list[list[int]] | None
    #: Of the images not labelled does_not_compromise, those that pass the network's two rules.
    #: The guards can only refuse more, and need pixels that a table of 8-bit views does not have.
    false_accepts: Share | None = None
    true_accepts: Share | None = None
    #: For each image.
    values: tuple[float, ...] = ()

    @property
    def acceptance(self) -> Roc | None:
        return self.roc[VERDICTS[_BEST]]


def of_metric(rows: Sequence[Row], metric: Input) -> Predictor:
    values = np.nan_to_num([row.metrics[metric.name] for row in rows]).clip(-_HUGE, _HUGE)
    labels, sign = ranks(rows), 1 if metric.higher_is_better else -1
    curves = {}
    for rank, direction in ((0, -sign), (_BEST, sign)):
        curve = roc(labels == rank, direction * values)
        curves[str(VERDICTS[rank])] = curve and replace(
            curve, threshold=direction * curve.threshold
        )
    found = _predictor(metric.name, rows, values, curves)
    if not found.acceptance:
        return found
    good, called = labels == _BEST, sign * values >= sign * found.acceptance.threshold
    confusion = confusion_matrix(good, called, labels=[False, True]).tolist()
    return replace(found, accuracy=Share.among(good == called), confusion=confusion)


def of_network(
    name: str, rows: Sequence[Row], inputs: Sequence[Input], networks: Sequence[Network]
) -> Predictor:
    """Each row is judged by the network at the same place."""
    posteriors, accepted = np.empty((len(rows), len(VERDICTS))), np.empty(len(rows), bool)
    for index, (row, network) in enumerate(zip(rows, networks, strict=True)):
        features = {each.name: each.feature(row.metrics[each.name]) for each in inputs}
        posteriors[index] = list(network.posterior(row.window, features).values())
        sure = posteriors[index, _BEST] >= Guards().min_posterior
        accepted[index] = sure and min(network.above_floors(row.window, features).values()) >= 0
    labels, called = ranks(rows), posteriors.argmax(axis=1)
    curves = {str(v): roc(labels == rank, posteriors[:, rank]) for rank, v in enumerate(VERDICTS)}
    return replace(
        _predictor(name, rows, posteriors @ np.arange(len(VERDICTS)), curves),
        accuracy=Share.among(labels == called),
        confusion=confusion_matrix(labels, called, labels=range(len(VERDICTS))).tolist(),
        false_accepts=Share.among(accepted[labels != _BEST]),
        true_accepts=Share.among(accepted[labels == _BEST]),
    )


def held_out(rows: Sequence[Row], inputs: Sequence[Input], unit: str) -> list[Network] | None:
    """For each row, a network fitted without its image, slice or patient. None if too few."""
    groups = [getattr(row, unit) for row in rows]
    if None in groups:
        return None
    networks = {}
    for group in set(groups):
        rest = [row for row, other in zip(rows, groups, strict=True) if other != group]
        if {row.window for row in rest} != {row.window for row in rows}:
            return None
        networks[group] = fit_network(rest, inputs)
    return [networks[group] for group in groups]


def _predictor(
    name: str, rows: Sequence[Row], values: Array, curves: dict[str, Roc | None]
) -> Predictor:
    labels = ranks(rows)
    scored = [row.score is not None for row in rows]
    scores = [row.score for row in rows if row.score is not None]
    return Predictor(
        name,
        pearson(values, labels),
        spearman(values, labels),
        pearson(values[scored], scores),
        spearman(values[scored], scores),
        *anova(values, labels),
        roc=curves,
        accuracy=None,
        confusion=None,
        values=tuple(map(float, values)),
    )
