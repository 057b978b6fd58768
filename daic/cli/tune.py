"""`daic tune`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from daic.cli import options, terminal


def tune(
    inputs: options.Inputs,
    output: Annotated[
        Path, Option("--output", "-o", metavar="POLICY.toml", help="The policy file to write.")
    ],
    policy: options.PolicyName = "default",
    model: options.ModelFile = None,
    codec: options.Codec = None,
    assume_body_part: options.BodyPart = None,
    slices: Annotated[
        int,
        Option(
            min=4,
            metavar="N",
            help="The largest number of slices to sample. Half of them are kept for testing.",
        ),
    ] = 32,
    trials: Annotated[
        int, Option(min=1, metavar="N", help="How many sets of parameters to try.")
    ] = 20,
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
) -> None:
    """Find the best encoder parameters for your scans.

    They are adopted only if slices that were held back come out smaller and keep their faint
    lesions. No guard is changed.
    """
    from daic.batch import executors
    from daic.evidence import tuning
    from daic.evidence.sampling import judged, sample
    from daic.runtime.files import check_destination, write_atomically

    chosen = options.load_policy(
        policy, model=model, codec=codec, assume_body_part=assume_body_part
    )
    check_destination(output, inputs)
    with executors.local(jobs) as engine:
        result = tuning.tune(sample(inputs, chosen, slices, seed, judged), chosen, trials, engine)
    terminal.show(f"Best found: {', '.join(f'{key} = {value:g}' for key, value in result.found)}")
    parts = zip(
        ("fitted on", f"held-back {result.split_by}"), result.slices, result.savings, strict=True
    )
    terminal.table(
        [(name, f"{n} slices", f"{share:.1%} smaller") for name, n, share in parts], "<>"
    )
    if result.lesions:
        before, after = (each.kept() for each in result.lesions)
        changes = (f"{before[r]:.3f} → {after[r]:.3f} at {r}" for r in before if r in after)
        terminal.show(f"d′ kept on the slices held back: {', '.join(changes)}")
    else:
        terminal.show("Faint lesions were not tested: the slices hold too little uniform tissue.")
    if result.objection:
        terminal.show(f"The parameters stay as they were: {result.objection}.")
    tuned = chosen.replace(
        name=output.stem, encoding=chosen.encoding if result.objection else result.found
    )
    write_atomically(output, tuned.to_toml().encode())
    terminal.show(f"Wrote {output}")
    if tuned.assume_body_part:
        terminal.say(
            f"It takes every image that names no body part as {tuned.assume_body_part}; "
            "delete assume_body_part from it before you use it on mixed exports."
        )
