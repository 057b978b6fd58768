"""`daic check`."""

from collections import defaultdict
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from daic.cli import options, terminal
from daic.runtime.wording import counted
from daic_service.node.commands.shared import ArchiveFolder, ConfigFile

if TYPE_CHECKING:
    from daic_service.node.recovery.findings import Finding

_LISTED = 10


def check(
    archive: ArchiveFolder = None,
    config: ConfigFile = None,
    repair: Annotated[
        bool,
        Option("--repair", help="Rebuild the ledger from the files. Stop the node first."),
    ] = False,
    json: options.Json = False,
) -> None:
    """Compare a node's ledger with its files and packs.

    Without --repair, the node may be running. --repair deletes no file, and says what it could
    not recover. Exits 1 on any finding, also one that it has repaired.
    """
    from daic_service.node.folders import Archive
    from daic_service.node.recovery import repair as repairing
    from daic_service.node.recovery import survey
    from daic_service.node.settings import Config

    settings = Config.load(config, archive=archive)
    folders = Archive(settings.archive)
    folders.check_exists()
    found = (repairing.repair if repair else survey.check)(folders, settings.packs)
    if json:
        for each in found:
            terminal.show_json(asdict(each) | {"finding": each.code.sentence})
    else:
        _show(found)
    terminal.say(_summary(found, repair=repair))
    if found:
        raise Exit(1)


def _show(found: list["Finding"]) -> None:
    """All that a repair could not recover, and the first few of each other kind."""
    kinds: dict[tuple[str, bool], list[Finding]] = defaultdict(list)
    for each in found:
        kinds[each.code.sentence, each.repaired].append(each)
    for (sentence, repaired), findings in kinds.items():
        is_lost = not repaired and findings[0].outcome
        label = "Repaired" if repaired else "Not recovered" if is_lost else "Found"
        terminal.show(f"{label}: {sentence} ({len(findings):,})")
        listed = findings if is_lost else findings[:_LISTED]
        for each in listed:
            uids = f" (study {each.study_uid}, instance {each.source_uid})" * bool(each.object)
            terminal.show(f"  {each.path}{uids}" + (f": {each.outcome}" if each.outcome else ""))
        if len(listed) < len(findings):
            terminal.show(f"  and {len(findings) - len(listed):,} more, which --json lists")


def _summary(found: list["Finding"], *, repair: bool) -> str:
    if not found:
        return "The ledger agrees with the files."
    count = counted(len(found), "finding")
    if not repair:
        return f"{count}. Stop the node, and run this command again with --repair."
    left = sum(not each.repaired for each in found)
    return f"{count}: {len(found) - left:,} repaired, {left:,} not recovered. The node can start."
