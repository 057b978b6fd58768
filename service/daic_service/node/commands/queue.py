"""`daic queue`."""

import time
from dataclasses import asdict
from datetime import date
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from daic.cli import options, terminal
from daic.errors import UsageError, suggest
from daic.runtime.wording import counted, duration
from daic_service.node.commands.shared import ArchiveFolder, ConfigFile, existing, opened

if TYPE_CHECKING:
    from daic_service.node.ledger import Ledger
    from daic_service.node.resending import Resender

_DONE = {
    "list": "",
    "retry": "will be tried now",
    "hold": "held",
    "cancel": "cancelled",
    "resend": "queued again",
}


def queue(
    action: Annotated[
        str,
        Argument(
            metavar="[list|retry|hold|cancel|resend]",
            help="What to do. The default is list.",
            show_default=False,
        ),
    ] = "list",
    archive: ArchiveFolder = None,
    config: ConfigFile = None,
    study: Annotated[str | None, Option(metavar="UID", help="Only this study.")] = None,
    destination: Annotated[
        str | None, Option(metavar="NAME", help="Only the destination with this name.")
    ] = None,
    since: Annotated[
        str | None, Option(metavar="DATE", help="With resend: studies of this day or later.")
    ] = None,
    until: Annotated[
        str | None, Option(metavar="DATE", help="With resend: studies of this day or earlier.")
    ] = None,
    arrived: Annotated[
        bool,
        Option(
            "--arrived",
            help="Compare --since and --until with the day of arrival, not the Study Date.",
        ),
    ] = False,
    json: options.Json = False,
) -> None:
    """List, retry, hold, cancel or resend a node's deliveries.

    retry also releases what is held, and with --study or --destination it undoes cancel. hold and
    cancel need one of those two. resend needs one of them, or dates. The node may be running.
    """
    from daic_service.node.monitor.condition import as_served

    if (action := action.lower()) not in _DONE:
        raise UsageError(f"'{action}' is no action: {suggest(action, _DONE)}")
    first, last = _day("--since", since), _day("--until", until)
    if (first or last or arrived) and action != "resend":
        raise UsageError("--since, --until and --arrived go only with resend")
    if arrived and not (first or last):
        raise UsageError("--arrived needs --since or --until")
    if first and last and first > last:
        raise UsageError("--since is later than --until; swap them")
    if action == "resend" and not (study or destination or first or last):
        raise UsageError("say what to send again with --study, --destination, --since or --until")
    if action in ("hold", "cancel") and not (study or destination):
        raise UsageError(f"say what to {action} with --study or --destination")
    folders = as_served(existing(archive, config))
    with opened(folders) as ledger:
        study, target = _checked(ledger, study, destination)
        if action == "list":
            _list(ledger, study, target, json=json)
            return
        missing, cause = 0, None
        if action in ("hold", "cancel"):
            count = ledger.deliveries.stop(_DONE[action], target, study)
        else:
            from daic_service.node.resending import Resender

            resender = Resender(folders, ledger, target)
            if action == "resend":
                _check_routes(ledger, target)
                for each in ledger.studies.between(first, last, arrived=arrived, only=study):
                    resender.resend(each)
                count = resender.queued
            else:
                count = _retry(ledger, resender, study, target)
            missing, cause = resender.missing, resender.cause
    if json:
        terminal.show_json({"action": action, "objects": count, "missing": missing})
    terminal.say(f"{counted(count, 'object')} {_DONE[action]}.")
    if missing:
        terminal.say(f"{missing:,} cannot be sent: pruned, purged, set aside or not yet archived.")
        if cause:
            terminal.say(f"The first original that could not be read: {cause}.")
        raise Exit(1)


def _checked(
    ledger: "Ledger", study: str | None, name: str | None
) -> tuple[str | None, str | None]:
    if study is not None and not ((study := study.strip()) and ledger.studies.has(study)):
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


def _day(option: str, text: str | None) -> date | None:
    try:
        return None if text is None else date.fromisoformat(text.strip())
    except ValueError:
        raise UsageError(f"write {option} as a date, such as 2024-01-31") from None


def _check_routes(ledger: "Ledger", target: str | None) -> None:
    if not any(target in (None, each.name) for each in ledger.routes()):
        raise UsageError(f"the node's settings have no destination {target or 'at all'}; add it")


def _retry(ledger: "Ledger", resender: "Resender", study: str | None, target: str | None) -> int:
    if study or target:
        for each in [study] if study else ledger.studies.with_cancelled(target):
            resender.undo_cancel(each)
    elif ledger.studies.with_cancelled(None):
        terminal.say(
            "Cancelled deliveries stay cancelled. To retry them too, add --study or --destination."
        )
    return ledger.deliveries.retry(target, study, held=True)
