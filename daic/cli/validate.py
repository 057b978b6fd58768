"""`daic validate`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Option

from daic.cli import options, terminal
from daic.runtime.wording import counted

if TYPE_CHECKING:
    from daic.evidence.lesions.analysis import Validation


def validate(
    inputs: options.Inputs,
    policy: options.PolicyName = "default",
    model: options.ModelFile = None,
    codec: options.Codec = None,
    assume_body_part: options.BodyPart = None,
    effort: options.Effort = None,
    plain: options.Plain = False,
    slices: Annotated[int, Option(min=1, metavar="N", help="The most to sample.")] = 32,
    rounds: Annotated[
        int, Option(min=1, metavar="N", help="Sets of lesions of each size in a slice.")
    ] = 3,
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    json: options.Json = False,
    report: options.Report = None,
) -> None:
    """Test whether faint lesions survive a policy.

    It adds discs to the brain in copies of your own head CT slices, compresses them, and scores
    them with two model observers.
    """
    from daic.batch import executors
    from daic.evidence.lesions.analysis import analyse
    from daic.evidence.lesions.trials import has_brain, run_trials, under
    from daic.evidence.sampling import sample
    from daic.runtime.files import check_destination

    chosen = options.load_policy(
        policy,
        codec=codec,
        model=model,
        assume_body_part=assume_body_part,
        effort=effort,
        plain=plain,
    )
    check_destination(report, inputs)
    tasks = [
        (each.frame, under(each.policy))
        for each in sample(inputs, chosen, slices, seed, useful=has_brain)
    ]
    with executors.local(jobs) as engine:
        trials = list(
            terminal.progress(run_trials(tasks, rounds, seed, engine), len(tasks), "Testing")
        )
    result = analyse(trials, seed)
    if json:
        terminal.show_json({"policy": chosen.id, "model": chosen.model.id, **asdict(result)})
    else:
        _show(result, chosen.id)
    if report:
        from daic.reports.validation import write_report

        write_report(report, result, trials, chosen)
        terminal.say(f"Report: {report}")


def _show(result: "Validation", policy: str) -> None:
    from daic.evidence.lesions.analysis import OBSERVERS

    terminal.show(
        f"Policy {policy}: {counted(result.slices, 'slice')}, {result.lossy_slices} lossy, "
        f"{result.ratio:.1f}:1. In brackets, 95% intervals from resampling {result.resampled}."
    )
    names = [f"{each.radius} px, {each.contrast:g} HU, {each.polarity}" for each in result.lesions]
    for observer, title in OBSERVERS.items():
        rows = [[title, "d′ before", "d′ kept", "AUC before", "AUC after"]]
        for name, lesion in zip(names, result.lesions, strict=True):
            found = lesion.observers[observer]
            estimates = (found.d_prime_kept, found.auc_original, found.auc_compressed)
            rows.append(
                [name, f"{found.d_prime_original.value:.2f}", *(f"{e:.3f}" for e in estimates)]
            )
        terminal.show()
        terminal.table(rows, "<>")
    rows = [["measurement", "sites", "contrast kept", "bias, HU", "scatter, HU"]]
    for name, each in zip(names, result.lesions, strict=True):
        rows.append(
            [
                name,
                f"{each.sites}",
                f"{each.contrast_kept:.3f}",
                f"{each.bias:+.2f}",
                f"{each.scatter:.2f}",
            ]
        )
    terminal.show()
    terminal.table(rows, "<>")
