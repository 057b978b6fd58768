"""`daic backup`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from daic.cli import options, terminal
from daic.runtime.wording import counted, size
from daic_service.commands.where import StateFolder, where
from daic_service.node.commands.shared import ArchiveFolder, ConfigFile


def backup(
    output: Annotated[
        Path,
        Option("-o", "--output", metavar="DIR", help="A new folder, or an earlier backup."),
    ],
    archive: ArchiveFolder = None,
    config: ConfigFile = None,
    state: StateFolder = None,
    json: options.Json = False,
) -> None:
    """Back up a node's archive or a migration's state.

    The node or the migration may be running. Into an earlier backup, only changes are copied.
    Exits 1 if a file is missing or damaged in the source.
    """
    from daic_service.migration import backup as of_migration
    from daic_service.node import backup as of_node
    from daic_service.node.folders import Archive

    source = where(archive, config, state)
    if isinstance(source, Path):
        done, check = of_migration.back_up(source, output), "daic check --state"
    else:
        done, check = of_node.back_up(Archive(source.archive), output), "daic check --archive"
    if json:
        terminal.show_json(asdict(done))
    for name in () if json else done.unreadable:
        terminal.show(f"Missing or damaged in the source: {name}")
    terminal.say(
        f"Copied {counted(done.copied, 'file')} ({size(done.copied_bytes)}) to {output}, "
        f"and removed {done.removed:,} that the source no longer has."
    )
    for folder in done.packs_elsewhere:
        terminal.say(f"The packs in {folder} are not in this backup. Back them up separately.")
    if done.unreadable:
        terminal.say(
            f"{counted(len(done.unreadable), 'file')} could not be copied. Any earlier copy is "
            f"still in the backup. Run `{check} DIR --read-data --repair` on the source."
        )
        raise Exit(1)
