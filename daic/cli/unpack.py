"""`daic unpack`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from daic.cli import options, terminal
from daic.errors import UsageError
from daic.runtime.wording import counted, size


def unpack(
    inputs: Annotated[list[Path], Argument(metavar="PACK...", help="Packs, and folders of them.")],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FOLDER", help="Where the files come back.")
    ] = None,
    verify: Annotated[bool, Option("--verify", help="Only look for damage.")] = False,
    jobs: options.Jobs = None,
    json: options.Json = False,
) -> None:
    """Give back the files in packs, under their own paths.

    It never replaces a different file. Exits 1 if something is damaged or could not be written.
    """
    from daic.batch import executors
    from daic.batch.walking import files
    from daic.packs import run
    from daic.packs.writer import PARTIAL

    if output is None and not verify:
        raise UsageError("say where to write with -o FOLDER, or pass --verify")
    if output and output.exists() and not output.is_dir():
        raise UsageError(f"the output {output} is a file; give a folder")
    found = (each for each in files(inputs) if each in inputs or each.suffix.lower() == ".zip")
    if not (packs := [each for each in found if not each.parent.name.startswith(PARTIAL)]):
        raise UsageError("there is no pack there; give the folder that `daic pack` wrote")
    total = run.Unpacked()
    with executors.local(jobs) as engine:
        finished = engine.map(run.unpack, ((each, output) for each in packs))
        for (path, _), future in terminal.progress(finished, len(packs), "Unpacking"):
            done = future.result()
            total = run.Unpacked(
                total.files + done.files, total.size + done.size, total.faults + done.faults
            )
            for fault in done.faults:
                terminal.say(f"{path}: {fault}")
            if json:
                terminal.show_json({"pack": str(path), **asdict(done)})
    what = f"{counted(total.files, 'file')} of {size(total.size)} in {counted(len(packs), 'pack')}"
    terminal.say(
        f"{'Unpacked' if output else 'Checked'} {what}: {counted(len(total.faults), 'fault')}."
    )
    if total.faults:
        raise Exit(1)
