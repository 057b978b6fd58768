"""`daic serve`, `daic status` and `daic restore`."""

import logging
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from daic.cli import options, terminal
from daic.errors import UsageError
from daic.runtime.wording import counted, printable, size

if TYPE_CHECKING:
    from daic_service.node.archive import Archive
    from daic_service.node.status import Status

ArchiveFolder = Annotated[Path | None, Option("--archive", metavar="DIR", help="The archive.")]
ConfigFile = Annotated[
    Path | None, Option("--config", metavar="FILE.toml", help="Settings. Flags override them.")
]


class _OneLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


def serve(
    archive: ArchiveFolder = None,
    port: Annotated[int | None, Option(metavar="P", help="By default 11112.")] = None,
    host: Annotated[str | None, Option(metavar="H", help="By default loopback only.")] = None,
    ae_title: Annotated[str | None, Option(metavar="T", help="By default DAIC.")] = None,
    forward: Annotated[
        str | None, Option(metavar="AE@HOST:PORT", help="Where to deliver the results.")
    ] = None,
    settle: Annotated[
        float | None, Option(metavar="SECONDS", help="How long a study must be quiet. 60.")
    ] = None,
    keep_days: Annotated[
        float | None, Option(metavar="DAYS", help="How long originals are kept. 30.")
    ] = None,
    shadow: Annotated[
        bool, Option("--shadow", help="Archive losslessly, and record what lossy would save.")
    ] = False,
    http_port: Annotated[
        int | None, Option(metavar="P", help="Serve a status page, /health and /metrics.")
    ] = None,
    config: ConfigFile = None,
    policy: Annotated[
        str | None, Option(metavar="NAME|FILE", help="A TOML file or a preset.")
    ] = None,
    codec: options.Codec = None,
    model: options.ModelFile = None,
    assume_body_part: options.BodyPart = None,
    jobs: options.Jobs = None,
) -> None:
    """Run a storage node that recompresses the studies it receives."""
    from daic_service.node.config import Config
    from daic_service.node.running import run

    settings = Config.load(
        config,
        archive=archive,
        port=port,
        host=host,
        ae_title=ae_title,
        forward=forward,
        settle=settle,
        keep_days=keep_days,
        shadow=shadow or None,
        http_port=http_port,
        policy=policy,
        jobs=jobs,
    )
    chosen = options.load_policy(
        settings.policy, codec=codec, model=model, assume_body_part=assume_body_part
    )
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine("%(asctime)s %(levelname)s %(message)s"))
    logging.getLogger("daic").addHandler(handler)
    logging.getLogger("daic").setLevel(logging.INFO)
    run(settings, chosen)


def status(
    archive: ArchiveFolder = None, config: ConfigFile = None, json: options.Json = False
) -> None:
    """Show a node's savings, backlog and failures."""
    from daic_service.node.ledger import Ledger
    from daic_service.node.status import read_status

    folders = _existing(archive, config)
    with closing(Ledger(folders.ledger)) as ledger:
        found = read_status(folders, ledger)
    if json:
        terminal.show_json(asdict(found))
    else:
        _show(found)


def restore(
    archive: ArchiveFolder = None,
    study: Annotated[str | None, Option(metavar="UID", help="All of a study.")] = None,
    series: Annotated[str | None, Option(metavar="UID", help="All of a series.")] = None,
    instance: Annotated[
        str | None, Option(metavar="UID", help="One image, by its old UID or its new one.")
    ] = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="OUT", help="Copy them here, and leave the archive be."),
    ] = None,
    config: ConfigFile = None,
) -> None:
    """Bring the originals of lossy results back.

    Whole series return to the archive, in place of their results, and are forwarded. The node may
    be running. Exits 1 if an original is gone.
    """
    from daic.runtime.files import real
    from daic_service.node.ledger import Ledger
    from daic_service.node.originals import GoneError, Originals

    study, series, instance = ((uid or "").strip() for uid in (study, series, instance))
    if not (study or series or instance):
        raise UsageError("say what to restore with --study, --series or --instance")
    folders, restored, gone = _existing(archive, config), 0, 0
    if output and real(output).is_relative_to(real(folders.root)):
        raise UsageError("-o must be outside the archive; leave it out to restore into the archive")
    with closing(Ledger(folders.ledger)) as ledger:
        rows = ledger.objects.matching(study, series, instance)
        if not rows:
            raise UsageError("the ledger has no object with that UID; check it, and its level")
        originals = Originals(folders, ledger)
        lossy = [row for row in rows if row.action == "lossy" and row.state != "waiting"]
        by_series = {(row.study_uid, row.series_uid or row.id): row for row in lossy}
        for row in lossy if output else by_series.values():
            try:
                paths = [originals.export(row, output)] if output else originals.restore(row)
            except GoneError as error:
                which = row.source_uid if output else f"Series {row.series_uid} stays lossy"
                fix = "" if output else "; -o copies out the originals that are left"
                terminal.say(f"{which}: {error}{fix}")
                gone += 1 if output else sum(e.series_uid == row.series_uid for e in lossy)
                continue
            restored += len(paths)
            for path in paths:
                terminal.show(str(path))
    terminal.say(
        f"{counted(restored, 'original')} restored, {gone:,} gone, "
        f"{len(rows) - len(lossy):,} never made lossy."
    )
    if gone:
        raise Exit(1)


def _existing(archive: Path | None, config: Path | None) -> "Archive":
    from daic_service.node.archive import Archive
    from daic_service.node.config import Config

    folders = Archive(Config.load(config, archive=archive).archive)
    folders.check_exists()
    return folders


def _show(found: "Status") -> None:
    state = ("running" if found.running else "not running") + " in shadow mode" * found.shadow
    saved = f"saved {size(found.saved)} ({found.saved_share:.0%})"
    sizes = f"{size(found.bytes_in)} → {size(found.bytes_out)}"
    rows = [
        ("Node", f"{state}, policy {found.policy}, {size(found.free_bytes)} free"),
        ("Archived", f"{counted(found.archived, 'object')}: {sizes}, {saved}"),
        ("Originals", f"{size(found.original_bytes)} retained"),
        ("Waiting", f"{found.waiting:,}"),
    ]
    if found.shadow_saving:
        would = f"{size(found.saved + found.shadow_saving)} ({found.shadow_share:.0%})"
        rows.insert(2, ("Shadow", f"lossy would have saved {would}"))
    if found.forward or found.queued:
        where = found.forward or "no destination"
        rows.append(("Forwarding", f"{found.queued:,} queued for {where}, {found.stuck:,} stuck"))
    terminal.table(rows, "<")
    sections: dict[str, list[tuple[str, ...]]] = {
        "Decisions": [(f"{r.objects:,}", r.action, r.reason) for r in found.reasons],
        "Rules matched": [(f"{count:,}", name) for name, count in found.rules.items()],
        "Stuck": [(f"{r.objects:,}", f"tried {r.attempts}×", r.error) for r in found.errors],
        f"Flagged: {found.flagged:,}": [(r.source_uid, r.flag) for r in found.flags],
    }
    for title, lines in sections.items():
        if lines:
            terminal.show()
            terminal.show(title)
            terminal.table(lines, "><")
