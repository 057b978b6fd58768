"""The options that name a node's archive."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

if TYPE_CHECKING:
    from daic_service.node.folders import Archive
    from daic_service.node.ledger import Ledger

ArchiveFolder = Annotated[
    Path | None, Option("--archive", metavar="DIR", help="The node's archive folder.")
]
ConfigFile = Annotated[
    Path | None,
    Option("--config", metavar="FILE.toml", help="The node's settings file. Options override it."),
]


def existing(archive: Path | None, config: Path | None) -> "Archive":
    from daic_service.node.folders import Archive
    from daic_service.node.settings import Config

    folders = Archive(Config.load(config, archive=archive).archive)
    folders.check_exists()
    return folders


def opened(archive: "Archive") -> AbstractContextManager["Ledger"]:
    from daic_service.node.recovery.opening import for_command

    return for_command(archive)
