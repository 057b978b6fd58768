"""`daic study create`, `serve` and `export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from daic.cli import options, terminal
from daic.runtime.wording import counted

app = Typer(help="Have your own radiologists rate compressed images.", no_args_is_help=True)

Study = Annotated[Path, Argument(metavar="STUDY", help="The study's folder.")]


@app.command()
def create(
    inputs: options.Inputs,
    output: Annotated[Path, Option("--output", "-o", metavar="STUDY", help="A new folder.")],
    config: Annotated[
        Path | None, Option(metavar="FILE.toml", help="Windows, criteria, levels and so on.")
    ] = None,
    slices: Annotated[int | None, Option(min=1, metavar="N", help="How many to sample. 6.")] = None,
    readers: Annotated[
        int | None, Option(min=1, metavar="N", help="How many links to make. 2.")
    ] = None,
    codec: Annotated[
        list[str] | None, Option(metavar="NAME", help="By default jpeg2000 and jpeg.")
    ] = None,
    policy: options.PolicyName = "default",
    model: options.ModelFile = None,
    assume_body_part: options.BodyPart = None,
    seed: options.Seed = 0,
) -> None:
    """Build a study from your own DICOM files."""
    from daic_service.study import creating, store
    from daic_service.study.design import Design
    from daic_service.study.stimuli import draw_slices

    design = Design.load(config, slices=slices, readers=readers, codecs=codec)
    chosen = options.load_policy(policy, model=model, assume_body_part=assume_body_part)
    creating.check_new(output, inputs)
    drawn = draw_slices(inputs, design, chosen, seed)
    creating.create(output, terminal.progress(drawn, len(drawn), "Building"), design, chosen, seed)
    rated = drawn[: design.slices]
    if len(rated) < design.slices:
        terminal.say(f"Only {counted(len(rated), 'slice')} could be used, not {design.slices}.")
    terminal.show(
        f"Wrote {output}: {counted(len(rated), 'slice')} of "
        f"{counted(len({each.patient for each in rated}), 'patient')}, and "
        f"{counted(store.readers(output)[0]['total'], 'image')} for each of "
        f"{counted(design.readers, 'reader')}."
    )
    terminal.show(f"`daic study serve {output}` shows their links.")


@app.command()
def serve(
    study: Study,
    port: Annotated[int, Option(min=0, max=65535, metavar="P")] = 8050,
    host: Annotated[str, Option(metavar="H", help="By default loopback only.")] = "127.0.0.1",
) -> None:
    """Serve the readers' pages until Ctrl-C, and print each reader's link."""
    import sys
    from contextlib import suppress

    from daic_service import web
    from daic_service.study import site, store

    server = web.server(site.application(study))
    with web.bind(host, port) as listener:
        address = web.address(listener)
        rows = [
            (each["name"], f"{each['done']} of {each['total']}", f"{address}/r/{each['token']}")
            for each in store.readers(study)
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
        Option("--output", "-o", metavar="FILE.csv", help="By default STUDY/ratings.csv."),
    ] = None,
    without: Annotated[
        list[str] | None, Option(metavar="READER", help="Leave this reader out.")
    ] = None,
    reverse: Annotated[
        list[str] | None,
        Option("--reversed", metavar="READER", help="This reader took 5 to be best."),
    ] = None,
) -> None:
    """Write the answers as a ratings table. Its scale has 1 as best, and says so."""
    from daic.runtime.files import check_destination
    from daic_service.study import exporting, store

    table = output or study / "ratings.csv"
    check_destination(table, [])
    count = exporting.export(study, table, without or (), reverse or ())
    for each in store.readers(study):
        if each["done"] < each["total"]:
            terminal.say(f"{each['name']} has finished {each['done']} of {each['total']} images.")
    terminal.show(f"Wrote {table}: {counted(count, 'answer')}, with 1 as best. Next: `daic train`.")
