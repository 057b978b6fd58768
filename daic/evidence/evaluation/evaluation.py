"""Everything that `daic evaluate` reports about one table of ratings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean

from daic.errors import ModelError
from daic.evidence.evaluation.predictors import Predictor, held_out, of_metric, of_network
from daic.evidence.evaluation.readers import Agreement, Comparison, agreements, comparisons
from daic.evidence.training.fitting import ranks
from daic.evidence.training.ratings import Ratings
from daic.evidence.training.rows import DEFAULT_METRICS, check_measured, measure, network_inputs
from daic.evidence.training.scores import fit_scores, with_scores
from daic.model.network import VERDICTS, Input, Model, Row
from daic.runtime.wording import counted

#: With fewer slices than this, the report says that the evidence is thin.
_FEW_SLICES = 20
#: daic's own bar for signing a model off. No guideline sets one.
MOST_FALSE_ACCEPTS, _LEAST_KAPPA = 0.1, 0.4


@dataclass(frozen=True)
class Family:
    """The images of one codec family."""

    name: str
    labels: dict[str, int]
    metrics: list[Predictor]
    #: The most telling first: a given model, then refits that leave out ever less.
    networks: list[Predictor]
    #: For each image: its label from 0 to 2, and the readers' mean score with 5 as best.
    ranks: list[int]
    scores: list[float | None]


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
    #: The best score as the readers gave it. Scores here have 5 as best, whatever it is.
    best_score: int
    #: By family: what stands against signing it off. Empty if nothing does.
    objections: dict[str, list[str]]

    def as_given(self, score: float) -> float:
        return score if self.best_score == 5 else 6 - score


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
    agreed = agreements(ratings)
    return Evaluation(
        labels=ratings.labels,
        model=model.id if model else None,
        images=len(rows),
        slices=len({row.slice for row in rows}),
        patients=len({row.patient for row in rows if row.patient}) or None,
        cautions=_cautions(rows, families, model),
        families=families,
        agreements=agreed,
        comparisons=comparisons(ratings),
        best_score=ratings.best,
        objections={e.name: list(_objections(e, rows, agreed)) for e in families},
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
    found = [of_metric(rows, each) for each in metrics]
    return Family(name, labels, found, networks, ranks(rows).tolist(), [row.score for row in rows])


def _objections(family: Family, rows: Sequence[Row], agreed: Sequence[Agreement]) -> Iterator[str]:
    if (slices := len({row.slice for row in rows if row.network == family.name})) < _FEW_SLICES:
        yield f"It rests on {counted(slices, 'slice')}, and should on {_FEW_SLICES} or more."
    false = family.networks[0].false_accepts if family.networks else None
    if not false or false.high is None:
        yield "No false accept could be counted: there are too few images, or none was rated badly."
    elif false.high > MOST_FALSE_ACCEPTS:
        yield (
            f"The network passes {false.count} of the {false.of} images that were not rated "
            f"acceptable. The true share may be as high as {false.high:.0%}, "
            f"and should be under {MOST_FALSE_ACCEPTS:.0%}."
        )
    kappas = [e.kappa for e in agreed if e.readers[0] != e.readers[1] and e.kappa is not None]
    if not kappas:
        yield "No two readers scored the same images, so their agreement is unknown."
    elif (kappa := fmean(kappas)) < _LEAST_KAPPA:
        yield (
            f"The readers barely agree: their weighted κ is {kappa:.2f}, "
            f"and should be {_LEAST_KAPPA} or more."
        )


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
