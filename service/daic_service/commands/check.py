"""`daic check`."""

import shlex
from collections import defaultdict
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from daic.cli import options, terminal
from daic.errors import UsageError
from daic.runtime.wording import counted
from daic_service.commands.where import StateFolder, where
from daic_service.node.commands.shared import ArchiveFolder, ConfigFile

if TYPE_CHECKING:
    from daic_service.files.findings import Finding

_LISTED = 10


def check(
    archive: ArchiveFolder = None,
    config: ConfigFile = None,
    state: StateFolder = None,
    read_data: Annotated[
        bool, Option("--read-data", help="Also read every file, and verify its checksum.")
    ] = False,
    sample: Annotated[
        str | None,
        Option(metavar="PERCENT", help="Read only this percentage of the files, chosen at random."),
    ] = None,
    remote: Annotated[
        bool,
        Option(
            "--remote", help="Also ask each PACS whether it still has the instances that daic sent."
        ),
    ] = False,
    repair: Annotated[
        bool, Option("--repair", help="Repair what can be repaired from other copies.")
    ] = False,
    credentials: Annotated[
        Path | None, Option(metavar="FILE", help="The credentials file for a migration's PACS.")
    ] = None,
    ca: Annotated[
        Path | None, Option(metavar="FILE.pem", help="The certificate authority of that PACS.")
    ] = None,
    json: options.Json = False,
    packs: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="With --repair: the folder or s3:// address to which the packs were moved.",
        ),
    ] = None,
) -> None:
    """Find missing and damaged files, and repair them.

    It works on a node's archive or on a migration's state.

    The node may be running, unless its ledger must be rebuilt. --repair deletes nothing that it
    cannot replace, and says what it could not recover. Exits 1 on any finding, also a repaired one.
    """
    from daic.packs.places import place_of
    from daic_service.files.integrity import Reader

    if packs and not repair:
        raise UsageError("--packs changes daic's records of where the packs are; add --repair")
    moved_to = place_of(packs) if packs else None
    reader = Reader(100 * read_data if sample is None else _percent(sample))
    place = where(archive, config, state)
    if (credentials or ca) and not (state and remote):
        raise UsageError("--credentials and --ca go with --state and --remote; a node has --config")
    if isinstance(place, Path):
        from daic_service.migration.checking import check_migration
        from daic_service.net.addresses import Tls

        found = check_migration(
            place,
            reader,
            remote=remote,
            mend=repair,
            credentials=credentials,
            tls=Tls(ca=ca),
            packs=moved_to,
        )
    else:
        from daic_service.node.recovery.checking import check_node

        place = place.model_copy(update={"packs": moved_to or place.packs})
        found = check_node(place, reader, remote=remote, mend=repair)
    if json:
        for each in found:
            terminal.show_json(asdict(each) | {"finding": each.code.sentence})
    else:
        flag, path = (
            ("--state", state)
            if state
            else ("--config", config)
            if config
            else ("--archive", archive)
        )
        _show(found, shlex.join([flag, str(path)]), repair=repair)
    terminal.say(_summary(found, reader.percent, remote=remote, repair=repair))
    if found:
        raise Exit(1)


def _percent(text: str) -> float:
    with suppress(ValueError):
        if 0 < (percent := float(text.strip().removesuffix("%"))) <= 100:
            return percent
    raise UsageError("write --sample as a percentage above 0 and up to 100, such as 5")


def _show(found: list["Finding"], own: str, *, repair: bool) -> None:
    """All that a repair could not recover, and the first few of each other kind.

    `own` is the option that names the node or the migration.
    """
    kinds: dict[tuple[str, bool], list[Finding]] = defaultdict(list)
    for each in found:
        kinds[each.code.sentence, each.repaired].append(each)
    for (sentence, repaired), findings in kinds.items():
        code = findings[0].code
        is_lost = repair and not (repaired or code.is_remote or code.is_out_of_reach)
        label = "Repaired" if repaired else "Not recovered" if is_lost else "Found"
        terminal.show(f"{label}: {sentence} ({len(findings):,}) [{code}]")
        listed = findings if is_lost else findings[:_LISTED]
        for each in listed:
            named = {"study": each.study_uid, "instance": each.source_uid}
            uids = ", ".join(f"{kind} {uid}" for kind, uid in named.items() if uid)
            uids = uids and f" ({uids})"
            terminal.show(f"  {each.path}{uids}" + (f": {each.outcome}" if each.outcome else ""))
        if len(listed) < len(findings):
            terminal.show(f"  and {len(findings) - len(listed):,} more, which --json lists")
        if not repair:
            terminal.show(
                f"  What to do: {code.advice.replace('`daic check', f'`daic check {own}')}"
            )


def _summary(found: list["Finding"], percent: float, *, remote: bool, repair: bool) -> str:
    if not found:
        read: dict[float, str] = {
            0: "No image was read; --read-data does that.",
            100: "Every file is intact.",
        }
        sampled = f"A sample of about {percent:g}% of the files is intact."
        held = " Each PACS holds what it was given." * remote
        return f"The ledger agrees with the files. {read.get(percent, sampled)}{held}"
    count = counted(len(found), "finding")
    if all(each.code.is_remote for each in found):
        return f"{count}. The ledger agrees with the files here."
    if all(each.code.is_out_of_reach and not each.repaired for each in found):
        return f"{count}. No damage was found, but those packs could not be checked."
    if not repair:
        return f"{count}. Run this command again with --repair."
    left = sum(not each.repaired for each in found)
    return f"{count}: {len(found) - left:,} repaired, {left:,} not recovered."
