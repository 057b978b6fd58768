"""Keeps the catalog in step with the ledger, and builds it again if it is removed or damaged."""

import sqlite3
import threading
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from itertools import takewhile
from pathlib import Path

from pydicom.multival import MultiValue

from daic.batch import jobs
from daic.dicom.reading import open_source, parsing
from daic.errors import DaicError, ImageError, UsageError
from daic.runtime.isolation import WorkerLostError
from daic_service.node.context import Parts
from daic_service.node.ledger.records import Stored
from daic_service.node.log import log
from daic_service.node.query import catalog
from daic_service.node.query.catalog import IMAGE, PATIENT, SERIES, STUDY, Attributes, Catalog
from daic_service.originals.store import GoneError, Originals

_AT_ONCE = 64
#: How long a query waits for the newest arrivals to be indexed.
_WAIT_SECONDS = 10


class BehindError(DaicError):
    """An answer now might leave studies out."""


class Indexer:
    def __init__(self, parts: Parts) -> None:
        self._parts, self._path = parts, parts.archive.catalog
        self._catalog: Catalog | None = None
        self._inode, self._lock = 0, threading.Lock()

    def step(self) -> bool:
        if self._parts.setup.config.query is None:
            self.close()
            catalog.remove(self._path)
            return False
        try:
            return self._index(self._opened())
        except (sqlite3.DatabaseError, UsageError) as error:
            if isinstance(error, sqlite3.OperationalError):
                raise
            log.warning("The query catalog is damaged, and is built again from the files")
            self.close()
            catalog.remove(self._path)
            return False

    def current(self) -> Catalog:
        """With all that the ledger has now."""
        wanted, deadline = self._parts.ledger.inventory.last_id(), time.monotonic() + _WAIT_SECONDS
        while not (now := self._catalog) or now.last()[0] < wanted:
            if time.monotonic() > deadline:
                raise BehindError("the catalog is being built; try again later")
            time.sleep(0.05)
            wanted = min(wanted, self._parts.ledger.inventory.last_id())
        return now

    def close(self) -> None:
        with self._lock:
            old, self._catalog = self._catalog, None
        if old:
            old.close()

    def _opened(self) -> Catalog:
        if not (self._catalog and self._path.exists() and self._path.stat().st_ino == self._inode):
            self.close()
            self._catalog = Catalog(self._path)
            self._inode = self._path.stat().st_ino
        return self._catalog

    def _index(self, into: Catalog) -> bool:
        inventory = self._parts.ledger.inventory
        while (last := into.last())[0]:
            row = inventory.next_after(last[0] - 1, 1)
            if row and row[0].id == last[0] and row[0].source_sha256.startswith(last[1]):
                break
            into.drop_last()  # The ledger has forgotten it, or is an older one.
        if not (rows := inventory.next_after(last[0], _AT_ONCE)):
            return False
        with closing(self._parts.archive.originals()) as originals:
            found = self._read([self._file_of(row, originals) for row in rows])
        pairs = zip(rows, found, strict=True)
        read = list(takewhile(lambda each: each[1] or not self._is_moving(each[0]), pairs))
        into.add(read)
        return bool(read)

    def _is_moving(self, row: Stored) -> bool:
        """Then the next step finds its file."""
        archive, now = (
            self._parts.archive,
            self._parts.ledger.objects.with_checksum(row.source_sha256),
        )
        is_unspooled = row.state == "waiting" and not (archive.spool / row.source_sha256).exists()
        return now != row or (is_unspooled and bool(archive.arrivals()))

    def _file_of(self, row: Stored, originals: Originals) -> Path | None:
        archive = self._parts.archive
        if row.state == "waiting":
            with self._parts.ledger.lock:  # Under it, intake moves a new file to the spool.
                return archive.spool / row.source_sha256
        if row.current[0] and (file := archive.file(row.current[0])).is_file():
            return file
        with suppress(GoneError):
            return originals.fetch(row.kept) if row.kept else None
        return None

    def _read(self, files: Sequence[Path | None]) -> list[Attributes | None]:
        scratch, timeout = self._parts.archive.scratch, 2 * jobs.DEFAULT_TIMEOUT
        with suppress(WorkerLostError):
            return self._parts.workers.call(attributes_of, files, scratch, timeout=timeout)
        return [None] if len(files) == 1 else [self._read([each])[0] for each in files]


def attributes_of(files: Sequence[Path | None], scratch: Path) -> list[Attributes | None]:
    return [_attributes(file, scratch) if file else None for file in files]


def _attributes(path: Path, scratch: Path) -> Attributes | None:
    found = dict.fromkeys((*PATIENT, *STUDY, *SERIES, *IMAGE), "")
    try:
        with path.open("rb") as file, open_source(file, scratch) as source:
            for keyword in found:
                with suppress(ImageError), parsing():
                    found[keyword] = "\\".join(values_of(source.header.get(keyword)))
    except (FileNotFoundError, ImageError):
        return None
    return found


def values_of(value: object) -> list[str]:
    values = value if isinstance(value, MultiValue) else [value]
    texts = (str(e).strip(" \0") for e in values if e is not None)
    return [each.encode(errors="replace").decode() for each in texts if each]
