"""Makes a model from ratings, or says why they cannot support one."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from daic.errors import ModelError
from daic.evidence.training.fitting import feature_table, fit_network, ranks
from daic.evidence.training.ratings import READERS, Ratings
from daic.evidence.training.rows import (
    DEFAULT_METRICS,
    Progress,
    check_measured,
    measure,
    network_inputs,
    unseen,
)
from daic.evidence.training.scores import fit_scores, installed_scores, with_scores
from daic.model.network import VERDICTS, Input, Model, Network, Row, Scope, Window
from daic.pipeline.scope.coverage import CT_CLASSES
from daic.policy.matching import canonical_body_part

#: What a table means by these names if it gives no centre and width.
HEAD_WINDOWS = (
    Window(name="brain", center=40, width=80),
    Window(name="bone", center=300, width=1500),
)
MIN_SLICES, MIN_PER_VERDICT = 3, 2
#: Labels must follow the metrics more closely than all but this share of their shuffles.
_CHANCE = 0.01
_SHUFFLES = 2000


def train(
    ratings: Ratings,
    *,
    name: str,
    credit: str = "",
    metrics: Sequence[str] = (),
    networks: Sequence[str] = (),
    base: Model | None = None,
    progress: Progress = unseen,
    say: Callable[[str], None] = lambda note: None,
) -> Model:
    """With `base`, its rows are fitted too. `networks` limits the codec families.

    It fits each family that it can, and says what is missing.
    """
    usual = [each.name for each in base.inputs] if base else DEFAULT_METRICS
    inputs = network_inputs(metrics or usual)
    scored = any(image.answers for image in ratings.compressed)
    rows = measure(
        ratings,
        [*(each.name for each in inputs), *(installed_scores() if scored else ())],
        progress,
    )
    windows = _windows(ratings, rows, base)
    scope = _scope(ratings, windows, base)
    labels = ratings.labels
    if base:
        rows = _merged(base, rows)
        labels = " + ".join(dict.fromkeys([*base.labels.split(" + "), labels]))
        credit = " ".join(dict.fromkeys(filter(None, (base.credit, credit))))
    rows = [row for row in rows if not networks or row.network in networks]
    if not rows:
        raise ModelError(f"{ratings.path} rates no {' or '.join(networks)} image")
    scores = fit_scores(rows)
    rows = with_scores(rows, scores)
    check_measured(rows, inputs)
    fitted, missing = {}, []
    for family in sorted({row.network for row in rows}):
        try:
            fitted[family] = _fit([row for row in rows if row.network == family], inputs, windows)
        except ModelError as error:
            missing.append(f"no {family} network: {error}")
    if not fitted:
        raise ModelError(f"{missing[0]}{_other_labels(ratings)}")
    for note in (*missing, *_gaps([row for row in rows if row.network in fitted], scope)):
        say(note)
    return Model(
        name=name,
        credit=credit,
        labels=labels,
        scope=scope,
        windows=windows,
        inputs=inputs,
        networks=fitted,
        scores=scores,
        rows=tuple(rows),
    )


def _gaps(rows: Sequence[Row], scope: Scope) -> Iterator[str]:
    for family, window in sorted({(row.network, row.window) for row in rows}):
        counts = Counter(row.label for row in rows if (row.network, row.window) == (family, window))
        where = f"{family}, {window} window"
        if set(counts) == {VERDICTS[-1]}:
            yield (
                f"{where}: every image was acceptable, so the model accepts none worse than "
                "those; rate stronger levels to find the limit"
            )
        elif thin := [each for each in VERDICTS if counts[each] < MIN_PER_VERDICT]:
            yield f"{where}: too few images are rated {' or '.join(thin)}; rate more to firm it up"
    if scope.modalities == ("mr",) and not scope.sequences:
        yield "the table has no sequence column, so the model takes every MR sequence; add one"


def _other_labels(ratings: Ratings) -> str:
    if ratings.labels != READERS or not ratings.label_columns:
        return ""
    return f". This table also has a column of verdicts: --labels {ratings.label_columns[0]}"


def _fit(rows: Sequence[Row], inputs: Sequence[Input], windows: Sequence[Window]) -> Network:
    if (slices := len({row.slice for row in rows})) < MIN_SLICES:
        raise ModelError(f"too few ratings: they cover {slices} slices; rate at least {MIN_SLICES}")
    for window in windows:
        good = sum((row.window, row.label) == (window.name, VERDICTS[-1]) for row in rows)
        if good < MIN_PER_VERDICT:
            raise ModelError(
                f"too few images in the {window.name} window are rated {VERDICTS[-1]} "
                f"({good}, and it takes {MIN_PER_VERDICT}); rate more slices, at gentler levels"
            )
    varied = [e for e in windows if len({row.label for row in rows if row.window == e.name}) > 1]
    if varied and (chance := _chance(rows, inputs)) > _CHANCE:
        raise ModelError(
            f"the ratings are unrelated to image quality (p = {chance:.2f}); check that the "
            "readers understood the scale, and that each row names the right image"
        )
    network = fit_network(rows, inputs)
    for window in varied:
        if all(node.means[1] == node.means[2] for node in network.windows[window.name].values()):
            raise ModelError(
                f"in the {window.name} window no metric tells does_not_compromise from "
                "inconclusive, so nothing would ever be accepted; rate more slices"
            )
    return network


def _chance(rows: Sequence[Row], inputs: Sequence[Input]) -> float:
    """The p-value of the labels' rise with the metrics, from shuffles within each window."""
    rng = np.random.default_rng(0)
    observed, shuffled = 0.0, np.zeros(_SHUFFLES)
    for window in sorted({row.window for row in rows}):
        chosen = [row for row in rows if row.window == window]
        features, labels = feature_table(chosen, inputs), ranks(chosen)
        quality = ((features - features.mean(0)) / np.maximum(features.std(0), 1e-12)).mean(1)
        observed += labels @ quality
        shuffled += rng.permuted(np.tile(labels, (_SHUFFLES, 1)), axis=1) @ quality
    return float((np.count_nonzero(shuffled >= observed - 1e-9) + 1) / (_SHUFFLES + 1))


def _windows(ratings: Ratings, rows: Sequence[Row], base: Model | None) -> tuple[Window, ...]:
    earlier = base.windows if base else ()
    known = {window.name: window for window in (*HEAD_WINDOWS, *earlier, *ratings.windows)}
    for window in earlier:
        if known[window.name] != window:
            raise ModelError(f"the table's {window.name} window is not the model's; rename it")
    used = {row.window for row in rows} | {window.name for window in earlier}
    if unknown := used - set(known):
        raise ModelError(
            f"{ratings.path} does not say what the {min(unknown)} window is; "
            "add the columns window_center and window_width"
        )
    return tuple(window for window in known.values() if window.name in used)


def _scope(ratings: Ratings, windows: Sequence[Window], base: Model | None) -> Scope:
    modalities, planes = ratings.scope["modality"], ratings.scope["plane"]
    parts = tuple(sorted({canonical_body_part(part) for part in ratings.scope["body_part"]}))
    if not modalities:
        if base:
            return base.scope
        if not set(windows) <= set(HEAD_WINDOWS):
            raise ModelError(f"{ratings.path} does not say what was imaged; add a modality column")
        modalities, parts, planes = ("ct",), parts or ("head",), planes or ("axial",)
    ct = modalities == ("ct",)
    scope = Scope(
        modalities=modalities,
        body_parts=parts,
        sop_classes=CT_CLASSES if ct else (),
        axial=planes == ("axial",),
        hounsfield=ct,
        sequences=ratings.scope["sequence"] if modalities == ("mr",) else (),
    )
    if base and (scope.modalities, scope.body_parts) != (
        base.scope.modalities,
        base.scope.body_parts,
    ):
        raise ModelError(
            f"the ratings are of {scope.describe()} and the model covers {base.scope.describe()}; "
            "train a separate model, and choose between them with a policy rule"
        )
    if base and scope.sequences and scope.sequences != base.scope.sequences:
        raise ModelError(
            f"the model is not of the {scope.sequences[0]} sequence; train a separate one"
        )
    return base.scope if base else scope


def _merged(base: Model, rows: Sequence[Row]) -> list[Row]:
    """An image that is rated again replaces its row, so adding a table twice counts it once."""
    shared = set(base.rows[0].metrics if base.rows else ()) & set(rows[0].metrics)
    name = min(shared, default="")

    def key(row: Row) -> tuple[str, str, float]:
        return row.image, row.slice, round(row.metrics.get(name, 0), 3)

    return list({key(row): row for row in (*base.rows, *rows)}.values())
