"""The `daic study` commands."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from daic.cli import options, terminal
from daic.errors import UsageError
from daic.runtime.wording import counted

app = Typer(help="Have your own radiologists read compressed images.", no_args_is_help=True)

Study = Annotated[Path, Argument(metavar="STUDY", help="The study's folder.")]
Without = Annotated[list[str] | None, Option(metavar="READER", help="Leave this reader out.")]


@app.command()
def create(
    inputs: options.Inputs,
    output: Annotated[
        Path, Option("--output", "-o", metavar="STUDY", help="A new folder for the reader study.")
    ],
    config: Annotated[
        Path | None,
        Option(metavar="FILE.toml", help="The design of the study: windows, criteria and levels."),
    ] = None,
    slices: Annotated[
        int | None,
        Option(
            min=1, metavar="N", help="How many slices to sample. The default depends on the task."
        ),
    ] = None,
    readers: Annotated[
        int | None,
        Option(
            min=1,
            metavar="N",
            help="The number of readers. The default is 2 for rate, and 3 for the other tasks.",
        ),
    ] = None,
    codec: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="The codecs to test. The default is jpeg2000 and jpeg."),
    ] = None,
    policy: options.PolicyName = "default",
    model: options.ModelFile = None,
    assume_body_part: options.BodyPart = None,
    seed: options.Seed = 0,
    task: Annotated[
        str | None,
        Option(metavar="rate|detect|compare", help="What the readers do. The default is rate."),
    ] = None,
    margin: Annotated[
        float | None,
        Option(metavar="AREA", help="For detect: the non-inferiority margin. The default is 0.05."),
    ] = None,
    findings: Annotated[
        Path | None, Option(metavar="TABLE", help="For detect: your own cases, and their findings.")
    ] = None,
) -> None:
    """Build a study from your own DICOM files."""
    from daic_service.reader_study import builder, store
    from daic_service.reader_study.design import Design
    from daic_service.reader_study.sheet import SHEET
    from daic_service.reader_study.stimuli import draw_slices
    from daic_service.reader_study.trials import commands as trials

    design = Design.load(
        config, slices=slices, readers=readers, codecs=codec, task=task, margin=margin
    )
    chosen = options.load_policy(policy, model=model, assume_body_part=assume_body_part)
    builder.check_new(output, inputs)
    if design.task != "rate" or findings:
        chosen = (
            chosen.replace(codec=design.codecs) if "codecs" in design.model_fields_set else chosen
        )
        trials.create(output, inputs, findings, design, chosen, seed)
        terminal.show(f"Look at {output / SHEET}. `daic study serve {output}` shows the links.")
        return
    drawn = draw_slices(inputs, design, chosen, seed)
    notes = builder.create(
        output, terminal.progress(drawn, len(drawn), "Building"), design, chosen, seed
    )
    for note in notes:
        terminal.say(f"daic: warning: {note}")
    rated = drawn[: design.slices]
    if len(rated) < design.slices:
        terminal.say(f"Only {counted(len(rated), 'slice')} could be used, not {design.slices}.")
    terminal.show(
        f"Wrote {output}: {counted(len(rated), 'slice')} of "
        f"{counted(len({each.patient for each in rated}), 'patient')}, and "
        f"{counted(store.readers(output)[0]['total'], 'image')} for each of "
        f"{counted(design.readers, 'reader')}."
    )
    terminal.show(f"Look at {output / SHEET}. `daic study serve {output}` shows their links.")


@app.command()
def slices(
    study: Study,
    drop: Annotated[
        list[str] | None,
        Option(
            metavar="N[,N...]", help="The slices to remove, by their numbers on the contact sheet."
        ),
    ] = None,
    add: Annotated[
        list[Path] | None,
        Option(metavar="INPUT", help="DICOM files or a folder from which to add slices."),
    ] = None,
    count: Annotated[int, Option(min=1, metavar="N", help="How many slices to add.")] = 1,
    policy: options.PolicyName = "default",
    model: options.ModelFile = None,
    assume_body_part: options.BodyPart = None,
    seed: options.Seed = 0,
) -> None:
    """Drop slices from a rating study, or add some. Readers may have begun."""
    from daic_service.reader_study import revision
    from daic_service.reader_study.sheet import SHEET
    from daic_service.reader_study.trials.store import is_trial

    if is_trial(study):
        raise UsageError("a trial's cases are fixed beforehand; create another from other files")
    words = [word for each in drop or () for word in each.replace(",", " ").split()]
    if not all(map(str.isdecimal, words)):
        raise UsageError(f"--drop takes the numbers on {study / SHEET}, such as 2,5")
    chosen = options.load_policy(policy, model=model, assume_body_part=assume_body_part)
    added = revision.revise(study, set(map(int, words)), add or (), count, chosen, seed)
    now = ", ".join(map(str, revision.rated_slices(study)))
    terminal.show(
        f"Dropped {len(set(words))} and added {added}. The slices are {now}: see {study / SHEET}."
    )


@app.command()
def serve(
    study: Study,
    port: Annotated[
        int, Option(min=0, max=65535, metavar="P", help="The port to listen on.")
    ] = 8050,
    host: Annotated[
        str,
        Option(
            metavar="H", help="The address to listen on. By default only this machine can connect."
        ),
    ] = "127.0.0.1",
) -> None:
    """Serve the readers' pages until Ctrl-C, and print each reader's link."""
    import sys
    from contextlib import suppress

    from daic_service.net import http_server
    from daic_service.reader_study import site, store
    from daic_service.reader_study.trials import site as trial_site
    from daic_service.reader_study.trials import store as trial_store

    is_trial = trial_store.is_trial(study)
    server = http_server.server((trial_site if is_trial else site).application(study))
    with http_server.bind(host, port) as listener:
        address = http_server.address(listener)
        rows = [
            (each["name"], f"{each['done']} of {each['total']}", f"{address}/r/{each['token']}")
            for each in (trial_store if is_trial else store).readers(study)
        ]
        terminal.table(rows, "<><")
        sys.stdout.flush()
        terminal.say("Give each reader one link, and keep it secret. Ctrl-C loses no answer.")
        with suppress(KeyboardInterrupt):
            server.run([listener])


@app.command()
def export(
    study: Study,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE.csv",
            help="The file to write. The default is STUDY/ratings.csv.",
        ),
    ] = None,
    without: Without = None,
    reverse: Annotated[
        list[str] | None,
        Option(
            "--reversed",
            metavar="READER",
            help="Reverse the scores of this reader, who took 5 to mean the best.",
        ),
    ] = None,
) -> None:
    """Write the answers as a ratings table. Its scale has 1 as best, and says so."""
    from daic.runtime.files import check_destination
    from daic_service.reader_study import export_table, store
    from daic_service.reader_study.trials import commands as trials
    from daic_service.reader_study.trials.store import DATABASE, is_trial

    if is_trial(study):
        if reverse:
            raise UsageError("--reversed is for a rating study")
        check_destination(
            table := output or study / "answers.csv", [study / DATABASE, study / "images"]
        )
        terminal.show(
            f"Wrote {table}: {counted(trials.export(study, table, without or ()), 'row')}."
        )
        return
    table = output or study / "ratings.csv"
    check_destination(table, [])
    count = export_table.export(study, table, without or (), reverse or ())
    for each in store.readers(study):
        if each["done"] < each["total"]:
            terminal.say(f"{each['name']} has finished {each['done']} of {each['total']} images.")
    terminal.show(f"Wrote {table}: {counted(count, 'answer')}, with 1 as best. Next: `daic train`.")


@app.command()
def report(
    study: Study,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            "--report",
            metavar="FILE.html",
            help="The file to write. The default is STUDY/report.html.",
        ),
    ] = None,
    without: Without = None,
    json: options.Json = False,
) -> None:
    """Say what a detect or compare study has shown, and write its report."""
    from daic.runtime.files import check_destination
    from daic_service.reader_study import store
    from daic_service.reader_study.trials import commands as trials
    from daic_service.reader_study.trials.store import DATABASE, is_trial

    if not is_trial(study):
        store.load_design(study)
        raise UsageError("this is a rating study: run `daic study export`, then `daic evaluate`")
    check_destination(page := output or study / "report.html", [study / DATABASE, study / "images"])
    trials.report(study, page, without or (), json=json)
