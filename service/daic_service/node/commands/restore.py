"""`daic restore`."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from daic.cli import terminal
from daic.errors import ImageError, UsageError
from daic.runtime.wording import counted
from daic_service.node.commands.shared import ArchiveFolder, ConfigFile, existing, opened

if TYPE_CHECKING:
    from daic_service.node.archive.restore import Restorer
    from daic_service.node.folders import Archive
    from daic_service.node.ledger import Ledger
    from daic_service.node.ledger.records import Stored


def restore(
    archive: ArchiveFolder = None,
    study: Annotated[
        str | None, Option(metavar="UID", help="Restore the study with this UID.")
    ] = None,
    series: Annotated[
        str | None, Option(metavar="UID", help="Restore the series with this UID.")
    ] = None,
    instance: Annotated[
        str | None,
        Option(
            metavar="UID",
            help="Restore the series of this instance. Give its original UID or its new one.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="OUT",
            help="Copy the originals to this folder, and do not change the archive.",
        ),
    ] = None,
    config: ConfigFile = None,
    accession: Annotated[
        str | None, Option(metavar="NUMBER", help="The studies with this accession number.")
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show what each destination would have, and change nothing.")
    ] = False,
) -> None:
    """Replace lossy images by their originals.

    Whole series return to the archive, in place of their results, and are forwarded. The node may
    be running. Exits 1 if an original is gone.
    """
    from daic.runtime.files import real
    from daic_service.node.archive.restore import Restorer
    from daic_service.node.erasure.pause import between_pauses

    uids, accession = (
        [(uid or "").strip() for uid in (study, series, instance)],
        (accession or "").strip(),
    )
    if not (any(uids) or accession):
        raise UsageError("say what to restore with --study, --series, --instance or --accession")
    folders = existing(archive, config)
    if output and real(output).is_relative_to(real(folders.root)):
        raise UsageError("-o must be outside the archive; leave it out to restore into the archive")
    with between_pauses(folders), opened(folders) as ledger:
        rows = chosen(folders, ledger, uids, accession)
        lossy = [row for row in rows if row.action == "lossy" and row.state != "waiting"]
        restorer = Restorer(folders, ledger)
        if output and not dry_run:
            restored, gone = _export(restorer, lossy, output)
        else:
            restored, gone = _restore(restorer, lossy, dry_run=dry_run)
    terminal.say(
        f"{counted(restored, 'original')} {'would be ' * dry_run}restored, {gone:,} gone, "
        f"{len(rows) - len(lossy):,} never made lossy."
    )
    if gone:
        raise Exit(1)


def chosen(archive: "Archive", ledger: "Ledger", uids: list[str], accession: str) -> list["Stored"]:
    from daic_service.node.receive.identity import accession_digest, accession_in

    objects, digest = ledger.objects, accession_digest(accession)
    for row in objects.without_accession() if accession else ():
        with suppress(OSError, ImageError):
            objects.note_accession(row, accession_in(archive.root / (row.current[0] or "")))
    rows = objects.matching(*uids) if any(uids) else objects.with_accession(digest)
    if rows := [row for row in rows if not accession or row.accession == digest]:
        return rows
    what = "accession number" if accession else "UID; check it, and its level"
    raise UsageError(f"the ledger has no object with that {what}")


def _export(restorer: "Restorer", rows: list["Stored"], output: Path) -> tuple[int, int]:
    from daic_service.originals.store import GoneError

    gone = 0
    for row in rows:
        try:
            terminal.show(str(restorer.export(row, output)))
        except GoneError as error:
            terminal.say(f"{row.source_uid}: {error}")
            gone += 1
    return len(rows) - gone, gone


def _restore(restorer: "Restorer", rows: list["Stored"], *, dry_run: bool) -> tuple[int, int]:
    from daic_service.originals.store import GoneError

    restored = gone = 0
    for row in {(each.study_uid, each.series_uid or each.id): each for each in rows}.values():
        try:
            count = len(restorer.check_restorable(row))
            for words, _ in restorer.consequences(row):
                terminal.say(f"Series {row.series_uid}: {words}.")
            for path in () if dry_run else restorer.restore(row, asked=True):
                terminal.show(str(path))
            restored += count
        except GoneError as error:
            fix = "-o copies out the originals that are left"
            terminal.say(f"Series {row.series_uid} stays lossy: {error}; {fix}")
            gone += sum(each.series_uid == row.series_uid for each in rows)
    return restored, gone
