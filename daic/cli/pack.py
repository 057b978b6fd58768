"""`daic pack`."""

from contextlib import ExitStack, closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

from typer import Argument, Exit, Option

from daic.cli import options, terminal
from daic.cli.unpack import unpack
from daic.errors import DaicError, UsageError
from daic.runtime.wording import counted, size


def pack(
    inputs: Annotated[list[Path], Argument(metavar="INPUT...", help="Files and folders.")],
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="OUT", help="A folder, or s3://BUCKET/PREFIX."),
    ] = None,
    verify: Annotated[
        bool,
        Option(
            "--verify", help="Without -o, verify existing packs. New packs are always verified."
        ),
    ] = False,
    jobs: options.Jobs = None,
    json: options.Json = False,
) -> None:
    """Pack exact originals for cold storage, one ZIP for each series.

    Inputs are never changed. Exits 1 if a file is in no pack.
    """
    from daic.batch import executors
    from daic.batch.plan import Plan
    from daic.packs import dicomdir, places, run
    from daic.packs.inventory import Inventory
    from daic.runtime.files import sole_use

    if output is None:
        if not verify:
            raise UsageError("say where to write with -o OUT")
        return unpack(inputs, None, verify=True, jobs=jobs, json=json)
    folder = places.place_of(output)
    files = before = after = failed = 0
    dicomdirs: dict[str, Path] = {}
    transcoded: set[Path] = set()
    with ExitStack() as stack:
        # For object storage, this folder only stands in while the paths in the packs are chosen.
        local = (
            folder if isinstance(folder, Path) else Path(stack.enter_context(TemporaryDirectory()))
        )
        plan = stack.enter_context(closing(Plan(inputs, local)))
        if isinstance(folder, Path):
            stack.enter_context(sole_use(folder))
            with suppress(OSError):
                places.remove_partial(folder)
        engine = stack.enter_context(executors.local(jobs))
        held = stack.enter_context(closing(Inventory(places.packs_in(folder), engine)))
        finished = engine.map(run.pack, run.orders(plan, folder, held, engine))
        for order, future in terminal.progress(finished, None, "Packing"):
            try:
                packed = future.result()
            except (DaicError, PermissionError, FileNotFoundError) as error:
                terminal.say(f"{order.sources[0][0]} and its series are in no pack: {error}")
                failed += len(order.sources)
                continue
            for path, why in packed.left_out.items():
                terminal.say(f"{path} is in no pack: {why}")
            files, failed = files + len(packed.files), failed + len(packed.left_out)
            before, after = before + packed.bytes_in, after + packed.bytes_out
            dicomdirs |= {name: path for path, name in order.sources if dicomdir.is_dicomdir(name)}
            transcoded |= {each for name in packed.transcoded for each in Path(name).parents}
            if json and packed.files:
                record = {"pack": str(packed.path), "files": len(packed.files)}
                sizes = {"bytes_in": packed.bytes_in, "bytes_out": packed.bytes_out}
                terminal.show_json(record | {"resumed": packed.resumed} | sizes)
    for name in (each for each in dicomdirs if Path(each).parent in transcoded):
        terminal.say(f"{dicomdirs[name]} needs attention: {dicomdir.STALE}.")
    if held.frozen:
        terminal.say(
            f"{counted(held.frozen, 'pack')} in an archive tier could not be read, so their paths "
            "were not compared with the new ones."
        )
    terminal.say(
        f"{counted(files, 'file')}: {size(before)} → {size(after)}, each unpacked and compared."
    )
    if failed:
        raise Exit(1)
    return None
