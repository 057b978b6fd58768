"""`daic queue`."""

import time
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from daic.cli import options, terminal
from daic.errors import UsageError, suggest
from daic.runtime.wording import counted, duration
from daic_service.node.commands.shared import ArchiveFolder, ConfigFile, existing, opened

if TYPE_CHECKING:
    from daic_service.node.folders import Archive
    from daic_service.node.ledger import Ledger

_DONE = {
    "list": "",
    "retry": "will be tried now",
    "hold": "held",
    "cancel": "cancelled",
    "resend": "queued again",
}


def queue(
    action: Annotated[
        str, Argument(metavar="[list|retry|hold|cancel|resend]", show_default=False)
    ] = "list",
    archive: ArchiveFolder = None,
    config: ConfigFile = None,
    study: Annotated[str | None, Option(metavar="UID", help="Only this study.")] = None,
    destination: Annotated[str | None, Option(metavar="NAME", help="Only this one.")] = None,
    json: options.Json = False,
) -> None:
    """List what a node has yet to deliver, or change that.

    retry also releases what is held. hold and cancel need --study or --destination, and resend
    needs --study. The node may be running.
    """
    if (action := action.lower()) not in _DONE:
        raise UsageError(f"'{action}' is no action: {suggest(action, _DONE)}")
    if action == "resend" and not study:
        raise UsageError("say which study to send again with --study")
    if action in ("hold", "cancel") and not (study or destination):
        raise UsageError(f"say what to {action} with --study or --destination")
    folders = existing(archive, config)
    with opened(folders) as ledger:
        study, target = _checked(ledger, study, destination)
        if action == "list":
            _list(ledger, study, target, json=json)
            return
        missing = 0
        if action == "resend":
            count, missing = _resend(folders, ledger, study, target)
        elif action == "retry":
            count = ledger.deliveries.retry(target, study, held=True)
        else:
            count = ledger.deliveries.stop(_DONE[action], target, study)
    if json:
        terminal.show_json({"action": action, "objects": count, "missing": missing})
    terminal.say(f"{counted(count, 'object')} {_DONE[action]}.")
    if missing:
        terminal.say(f"{missing:,} cannot be sent: pruned, purged, set aside or not yet archived.")
        raise Exit(1)


def _checked(
    ledger: "Ledger", study: str | None, name: str | None
) -> tuple[str | None, str | None]:
    if study is not None and not (
        (study := study.strip()) and ledger.objects.matching(study, None, None)
    ):
        raise UsageError(
            "the ledger has no study with that UID; the status page finds any UID's study"
        )
    names = {each.name for each in ledger.routes()} | {
        e.target for e in ledger.figures.outstanding()
    }
    if name is not None and (name := name.strip().lower()) not in names:
        raise UsageError(f"no destination is called '{name}': {suggest(name, names)}")
    return study, name


def _list(ledger: "Ledger", study: str | None, target: str | None, *, json: bool) -> None:
    lines = ledger.figures.lines_of(study) if study else ledger.figures.outstanding()
    lines = [line for line in lines if target in (None, line.target)]
    if json:
        for line in lines:
            terminal.show_json(asdict(line))
    elif lines:
        rows = [
            (e.target, e.study_uid, e.summary, duration(time.time() - e.since), e.error or "")
            for e in lines
        ]
        terminal.table([("destination", "study", "what", "age", "why"), *rows], "<<<><")
    else:
        terminal.say("Nothing is waiting to be delivered.")


def _resend(
    archive: "Archive", ledger: "Ledger", study: str | None, target: str | None
) -> tuple[int, int]:
    from daic.runtime.files import make_folder, sync
    from daic_service.node.routing import Dispatcher

    dispatcher, queued, wanted = Dispatcher(archive, ledger), 0, 0
    make_folder(archive.outbox)
    for first in {
        e.series_uid or e.id: e for e in ledger.objects.matching(study, None, None)
    }.values():
        with ledger.transaction():
            rows = ledger.objects.series_of(first)
            for route in (each for each in ledger.routes() if target in (None, each.name)):
                queued += dispatcher.resend(rows, route)
                wanted += sum(map(route.takes, rows))
            sync(archive.outbox)
    return queued, wanted - queued
