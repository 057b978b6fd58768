"""An evaluation as rows of text, for the terminal and for the report. The first row is the head."""

from daic.evidence.evaluation.evaluation import Evaluation, Family
from daic.evidence.evaluation.predictors import Predictor
from daic.model.network import VERDICTS
from daic.runtime.wording import figure, probability

Table = list[list[str]]


def _fixed(value: float | None) -> str:
    return "–" if value is None else f"{value:.2f}"


def validation(family: Family) -> Table:
    head = ["network", "right verdict", "false accepts", "true accepts"]
    rows = [
        [each.name, str(each.accuracy), str(each.false_accepts), str(each.true_accepts)]
        for each in family.networks
    ]
    return [head, *rows]


def association(family: Family) -> Table:
    head = ["predictor", "Pearson", "Spearman", "with scores", "ANOVA F", "p"]
    head += ["AUC", "KS", "threshold", "right"]
    named = [(each.name, each) for each in family.metrics]
    named += [(f"network, {each.name}", each) for each in family.networks]
    return [head, *([name, *_association(each)] for name, each in named)]


def _association(found: Predictor) -> list[str]:
    curve, right = found.acceptance, found.accuracy
    threshold = probability if found.false_accepts else figure  # A network's is a posterior.
    return [
        *map(_fixed, (found.pearson, found.spearman, found.spearman_with_scores)),
        figure(found.anova_f, 3),
        probability(found.anova_p),
        *([_fixed(curve.auc), _fixed(curve.ks), threshold(curve.threshold)] if curve else "–––"),
        f"{right.count}/{right.of}" if right else "–",
    ]


def contingency(family: Family) -> Table:
    """Each metric on its own, at its best threshold, with "acceptable" as the positive class."""
    head = [
        "metric",
        "threshold",
        "true +",
        "false +",
        "false −",
        "true −",
        "sensitivity",
        "specificity",
    ]
    rows = []
    for each in family.metrics:
        if each.acceptance and each.confusion:
            (right, false), (missed, found) = each.confusion
            shares = (f"{found / (found + missed):.0%}", f"{right / (right + false):.0%}")
            rows.append(
                [
                    each.name,
                    figure(each.acceptance.threshold),
                    *map(str, (found, false, missed, right)),
                    *shares,
                ]
            )
    return [head, *rows]


def confusion(network: Predictor) -> Table:
    words = [verdict.replace("_", " ") for verdict in VERDICTS]
    rows = [
        [word, *map(str, counts), _fixed(curve.auc if curve else None)]
        for word, counts, curve in zip(
            words, network.confusion or (), network.roc.values(), strict=True
        )
    ]
    return [["label ↓ verdict →", *words, "AUC"], *rows]


def agreement(result: Evaluation) -> Table:
    rows = [
        [
            f"{a} with {b}" if a != b else f"{a}, seen twice",
            _fixed(each.spearman),
            _fixed(each.kappa),
            str(each.same_verdict),
        ]
        for each in result.agreements
        for a, b in [each.readers]
    ]
    return [["readers", "Spearman", "weighted κ", "same verdict"], *rows]


def comparison(result: Evaluation) -> Table:
    head = [
        "compression",
        "pairs",
        "score",
        "original's",
        "lost",
        "gained",
        "McNemar p",
        "permutation p",
    ]
    rows = [
        [
            f"{each.codec}, {each.name}",
            str(each.pairs),
            _fixed(result.as_given(each.score)),
            _fixed(result.as_given(each.original_score)),
            str(each.only_original_passes),
            str(each.only_compressed_passes),
            probability(each.mcnemar_p),
            probability(each.permutation_p),
        ]
        for each in result.comparisons
    ]
    return [head, *rows]
