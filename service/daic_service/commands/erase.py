"""`daic erase`."""

import sqlite3
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from daic.cli import terminal
from daic.errors import UsageError
from daic.runtime.wording import counted
from daic_service.commands.where import StateFolder, where
from daic_service.node.commands.shared import ArchiveFolder, ConfigFile

if TYPE_CHECKING:
    from daic_service.migration.eraser import Eraser as StateEraser
    from daic_service.node.erasure.eraser import Eraser as NodeEraser
    from daic_service.node.settings import Config
    from daic_service.originals.erasures import Erasure

    Eraser = NodeEraser | StateEraser

_BY_UID = "To erase such a study, give its UID with --study."


def erase(
    archive: ArchiveFolder = None,
    config: ConfigFile = None,
    state: StateFolder = None,
    study: Annotated[
        list[str] | None, Option(metavar="UID", help="The study with this Study Instance UID.")
    ] = None,
    accession: Annotated[
        list[str] | None, Option(metavar="NUMBER", help="The studies with this accession number.")
    ] = None,
    patient_id: Annotated[
        list[str] | None, Option(metavar="ID", help="Every study of this patient.")
    ] = None,
    issuer: Annotated[
        str | None, Option(metavar="NAME", help="With --patient-id: its Issuer of Patient ID.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Only show what would be erased.")] = False,
    yes: Annotated[bool, Option("--yes", help="Do not ask for confirmation.")] = False,
    allow_again: Annotated[
        bool,
        Option("--allow-again", help="With --study: let daic receive this erased study again."),
    ] = False,
) -> None:
    """Permanently remove a study or a patient from daic.

    It shows what it will remove, and asks first. It deletes nothing from a PACS. The node may be
    running. If it is interrupted, run it again. Exits 1 if something is left for you to do.
    """
    from daic.packs.places import place_of
    from daic_service.originals.erasures import digest

    # They are lists so that a repeated option is refused, and not silently dropped.
    given = {"--study": study, "--accession": accession, "--patient-id": patient_id}
    pairs = [(option, each.strip()) for option, values in given.items() for each in values or ()]
    if len(pairs) != 1:
        raise UsageError("give exactly one of --study, --accession and --patient-id, once")
    ((option, value),) = pairs
    if not (value and value.isprintable()):
        raise UsageError(f"{option} is empty or is not text; say what is to be erased")
    if issuer is not None and not (patient_id and issuer.strip()):
        raise UsageError("--issuer needs a name, and goes only with --patient-id")
    if allow_again and (dry_run or not study):
        raise UsageError("--allow-again goes only with --study UID, and without --dry-run")
    with _opened(where(archive, config, state)) as eraser:
        if allow_again:
            return _allow(eraser, value)
        studies, left = ({value}, []) if study else _choose(eraser, option, value, issuer)
        plan, request = eraser.survey(studies), digest(f"{option} {value}")
        earlier = eraser.erasures.unfinished()
        is_known = plan.instances or plan.packs or any(eraser.patients(studies))
        is_repeat = eraser.erasures.refuses(value) or (earlier and request in earlier.requests)
        for line in left:
            terminal.say(line)
        if not (is_known or is_repeat):
            raise UsageError(
                f"nothing was erased: no study here {'has only' if left else 'has'} that {option}. "
                "daic knows a study as it was received, not as it was later corrected in a PACS, "
                f"so try --study with its UID. If it was erased earlier, see {eraser.erasures.log}"
            )
        plan.requests.add(request)
        missing = sorted(each for each in plan.packs if not place_of(each).exists())
        _show(plan | earlier if earlier else plan, resumes=bool(earlier))
        if dry_run:
            return terminal.say("Nothing was erased, because of --dry-run.")
        if not yes:
            _ask()
        try:
            done = eraser.erase(plan)
        except (OSError, sqlite3.OperationalError) as error:
            raise UsageError(
                f"the erasure is not finished ({error}); correct that, and run this command again"
            ) from None
        terminal.say(f"Erased {_studies(done.studies)}. The audit log is {eraser.erasures.log}.")
    holders = ", ".join(sorted(done.holders))
    terminal.say(
        f"Still to erase: daic's backups{f', and the copies at {holders}' * bool(holders)}."
    )
    for pack in missing:
        terminal.say(f"Not erased: the pack {pack} is not there. Delete it where it is now.")
    if left or missing:
        raise Exit(1)


@contextmanager
def _opened(place: "Config | Path") -> Iterator["Eraser"]:
    from daic_service.migration import eraser as migration
    from daic_service.migration.state import State
    from daic_service.node.erasure import eraser as node
    from daic_service.node.folders import Archive
    from daic_service.node.recovery.opening import for_command

    if isinstance(place, Path):
        with closing(State(place)) as state:
            yield migration.Eraser(state)
    else:
        with for_command(archive := Archive(place.archive)) as ledger:
            yield node.Eraser(archive, ledger, place.packs)


def _choose(
    eraser: "Eraser", option: str, value: str, issuer: str | None
) -> tuple[set[str], list[str]]:
    """The studies, and why others that may be meant are left. A doubt never erases anything."""
    by_patient = option == "--patient-id"
    studies, unread = eraser.search(*((value, None) if by_patient else (None, value)))
    if unread:
        terminal.say(
            f"Not searched: {_studies(unread)} of which daic has UIDs but no readable image, such "
            f"as {min(unread)}. {_BY_UID}"
        )
    patients, issuers = defaultdict[str, set[str]](set), defaultdict[str, set[str]](set)
    for study, patient, its_issuer in eraser.patients(studies):
        patients[study].add(patient)
        issuers[study] |= {its_issuer} - {""}
    shared = (each for each in studies if by_patient and len(patients[each]) > 1)
    left = dict.fromkeys(shared, "it also has images under another patient ID")
    if issuer:
        studies = {each for each in studies if issuer.strip() in issuers[each] or not issuers[each]}
        doubtful = (each for each in studies if len(issuers[each]) != 1)
        left |= dict.fromkeys(doubtful, "it names no issuer, or more than one")
    chosen = studies - left.keys()
    names = sorted({name for each in chosen for name in issuers[each]})
    if by_patient and len(names) > 1:
        raise UsageError(
            f"that ID has more than one issuer ({', '.join(names)}), so it may stand for "
            "different people; choose one with --issuer"
        )
    if len(names) > 1 or len({patient for each in chosen for patient in patients[each]}) > 1:
        raise UsageError(
            f"more than one patient has that accession number, in {', '.join(sorted(chosen))}; "
            "choose a study with --study"
        )
    return chosen, [
        f"Study {e} is not erased: {left[e]}. {_BY_UID}" for e in sorted(left) if e in studies
    ]


def _show(plan: "Erasure", *, resumes: bool) -> None:
    if resumes:
        terminal.show("An earlier erasure was interrupted. This includes what it has left.")
    terminal.show(f"To erase: {_studies(plan.studies)}")
    for study in sorted(plan.studies):
        terminal.show(f"  {study}")
    copies = sorted(each for each in plan.files if ".sqlite" in each)
    terminal.show("This removes:")
    terminal.show(f"  the records and queued deliveries of {counted(plan.instances, 'instance')}")
    terminal.show(f"  {counted(len(plan.files) - len(copies), 'file')}, with any exact originals")
    terminal.show(f"  their originals in {counted(len(plan.packs), 'pack')}")
    for each in copies:
        terminal.show(f"  the old database copy {each}, as a whole")
    holders = ", ".join(sorted(plan.holders)) or "none"
    terminal.show(f"Destinations that may still hold copies: {holders}")
    if plan.interrupts:
        terminal.show("A replacement is half done, so a PACS may keep only part of a series.")


def _ask() -> None:
    if not sys.stdin.isatty():
        raise UsageError("nothing was erased: there is no terminal to ask on; add --yes")
    terminal.say("This cannot be undone. Type yes to erase:")
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        terminal.say("Nothing was erased.")
        raise Exit(1)


def _allow(eraser: "Eraser", study: str) -> None:
    if not eraser.erasures.refuses(study):
        raise UsageError("no erased study has that UID, or it is allowed already")
    if eraser.erasures.unfinished():
        raise UsageError("an erasure is not finished; first run this without --allow-again")
    eraser.erasures.allow(study)
    terminal.say("daic accepts that study again. Nothing that was erased comes back by itself.")


def _studies(studies: set[str]) -> str:
    return "1 study" if len(studies) == 1 else f"{len(studies):,} studies"
