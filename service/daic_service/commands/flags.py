"""`daic flags`."""

import shlex
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from daic.cli import options, terminal
from daic.errors import UsageError, suggest
from daic.reasons import ReasonCode
from daic.runtime.wording import counted
from daic_service.commands.where import StateFolder, where
from daic_service.node.commands.shared import ArchiveFolder, ConfigFile, opened

if TYPE_CHECKING:
    from daic_service.migration.flags import Flag
    from daic_service.node.monitor.remedies import Case

_ACTIONS = ("list", "clear", "accept")


def flags(
    action: Annotated[
        str,
        Argument(
            metavar="[list|clear|accept]",
            help="What to do. The default is list.",
            show_default=False,
        ),
    ] = "list",
    archive: ArchiveFolder = None,
    config: ConfigFile = None,
    state: StateFolder = None,
    study: Annotated[str | None, Option(metavar="UID", help="Only this study.")] = None,
    json: options.Json = False,
) -> None:
    """List, clear or resolve the problems that need a person.

    Clearing changes no image, and a series that a flag has protected stays protected. accept
    applies the corrected header of a study that was sent to the node again. The node or the
    migration may be running.
    """
    if (action := action.lower()) not in _ACTIONS:
        raise UsageError(f"'{action}' is no action: {suggest(action, _ACTIONS)}")
    place, study = where(archive, config, state), study and study.strip()
    if action == "accept":
        if isinstance(place, Path):
            raise UsageError("a migration takes corrections from the PACS, and has none to accept")
        _accept(place.archive, study, json=json)
    elif isinstance(place, Path):
        _of_migration(place.absolute(), action, study, json=json)
    else:
        _of_node(place.archive, action, study, json=json)


def _of_node(root: Path, action: str, study: str | None, *, json: bool) -> None:
    from daic_service.node.folders import Archive
    from daic_service.node.monitor.conflicts import versions
    from daic_service.node.monitor.remedies import case_of, cases

    with opened(archive := Archive(root)) as ledger:
        if study is not None and not ledger.studies.has(study):
            raise UsageError("the ledger has no study with that UID; `daic flags` lists the UIDs")
        if action == "clear":
            codes = {each.code for each in ledger.flags.raised(study)}
            _cleared(ledger.flags.clear(study), json=json)
            if ReasonCode.UID_CONFLICT in codes:
                terminal.say(
                    "No correction was applied, so the earlier header stays. "
                    "`daic flags accept --study UID` can still apply it."
                )
            return
        found = ledger.flags.raised(study)
        if not json:
            _show(cases(found, archive.root), lambda case: versions(case, archive, ledger))
    for each in found if json else ():
        _record(case_of(each, archive.root), each.code.meaning, each.path)


def _accept(root: Path, study: str | None, *, json: bool) -> None:
    from daic.runtime.isolation import Workers
    from daic_service.node.archive.corrections import Corrector, NotAcceptedError, is_conflict
    from daic_service.node.erasure.pause import between_pauses
    from daic_service.node.folders import Archive

    if study == "":
        raise UsageError("--study is empty; `daic flags` lists the UIDs")
    accepted = refused = 0
    archive = Archive(root)
    with between_pauses(archive), opened(archive) as ledger, Workers() as workers:
        studies = [study] if study else sorted({e.study_uid for e in ledger.flags.raised(None)})
        rows = (e for uid in studies if uid for e in ledger.objects.matching(uid, None, None))
        series = {(e.study_uid, e.series_uid or e.id): e for e in rows if is_conflict(e)}
        if study and not series:
            raise UsageError("no study with that UID has a conflict; `daic flags` lists the UIDs")
        if not study and len({uid for uid, _ in series}) > 1:
            raise UsageError("several studies have conflicts; choose one with --study")
        for row in series.values():
            try:
                accepted += Corrector(archive, ledger, workers).accept(row)
            except NotAcceptedError as error:
                terminal.say(f"Series {row.series_uid} is not corrected: {error}.")
                refused += 1
    if json:
        terminal.show_json({"action": "accept", "objects": accepted, "refused_series": refused})
    terminal.say(
        f"{counted(accepted, 'instance')} corrected. `daic queue` shows what the node has yet to "
        "replace at the result destinations."
    )
    if refused:
        raise Exit(1)


def _of_migration(root: Path, action: str, study: str | None, *, json: bool) -> None:
    from daic_service.migration.flags import clear, raised

    if action == "clear":
        if not (count := clear(root, study)) and study is not None:
            raise UsageError("no flagged study has that UID; `daic flags` lists the UIDs")
        _cleared(count, json=json)
    elif json:
        for each in raised(root, study):
            _record(_case(each, root), each.code.meaning, None)
    else:
        _show(_cases(raised(root, study), root))


def _cases(found: Iterable["Flag"], root: Path) -> Iterator["Case"]:
    for _, (first, *others) in groupby(found, lambda e: (e.study_uid, e.series_uid, e.flag)):
        yield _case(first, root, 1 + len(others))


def _case(flag: "Flag", root: Path, objects: int = 1) -> "Case":
    from daic_service.node.monitor.remedies import Case

    clear = shlex.join(["daic", "flags", "clear", "--state", str(root), "--study", flag.study_uid])
    uids = flag.study_uid, flag.series_uid, flag.source_uid
    return Case(*uids, objects, flag.flag, flag.flag_code, flag.code.advice, flag.command, clear)


def _cleared(count: int, *, json: bool) -> None:
    if json:
        terminal.show_json({"action": "clear", "objects": count})
    terminal.say(f"{counted(count, 'flag')} cleared.")


def _record(case: "Case", meaning: str, path: str | None) -> None:
    terminal.show_json(asdict(case) | {"path": path, "meaning": meaning})


def _show(
    found: Iterable["Case"], more: Callable[["Case"], list[tuple[str, str]]] = lambda _: []
) -> None:
    count = 0
    for each in found:
        count += each.objects
        terminal.show(f"Study {each.study_uid}")
        rows = [
            ("series", each.series_uid),
            ("instance", each.source_uid + f", and {each.objects - 1:,} more" * (each.objects > 1)),
            ("cause", f"{each.flag} [{each.flag_code}]"),
            *more(each),
            ("what to do", each.advice),
            ("to mend it", each.command),
            ("to clear it", each.clear_command),
        ]
        terminal.table([row for row in rows if row[1]], "<")
        terminal.show()
    terminal.say(f"{counted(count, 'flag')}." if count else "Nothing is flagged.")
