"""`daic export`."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from daic.cli import terminal
from daic.errors import UsageError
from daic.runtime.wording import counted
from daic_service.commands.where import StateFolder, where
from daic_service.node.commands.shared import ArchiveFolder, ConfigFile

if TYPE_CHECKING:
    from daic_service.node.folders import Archive


def export(
    output: Annotated[Path, Option("-o", "--output", metavar="DIR", help="The folder to write.")],
    archive: ArchiveFolder = None,
    config: ConfigFile = None,
    state: StateFolder = None,
    study: Annotated[
        str | None, Option(metavar="UID", help="The study with this Study Instance UID.")
    ] = None,
    accession: Annotated[
        str | None, Option(metavar="NUMBER", help="The studies with this accession number.")
    ] = None,
) -> None:
    """Write a study to a folder.

    For each series it writes the originals if daic has them, and otherwise the lossy copies.

    It changes nothing in the archive, and the node may be running. Exits 1 if a series is left out.
    """
    from daic.runtime.files import real
    from daic_service.node.folders import Archive

    study, accession = (study or "").strip(), (accession or "").strip()
    if bool(study) == bool(accession):
        raise UsageError("say what to export with either --study or --accession")
    source = where(archive, config, state)
    root = source if isinstance(source, Path) else source.archive
    if real(output).is_relative_to(real(root)):
        raise UsageError(f"-o must be outside {root}")
    if output.exists() and not output.is_dir():
        raise UsageError(f"{output} is a file; give a folder")
    if isinstance(source, Path):
        results = _from_state(source, study, accession, output)
    else:
        results = _from_node(Archive(root), study, accession, output)
    for series, outcome in results.items():
        terminal.show(f"Series {series}: {outcome}")
    left = sum(isinstance(each, Exception) for each in results.values())
    terminal.say(f"Wrote {len(results) - left:,} series to {output}, and left out {left:,}.")
    if left:
        raise Exit(1)


def _from_node(
    archive: "Archive", study: str, accession: str, output: Path
) -> dict[str, str | Exception]:
    from daic_service.files.export import write_series
    from daic_service.node.archive.restore import copy_of
    from daic_service.node.commands.restore import chosen
    from daic_service.node.erasure.pause import between_pauses
    from daic_service.node.query.offer import file_of, offer
    from daic_service.node.recovery.opening import for_command
    from daic_service.originals.store import GoneError

    results: dict[str, str | Exception] = {}
    with between_pauses(archive), for_command(archive) as ledger:
        named = chosen(archive, ledger, [study, "", ""], accession)
        for uid in sorted({row.study_uid for row in named}):
            rows = ledger.objects.matching(uid, None, None) if uid else named
            offered = offer(rows, archive)
            shown = (row for row in rows if not (row.rejected or row.routes == "null"))
            for series in dict.fromkeys(row.series_uid for row in shown):
                members = [each for each in offered if each.row.series_uid == series]
                try:
                    if not members:
                        raise GoneError("the node no longer has it; retrieve it from a PACS")
                    with closing(archive.originals()) as originals:
                        files = (file_of(each, archive, ledger, originals) for each in members)
                        copies = (
                            (each.uid, copy_of(each.row, file, output)[0])
                            for each, file in zip(members, files, strict=True)
                        )
                        others = {each.series for each in members} ^ {series}
                        write_series(output, uid, members[0].series, copies, others)
                except GoneError as error:
                    results[series] = error
                    continue
                is_exact = all(each.is_as_received for each in members)
                kind = "original" if is_exact else "instance of the lossy series"
                results[series] = f"{counted(len(members), 'file')}, each an {kind}"
    return results


def _from_state(root: Path, study: str, accession: str, output: Path) -> dict[str, str | Exception]:
    from daic.runtime.files import copy_into
    from daic_service.files.export import write_series
    from daic_service.migration.eraser import Eraser
    from daic_service.migration.state import State
    from daic_service.originals.store import GoneError, Originals

    results: dict[str, str | Exception] = {}
    with closing(State(root)) as state:
        studies = {study} if study else Eraser(state).search(None, accession)[0]
        if not (records := [each for uid in sorted(studies) for each in state.records(uid)]):
            raise UsageError(f"the state has no study with that {'UID' if study else 'number'}")
        for uid, series in dict.fromkeys((each.study, each.series) for each in records):
            kept = {e.uid: e.kept for e in records if (e.study, e.series) == (uid, series)}
            try:
                if not all(kept.values()):
                    raise GoneError("the state keeps no originals of it; retrieve it from the PACS")
                with closing(Originals(state.root, state.scratch)) as store:
                    copies = ((n, copy_into(output, store.fetch(e))) for n, e in kept.items() if e)
                    write_series(output, uid, series, copies)
                results[series] = f"{counted(len(kept), 'file')}, each an original"
            except GoneError as error:
                results[series] = error
    return results
