"""`daic unpack`."""

from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from daic.cli import options, terminal
from daic.errors import UsageError
from daic.runtime.wording import counted, size

if TYPE_CHECKING:
    from daic.packs.places import Place


def unpack(
    inputs: Annotated[
        list[Path],
        Argument(metavar="PACK...", help="Packs, folders of them, or s3://BUCKET/PREFIX."),
    ],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FOLDER", help="The folder to unpack into.")
    ] = None,
    verify: Annotated[
        bool, Option("--verify", help="Check the packs for damage, and write nothing.")
    ] = False,
    jobs: options.Jobs = None,
    json: options.Json = False,
) -> None:
    """Extract the files in packs, under their original paths.

    Of a file that was packed twice, it gives the later one. It never replaces a different file.
    Exits 1 if something is damaged or could not be written.
    """
    from daic.batch import executors
    from daic.packs import dicomdir, run
    from daic.packs.inventory import Inventory
    from daic.packs.places import place_of

    if output is None and not verify:
        raise UsageError("say where to write with -o FOLDER, or pass --verify")
    if output and (not isinstance(place_of(output), Path) or output.is_file()):
        raise UsageError("the output must be a folder on this machine; give one with -o FOLDER")
    if not (packs := _packs_under(inputs)):
        raise UsageError("there is no pack there; give the folder that `daic pack` wrote")
    total = run.Unpacked()
    with (
        executors.local(jobs) as engine,
        closing(Inventory(packs if output else (), engine)) as held,
    ):
        finished = engine.map(run.unpack, (run.unpacking(each, output, held) for each in packs))
        for task, future in terminal.progress(finished, len(packs), "Unpacking"):
            done = future.result()
            total.files, total.size = total.files + done.files, total.size + done.size
            total.faults += done.faults
            total.dicomdirs += done.dicomdirs
            for fault in done.faults:
                terminal.say(fault if fault.startswith(str(task.pack)) else f"{task.pack}: {fault}")
            if json:
                record = {"pack": str(task.pack), "files": done.files, "size": done.size}
                terminal.show_json(record | {"faults": done.faults})
    for file in filter(dicomdir.is_stale, (Path(output or "", each) for each in total.dicomdirs)):
        terminal.say(f"{file} needs attention: {dicomdir.STALE}.")
    what = f"{counted(total.files, 'file')} of {size(total.size)} in {counted(len(packs), 'pack')}"
    terminal.say(
        f"{'Unpacked' if output else 'Checked'} {what}: {counted(len(total.faults), 'fault')}."
    )
    if total.faults:
        raise Exit(1)


def _packs_under(inputs: list[Path]) -> list["Place"]:
    from daic.batch.walking import files
    from daic.packs.places import PARTIAL, place_of

    found: dict[Place, None] = {}
    for top in map(place_of, inputs):
        below: Iterable[Place] = [top]
        if isinstance(top, Path):
            below = (each for each in files([top]) if each == top or each.suffix.lower() == ".zip")
        elif not (top.name.endswith(".zip") and top.is_file()):
            below = top.rglob("*.zip")
        for each in below:
            # macOS puts a ._NAME beside each file on a disk that cannot hold its attributes.
            if not (each.name.startswith("._") or each.parent.name.startswith(PARTIAL)):
                found[each] = None
    return list(found)
