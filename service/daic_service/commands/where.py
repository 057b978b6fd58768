"""The options that name a node's archive or a migration's state."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from daic.errors import UsageError

if TYPE_CHECKING:
    from daic_service.node.settings import Config

StateFolder = Annotated[
    Path | None,
    Option(
        "--state", metavar="DIR", help="Work on this migration's state folder, and not on a node."
    ),
]


def where(archive: Path | None, config: Path | None, state: Path | None) -> "Config | Path":
    """A node's settings, or the folder of a migration's state. Either must exist already."""
    from daic_service.migration.state import is_state
    from daic_service.node.folders import Archive
    from daic_service.node.settings import Config

    if state is None and archive is None and config is None:
        raise UsageError("name a node with --config or --archive, or a migration with --state")
    if state is None:
        settings = Config.load(config, archive=archive)
        if is_state(settings.archive):
            raise UsageError(f"{settings.archive} is a migration's state; give it as --state")
        Archive(settings.archive).check_exists()
        return settings
    if archive or config:
        raise UsageError("give --state for a migration, or --config or --archive for a node")
    if Archive(state).has_ledger():
        raise UsageError(f"{state} is a node's archive; give it as --archive")
    if not is_state(state):
        raise UsageError(f"{state} holds no migration; give the --state folder of `daic migrate`")
    return state
