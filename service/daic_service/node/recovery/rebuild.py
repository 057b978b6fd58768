"""Brings a missing or old ledger up to date from the record files."""

from dataclasses import dataclass, field

from daic_service.files.findings import Fault, Finding
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.schema import NODE_PAGE
from daic_service.node.recovery.record_files import path_of, read_record, recorded_pages

_HISTORY_LOST = "its history is lost; the ledger has what the images and any older ledger show"


@dataclass
class Rebuilt:
    #: The newest among the ledger and the records.
    generation: int
    #: The number of record files that were newer than the ledger.
    restored: int = 0
    #: True if no part of the history is lost, so a file that no row names is a recent one.
    is_complete: bool = True
    findings: list[Finding] = field(default_factory=list)


def rebuild(archive: Archive, ledger: Ledger) -> Rebuilt:
    """Call it inside a transaction."""
    pages, own = ledger.pages, ledger.pages.generation()
    done, newer, unread, diverged = Rebuilt(own), [], [], False
    recorded = recorded_pages(archive)
    in_ledger = set(pages.numbers() if ledger.setting("policy") else ())
    for page in range(NODE_PAGE, max(recorded, default=NODE_PAGE) + 1):
        if record := read_record(archive, page):
            done.generation = max(done.generation, record.generation)
            if record.generation > own:
                newer.append(page)
                diverged = diverged or pages.contradicts(page, record.rows)
        elif page not in in_ledger or page in recorded:
            unread.append(page)
    is_behind = bool(newer) or not in_ledger
    for page in unread if is_behind else ():
        done.is_complete = False
        name = archive.name_of(path_of(archive, page))
        if recorded:
            done.findings.append(Finding(Fault.RECORD_DAMAGED, name, outcome=_HISTORY_LOST))
    if diverged:
        outcome = f"they are not used, and were moved to {archive.set_aside(archive.records)}"
        name = archive.name_of(archive.records)
        finding = Finding(Fault.RECORDS_DIVERGED, name, repaired=True, outcome=outcome)
        return Rebuilt(done.generation, is_complete=False, findings=[finding])
    for page in newer:
        if record := read_record(archive, page):
            pages.restore(page, record.rows)
            done.restored += 1
    if newer:
        pages.finish_restoring()
    return done
