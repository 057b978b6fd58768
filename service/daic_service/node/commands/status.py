"""`daic status`."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from daic.cli import options, terminal
from daic.runtime.wording import counted, duration, size
from daic_service.node.commands.shared import ArchiveFolder, ConfigFile, existing, opened

if TYPE_CHECKING:
    from daic_service.node.monitor.status import DestinationStatus, Status


def status(
    archive: ArchiveFolder = None, config: ConfigFile = None, json: options.Json = False
) -> None:
    """Show a node's savings, backlog and failures."""
    from daic_service.node.monitor.status import read_status

    folders = existing(archive, config)
    with opened(folders) as ledger:
        found = read_status(folders, ledger)
    if json:
        terminal.show_json(asdict(found))
    else:
        _show(found)


def _show(found: "Status") -> None:
    state = ("running" if found.running else "not running") + " in shadow mode" * found.shadow
    saved = f"saved {size(found.saved)} ({found.saved_share:.0%})"
    sizes = f"{size(found.bytes_in)} → {size(found.bytes_out)}"
    rows = [
        ("Node", f"{state}, policy {found.policy}"),
        ("Disk", found.room),
        ("Last check", found.last_check),
        ("Archived", f"{counted(found.archived, 'object')}: {sizes}, {saved}"),
        ("Originals", f"{size(found.original_bytes)} retained"),
        ("Waiting", f"{found.waiting:,}"),
    ]
    if found.shadow_saving:
        would = f"{size(found.saved + found.shadow_saving)} ({found.shadow_share:.0%})"
        rows.insert(2, ("Shadow", f"lossy would have saved {would}"))
    terminal.table(rows, "<")
    sections: dict[str, list[tuple[str, ...]]] = {
        "Needs a person": [
            ("!", words + " (fails the health check)" * (words in found.troubles))
            for words in found.attention
        ],
        f"Flagged: {found.flagged:,} (see `daic flags`)": [
            (r.source_uid, r.flag) for r in found.flags
        ],
        "Destinations": list(map(_destination, found.destinations)),
        "Held": [(f"{r.objects:,}", r.target, r.example, r.error or "") for r in found.holds],
        "Decisions": [(f"{r.objects:,}", r.action, r.reason) for r in found.reasons],
        "Rules matched": [(f"{count:,}", name) for name, count in found.rules.items()],
        "Stuck": [(f"{r.objects:,}", f"tried {r.attempts}×", r.error) for r in found.errors],
        "Refused": [
            (counted(r["count"], r["what"]), r["sender"], f"last {r['utc']} UTC", r["cause"])
            for r in found.refusals
        ],
    }
    for title, lines in sections.items():
        if lines:
            terminal.show()
            terminal.show(title)
            terminal.table(lines, "><")


def _destination(each: "DestinationStatus") -> tuple[str, ...]:
    counts = {key: getattr(each, key) for key in ("queued", "held", "uncommitted", "deferred")}
    words = [each.state, *(f"{count:,} {key}" for key, count in counts.items() if count)]
    words += [f"the oldest for {duration(each.oldest_seconds)}"] if each.oldest_seconds else []
    return each.name, f"{each.send}s to {each.address}" if each.address else "", ", ".join(words)
