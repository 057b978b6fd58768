"""`daic flags`."""

from collections import defaultdict
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from daic.cli import options, terminal
from daic.errors import UsageError, suggest
from daic.runtime.wording import counted
from daic_service.node.commands.shared import ArchiveFolder, ConfigFile, existing, opened

if TYPE_CHECKING:
    from daic_service.node.ledger.flags import Flag

_ACTIONS = ("list", "clear")


def flags(
    action: Annotated[str, Argument(metavar="[list|clear]", show_default=False)] = "list",
    archive: ArchiveFolder = None,
    config: ConfigFile = None,
    study: Annotated[str | None, Option(metavar="UID", help="Only this study.")] = None,
    json: options.Json = False,
) -> None:
    """List the instances that need a person, with the cause and what to do, or clear their flags.

    Clearing changes no file, and a series that a flag has protected stays protected. The node may
    be running.
    """
    if (action := action.lower()) not in _ACTIONS:
        raise UsageError(f"'{action}' is no action: {suggest(action, _ACTIONS)}")
    with opened(existing(archive, config)) as ledger:
        if study is not None and not (
            (study := study.strip()) and ledger.objects.matching(study, None, None)
        ):
            raise UsageError("the ledger has no study with that UID; `daic flags` lists the UIDs")
        if action == "clear":
            count = ledger.flags.clear(study)
            if json:
                terminal.show_json({"action": action, "objects": count})
            terminal.say(f"{counted(count, 'flag')} cleared.")
            return
        found = ledger.flags.raised(study)
    if json:
        for each in found:
            words = {"meaning": each.code.meaning, "advice": each.code.advice}
            terminal.show_json(asdict(each) | {"flag_code": each.code} | words)
    else:
        _show(found)


def _show(found: list["Flag"]) -> None:
    groups: dict[tuple[str, str, str], list[Flag]] = defaultdict(list)
    for each in found:
        groups[each.study_uid, each.series_uid, each.flag].append(each)
    for (study, series, cause), (first, *others) in groups.items():
        more = f", and {len(others):,} more" * bool(others)
        terminal.show(f"Study {study}")
        rows = [
            ("series", series),
            ("instance", first.source_uid + more),
            ("cause", f"{cause} [{first.code}]"),
            ("what to do", first.code.advice),
        ]
        terminal.table(rows, "<")
        terminal.show()
    if found:
        clear = "When you have dealt with a study, run `daic flags clear --study UID`."
        terminal.say(f"{counted(len(found), 'instance')} flagged. {clear}")
    else:
        terminal.say("Nothing is flagged.")
