"""Everything that `daic evaluate` reports about one table of ratings."""

from collections.abc import Sequence
from dataclasses import dataclass

from daic.errors import ModelError
from daic.evidence.evaluation.predictors import Predictor, held_out, of_metric, of_network
from daic.evidence.evaluation.readers import Agreement, Comparison, agreements, comparisons
from daic.evidence.training.ratings import Ratings
from daic.evidence.training.rows import DEFAULT_METRICS, check_measured, measure, network_inputs
from daic.evidence.training.scores import fit_scores, with_scores
from daic.model.network import VERDICTS, Input, Model, Row

#: With fewer slices than this, the report says that the evidence is thin.
_FEW_SLICES = 20


@dataclass(frozen=True)
class Family:
    """The images of one codec family."""

    name: str
    labels: dict[str, int]
    metrics: list[Predictor]
    #: The most telling first: a given model, then refits that leave out ever less.
    networks: list[Predictor]


@dataclass(frozen=True)
class Evaluation:
    labels: str
    model: str | None
    images: int
    slices: int
    patients: int | None
    cautions: list[str]
    families: list[Family]
    agreements: list[Agreement]
    comparisons: list[Comparison]


def evaluate(ratings: Ratings, metrics: Sequence[str], model: Model | None) -> Evaluation:
    """The networks are refitted on the model's metrics, or else on the usual three."""
    inputs = model.inputs if model else network_inputs(DEFAULT_METRICS)
    shown = {each.name: each for each in (*inputs, *network_inputs(metrics))}
    rows = measure(ratings, list(shown))
    rows = with_scores(rows, fit_scores(rows) | (model.scores if model else {}))
    check_measured(rows, inputs)
    measured = [each for name, each in shown.items() if all(name in row.metrics for row in rows)]
    if model and (unknown := {row.window for row in rows} - {w.name for w in model.windows}):
        raise ModelError(f"the model has no {min(unknown)} window; evaluate without --model")
    families = [
        _family(name, [row for row in rows if row.network == name], inputs, measured, model)
        for name in sorted({row.network for row in rows})
    ]
    return Evaluation(
        labels=ratings.labels,
        model=model.id if model else None,
        images=len(rows),
        slices=len({row.slice for row in rows}),
        patients=len({row.patient for row in rows if row.patient}) or None,
        cautions=_cautions(rows, families, model),
        families=families,
        agreements=agreements(ratings),
        comparisons=comparisons(ratings),
    )


def _family(
    name: str,
    rows: Sequence[Row],
    inputs: Sequence[Input],
    metrics: Sequence[Input],
    model: Model | None,
) -> Family:
    networks = []
    if model and name in model.networks:
        networks.append(
            of_network("model as given", rows, inputs, [model.networks[name]] * len(rows))
        )
    for unit in ("patient", "slice", "image"):
        if folds := held_out(rows, inputs, unit):
            networks.append(of_network(f"{unit} left out", rows, inputs, folds))
    labels = {str(verdict): sum(row.label == verdict for row in rows) for verdict in VERDICTS}
    return Family(name, labels, [of_metric(rows, each) for each in metrics], networks)


def _cautions(rows: Sequence[Row], families: Sequence[Family], model: Model | None) -> list[str]:
    found = []
    if (slices := len({row.slice for row in rows})) < _FEW_SLICES:
        found.append(
            f"These images come from only {slices} slices. The intervals treat them as "
            "independent, so the real uncertainty is larger."
        )
    if model and (seen := len({r.image for r in rows} & {r.image for r in model.rows})):
        found.append(f"The model was trained on {seen} of these images, which flatters it.")
    for family in families:
        missing = [verdict for verdict, count in family.labels.items() if not count]
        found += [f"No {family.name} image is labelled {verdict}." for verdict in missing]
    return found
