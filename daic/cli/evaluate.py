"""`daic evaluate`."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from daic.cli import options, terminal
from daic.runtime.wording import counted

if TYPE_CHECKING:
    from daic.evidence.evaluation.evaluation import Evaluation


def evaluate(
    ratings: options.RatingsFile,
    labels: options.Labels = None,
    best_score: options.BestScore = None,
    model: options.ModelFile = None,
    metric: options.Metrics = None,
    json: options.Json = False,
    report: options.Report = None,
) -> None:
    """Compare the metrics and the model with a table of ratings.

    The network is refitted with whole patients or slices left out. With --model, that model is
    also judged as it is.
    """
    from daic.evidence.evaluation import evaluation
    from daic.evidence.training.ratings import read_ratings
    from daic.model.network import Model
    from daic.runtime.files import check_destination

    check_destination(report, filter(None, [ratings, model]))
    result = evaluation.evaluate(
        read_ratings(ratings, labels=labels, best=best_score),
        options.metric_names(metric),
        Model.load(model) if model else None,
    )
    if report:  # First, so that a closed pipe does not cost it.
        from daic.reports.evaluation import write_report

        write_report(report, result)
    if json:
        terminal.show_json(asdict(result))
    else:
        _show(result)
    if report:
        terminal.say(f"Report: {report}")


def _show(result: "Evaluation") -> None:
    from daic.evidence.evaluation import tables

    def section(title: str, *parts: tables.Table) -> None:
        for index, table in enumerate(part for part in parts if len(part) > 1):
            terminal.show()
            if not index:
                terminal.show(title)
            terminal.table(table, "<>")

    terminal.show(
        f"{counted(result.images, 'image')} of {counted(result.slices, 'slice')}, labelled by "
        f"{result.labels}. In brackets, 95% intervals."
    )
    for name, objections in result.objections.items():
        terminal.show(f"{name}: {'not ready to sign off.' if objections else 'ready to sign off.'}")
        for each in objections:
            terminal.show(f"  {each}")
    for caution in result.cautions:
        terminal.show(caution)
    for family in result.families:
        section(family.name, tables.validation(family), tables.association(family))
        for network in family.networks[:1]:
            section(f"{family.name}, {network.name}", tables.confusion(network))
    section("Agreement", tables.agreement(result))
    section(
        f"Compressed against original, with {result.best_score} as best", tables.comparison(result)
    )
