"""The ledger's rows as files, one for each page, from which a lost or old ledger is rebuilt."""

import gzip
import json
import re
import time
import zlib
from dataclasses import dataclass
from pathlib import Path

from daic.errors import UsageError
from daic.runtime.files import new_file, publish_all
from daic.runtime.formats import DocumentFormat, upgraded
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.pages import Rows
from daic_service.node.ledger.schema import NODE_PAGE, SCHEMA
from daic_service.node.recovery.stamp import read_stamp, stamp_lock, update_stamp

FORMAT = DocumentFormat("record")
#: The ledger is locked while this many are read, so the number is small.
_AT_ONCE = 8
_IN_A_FOLDER = 1000
_NAME = re.compile(r"(\d+|node)\.json\.gz")


@dataclass(frozen=True)
class Record:
    generation: int
    rows: Rows


def path_of(archive: Archive, page: int) -> Path:
    if page == NODE_PAGE:
        return archive.records / "node.json.gz"
    return archive.records / f"{page // _IN_A_FOLDER:04}" / f"{page:07}.json.gz"


def recorded_pages(archive: Archive) -> list[int]:
    names = (_NAME.fullmatch(each.name) for each in archive.records.rglob("*.json.gz"))
    return sorted({NODE_PAGE if e[1] == "node" else int(e[1]) for e in names if e})


def read_record(archive: Archive, page: int) -> Record | None:
    """None if it is missing or damaged."""
    path = path_of(archive, page)
    try:
        document = json.loads(gzip.decompress(path.read_bytes()))
    except (FileNotFoundError, gzip.BadGzipFile, EOFError, zlib.error, ValueError):
        return None
    document = upgraded(document, FORMAT, path, UsageError)
    SCHEMA.format.steps_from(document["ledger"], path, UsageError)
    return Record(document["generation"], document["rows"])


def write_records(archive: Archive, ledger: Ledger, seconds: float) -> None:
    """The pages that have changed, until none is left or the time is up."""
    deadline = time.monotonic() + seconds
    while _write_some(archive, ledger) == _AT_ONCE and time.monotonic() < deadline:
        pass


def _write_some(archive: Archive, ledger: Ledger) -> int:
    """The generation goes to the ledger, then the stamp, then the records.

    So a kill never leaves the ledger older than a file, and a copy of the ledger that has a
    record's generation has all that is in that record.
    """
    pages = ledger.pages
    if not pages.changed(1):
        return 0
    with stamp_lock(archive):
        generation = read_stamp(archive).generation + 1
        with ledger.transaction():
            pages.set_generation(generation)
            taken = {page: pages.take(page) for page in pages.changed(_AT_ONCE)}
        update_stamp(archive, generation=generation)
        files = {page: _draft(archive, Record(generation, rows)) for page, rows in taken.items()}
        publish_all((file, path_of(archive, page)) for page, file in files.items())
        for page in files:
            path = path_of(archive, page)
            archive.give_to_owner(archive.records, path.parent, path)
        with ledger.transaction():
            for page in taken:
                pages.written(page)
    return len(taken)


def _draft(archive: Archive, record: Record) -> Path:
    document = {"version": FORMAT.version, "ledger": SCHEMA.format.version, **vars(record)}
    with new_file(archive.scratch) as file:
        file.write(gzip.compress(json.dumps(document).encode(), compresslevel=3))
    return Path(file.name)
