"""`daic validate`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Option

from daic.cli import options, terminal
from daic.runtime.wording import counted

if TYPE_CHECKING:
    from daic.evidence.lesions.analysis import Sample, Validation


def validate(
    inputs: options.Inputs,
    policy: options.PolicyName = "default",
    model: options.ModelFile = None,
    codec: options.Codec = None,
    assume_body_part: options.BodyPart = None,
    effort: options.Effort = None,
    plain: options.Plain = False,
    slices: Annotated[
        int, Option(min=1, metavar="N", help="The largest number of slices to sample.")
    ] = 32,
    rounds: Annotated[
        int,
        Option(
            min=1, metavar="N", help="How many sets of lesions of each size to add to each slice."
        ),
    ] = 3,
    sharp: Annotated[
        bool, Option("--sharp", help="Test only sharp discs, with radii of 2, 4 and 7 pixels.")
    ] = False,
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    json: options.Json = False,
    report: options.Report = None,
) -> None:
    """Test whether faint lesions survive a policy.

    It adds discs, thin lines and points to uniform tissue in copies of your own slices, compresses
    them, and scores them with two model observers. For body CT, MR and radiographs, pass
    --policy archive.
    """
    from daic.batch import executors
    from daic.evidence.lesions.analysis import analyse
    from daic.evidence.lesions.planning import slice_trials, volume_trials
    from daic.evidence.lesions.trials import has_tissue, in_order
    from daic.evidence.sampling import judged, sample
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
    found = sample(inputs, chosen, slices, seed, judged, has_tissue)
    tasks = slice_trials(found, rounds, seed, sharp=sharp, fine=not sharp)
    tasks += [] if sharp else volume_trials(found, rounds, seed)
    with executors.local(jobs) as engine:
        trials = list(terminal.progress(in_order(tasks, engine), len(tasks), "Testing"))
    result = analyse(trials, seed)
    model_id = next((each.policy.model.id for each in found if not each.noise), None)
    if json:
        terminal.show_json({"policy": chosen.id, "model": model_id, **asdict(result)})
    else:
        _show(result, chosen.id)
    if report:
        from daic.reports.validation import write_report

        write_report(report, result, trials, chosen.id, model_id)
        terminal.say(f"Report: {report}")


def _show(result: "Validation", policy: str) -> None:
    from daic.evidence.lesions.analysis import (
        ENOUGH_SITES,
        LEAST_SITES,
        NAMES,
        OBSERVERS,
        LesionResult,
    )

    terminal.show(
        f"Policy {policy}: {counted(result.slices, 'slice')}, {result.lossy_slices} lossy, "
        f"{result.ratio:.1f}:1. In brackets, 95% intervals from resampling {result.resampled}."
    )
    if result.predicted:
        terminal.show(f"The noise judge predicts at least {result.predicted:.3f} of d′ kept.")
    titles = [f"d′ kept, {title}" for title in OBSERVERS.values()]
    rows = [["", "shape", "sites", "blur, px", *titles]]
    for shape in result.shapes:
        kept = [f"{shape.d_prime_kept[name]:.3f}" for name in OBSERVERS]
        rows.append(
            [f"{shape.where} tissues", shape.what, _sites(shape), f"{shape.blur:.2f}", *kept]
        )
    terminal.show()
    terminal.table(rows, "<<>")
    rows = [["", "lesion", "sites", "d′", *titles, "contrast kept"]]
    for each in result.by_tissue:
        lesion, figures = each.what, ["–"] * 4
        if isinstance(each, LesionResult):
            before = each.observers["simple"].d_prime_original.value
            kept = [f"{each.observers[name].d_prime_kept:.3f}" for name in OBSERVERS]
            lesion += f", ±{each.contrast:.3g}"
            figures = [f"{before:.2f}", *kept, f"{each.contrast_kept.value:.3f}"]
        rows.append([each.where, lesion, _sites(each), *figures])
    terminal.show()
    terminal.table(rows, "<<>")
    if not all(each.enough_sites for each in result.by_tissue):
        terminal.show(
            f"* Under {ENOUGH_SITES} sites are too few for a good figure, and under {LEAST_SITES} "
            "for any. Give more slices, or raise --slices or --rounds."
        )
    rows = [["8 mm regions", "number", "mean", "change", "largest", "deviation", "after"]]
    for found in result.regions:
        means = (
            f"{found.mean:.1f}",
            f"{found.mean_change:+.2f}",
            f"{found.largest_mean_change:.2f}",
        )
        spreads = (f"{found.deviation_original:.2f}", f"{found.deviation_compressed:.2f}")
        rows.append(
            [f"{NAMES[found.kind]}, {found.tissue}", f"{found.regions:,}", *means, *spreads]
        )
    terminal.show()
    terminal.table(rows, "<>")
    if lung := result.lung_under_950:
        terminal.show()
        terminal.show(
            f"Lung under −950 HU: {lung.original:.2%} before, {lung.compressed:.2%} after."
        )


def _sites(sample: "Sample") -> str:
    return f"{sample.sites:,}{' ' if sample.enough_sites else '*'}"
