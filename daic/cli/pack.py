"""`daic pack`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from daic.cli import options, terminal
from daic.cli.unpack import unpack
from daic.errors import DaicError, UsageError
from daic.runtime.wording import counted, size


def pack(
    inputs: Annotated[list[Path], Argument(metavar="INPUT...", help="Files and folders.")],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="OUT", help="The folder for the packs.")
    ] = None,
    verify: Annotated[
        bool, Option("--verify", help="Check packs. A new one is always checked.")
    ] = False,
    jobs: options.Jobs = None,
    json: options.Json = False,
) -> None:
    """Pack exact originals for cold storage, one ZIP for each series.

    Inputs are never changed. Exits 1 if a file is in no pack.
    """
    from daic.batch import executors
    from daic.batch.plan import Plan
    from daic.packs import run
    from daic.runtime.files import sole_use

    if output is None:
        if not verify:
            raise UsageError("say where to write with -o OUT")
        return unpack(inputs, None, verify=True, jobs=jobs, json=json)
    files = before = after = failed = 0
    unreadable: list[Path] = []
    with closing(Plan(inputs, output)) as plan, sole_use(output), executors.local(jobs) as engine:
        finished = engine.map(run.pack, run.orders(plan, output, engine, unreadable))
        for order, future in terminal.progress(finished, None, "Packing"):
            try:
                packed = future.result()
            except (DaicError, PermissionError, FileNotFoundError) as error:
                terminal.say(f"{order.sources[0][0]} and its series are in no pack: {error}")
                failed += len(order.sources)
                continue
            sizes = (
                sum(path.stat().st_size for path, _ in order.sources),
                packed.path.stat().st_size,
            )
            files, before, after = files + len(packed.files), before + sizes[0], after + sizes[1]
            if json:
                record = {
                    "pack": str(packed.path),
                    "files": len(packed.files),
                    "resumed": packed.resumed,
                }
                terminal.show_json(record | {"bytes_in": sizes[0], "bytes_out": sizes[1]})
    for path in unreadable:
        terminal.say(f"{path} is in no pack: it is no ordinary file, or cannot be read")
    terminal.say(
        f"{counted(files, 'file')}: {size(before)} → {size(after)}, each unpacked and compared."
    )
    if failed or unreadable:
        raise Exit(1)
    return None
