"""`daic train`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from daic.cli import options, terminal
from daic.runtime.wording import counted


def train(
    ratings: options.RatingsFile,
    output: Annotated[
        Path, Option("--output", "-o", metavar="MODEL", help="The model file to write.")
    ],
    labels: options.Labels = None,
    best_score: options.BestScore = None,
    metric: options.Metrics = None,
    add_to: Annotated[
        str | None,
        Option(
            metavar="MODEL",
            help="Also use the rows of this file. Write `bundled` for those of the bundled model.",
        ),
    ] = None,
    network: Annotated[
        list[str] | None, Option(metavar="NAME", help="Fit only jpeg2000, or only jpeg.")
    ] = None,
    name: Annotated[
        str | None,
        Option(
            help="The model's name, which is written into each lossy image. The default "
            "is the file name."
        ),
    ] = None,
    credit: Annotated[str, Option(help="Who rated the images.")] = "",
) -> None:
    """Fit a model to a table of ratings."""
    from daic.evidence.training import train as training
    from daic.evidence.training.ratings import read_ratings
    from daic.model.network import Model
    from daic.runtime.files import check_destination, write_atomically

    check_destination(output, [ratings])
    model = training.train(
        read_ratings(ratings, labels=labels, best=best_score),
        name=name or output.stem,
        credit=credit,
        metrics=options.metric_names(metric),
        networks=[each.lower() for each in network or ()],
        base=Model.load(add_to) if add_to else None,
        progress=terminal.progress,
        say=lambda note: terminal.say(f"daic: warning: {note}"),
    )
    write_atomically(output, model.to_json().encode())
    slices = len({row.slice for row in model.rows})
    terminal.show(f"Wrote {output}: {model.id}, for {model.scope.describe()}")
    terminal.show(
        f"{' and '.join(model.networks)}, fitted on {counted(len(model.rows), 'image')} of "
        f"{counted(slices, 'slice')}, labelled by {model.labels}."
    )
    terminal.show(
        "See how good it is with `daic evaluate` and `daic validate` before relying on it."
    )
