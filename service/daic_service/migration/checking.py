"""`daic check` for a migration: its database, record files, originals, packs and PACS."""

import json
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from daic.errors import UsageError
from daic.packs.places import Place
from daic.runtime.isolation import Workers
from daic_service.files.envelope import Decoder
from daic_service.files.findings import Fault, Finding
from daic_service.files.integrity import Reader, has_checksum
from daic_service.migration import arguments
from daic_service.migration.mending import mend_database, mend_originals
from daic_service.migration.record_files import folder_name, read_record
from daic_service.migration.records import Record
from daic_service.migration.schema import SCHEMA
from daic_service.migration.state import FILE
from daic_service.net.addresses import Tls
from daic_service.originals.erasures import Erasures
from daic_service.pacs.holdings import Holdings

#: Long enough for a running migration to finish with a file that it is writing.
_SECOND_LOOK_SECONDS = 1
_SETTINGS = "records/settings.json"
_Tables = dict[str, list[dict[str, Any]]]


def check_migration(
    root: Path,
    reader: Reader,
    *,
    remote: bool,
    mend: bool,
    credentials: Path | None,
    tls: Tls,
    packs: Place | None = None,
) -> list[Finding]:
    """Without `mend` it takes no lock, so only what two surveys both find counts."""
    root = root.absolute()
    with ExitStack() as stack:
        pacs = None
        if remote:
            with closing(_Survey(root, Reader())) as survey:
                settings = survey.settings()
            if "to" not in settings:
                raise UsageError(f"{root} no longer names its PACS; run `daic migrate` with it")
            in_place = settings["to"] == arguments.IN_PLACE
            name, role = (
                (settings["source"], "SOURCE") if in_place else (settings["to"], "DESTINATION")
            )
            end = arguments.end(name, role, "DAIC", credentials, tls, dimse_tls=bool(tls.ca))
            decoder = Decoder(stack.enter_context(Workers()), root / "partial")
            pacs = stack.enter_context(closing(Holdings(name, end.pacs(decoder))))
        found = _survey(root, reader, pacs)
        if found:
            time.sleep(_SECOND_LOOK_SECONDS)
            if pacs:
                pacs.forget()
            again = set(_survey(root, reader, pacs, {each.study_uid for each in found}))
            found = [each for each in found if each in again or each.code is Fault.REMOTE_UNKNOWN]
        if any(each.code is Fault.LEDGER_OLDER for each in found):
            others = (each for each in found if each.code is not Fault.LEDGER_OLDER)
            found = [Finding(Fault.LEDGER_OLDER, FILE), *others]
        if mend and any(not each.code.is_remote for each in found):
            state, found = mend_database(root, found)
            with closing(state):
                found = mend_originals(state, found, pacs, packs)
        return found


def _survey(
    root: Path, reader: Reader, pacs: Holdings | None, only: set[str | None] | None = None
) -> list[Finding]:
    with closing(_Survey(root, reader, pacs, only)) as survey:
        return list(dict.fromkeys(survey.everything()))


class _Survey:
    """It changes nothing. Of a study's rows and its record file, the newer counts."""

    def __init__(
        self,
        root: Path,
        reader: Reader,
        pacs: Holdings | None = None,
        only: set[str | None] | None = None,
    ) -> None:
        """With `only`, the originals of other studies are not looked at."""
        self._root, self._reader, self._pacs, self._only = root, reader, pacs, only
        # The names are on disk, so that memory does not grow with the migration.
        self._seen = sqlite3.connect("")
        self._seen.execute("CREATE TABLE names (name BLOB PRIMARY KEY) WITHOUT ROWID")
        self._db, self._tables, self._fault = sqlite3.connect(":memory:"), set[str](), None
        if not ((root / FILE).is_file() and (root / FILE).stat().st_size):
            self._fault = Fault.LEDGER_MISSING
            return
        self._db.close()
        self._db = sqlite3.connect(root / FILE, timeout=30)
        self._db.row_factory = sqlite3.Row
        try:
            self._db.execute("PRAGMA query_only = 1")
            if self._db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                self._fault = Fault.LEDGER_DAMAGED
            elif version := self._db.execute("PRAGMA user_version").fetchone()[0]:
                SCHEMA.format.steps_from(version, root / FILE, UsageError)
                self._tables = {e[0] for e in self._db.execute("SELECT name FROM sqlite_master")}
        except sqlite3.OperationalError:
            raise
        except sqlite3.DatabaseError:
            self._fault = Fault.LEDGER_DAMAGED

    def close(self) -> None:
        self._db.close()
        self._seen.close()

    def settings(self) -> dict[str, str]:
        if saved := read_record(self._root / "records" / "settings.json"):
            return dict(saved["settings"])
        return {each["key"]: each["value"] for each in self._rows("settings", "?", 1)}

    def everything(self) -> Iterator[Finding]:
        if self._fault:
            yield Finding(self._fault, FILE)
        has_files = "indexed" in self._tables  # Format 1 had no record files.
        if has_files and self.settings() and not read_record(self._root / _SETTINGS):
            yield Finding(Fault.RECORD_DAMAGED, _SETTINGS)
        last, erased = "", Erasures(self._root)
        while page := self._rows("studies", "uid > ? ORDER BY uid LIMIT 200", last):
            for uid in (each["uid"] for each in page):
                name = f"records/{folder_name(uid)[:2]}/{folder_name(uid)}.json"
                self._note(name)
                if erased.refuses(uid):  # The next run drops its rows.
                    yield Finding(Fault.LEDGER_OLDER, FILE, uid)
                    continue
                tables = {
                    e: self._rows(e, "study = ?", uid) for e in ("objects", "steps", "strays")
                }
                rows = self._rows("studies", "uid = ?", uid)
                ours = rows[0].get("revision", 0) if rows else -1
                saved = read_record(self._root / name)
                theirs = saved["studies"][0]["revision"] if saved else -1
                if saved and theirs > ours:
                    yield Finding(Fault.LEDGER_OLDER, FILE, uid)
                elif theirs < ours and has_files:
                    yield Finding(Fault.RECORD_DAMAGED, name, uid)
                yield from self._study(uid, saved if saved and theirs >= ours else tables)
            last = page[-1]["uid"]
        for name in self._unnamed("records"):
            if name == _SETTINGS:
                continue
            if not (name.endswith(".json") and name.count("/") == 2):
                yield Finding(Fault.UNKNOWN_FILE, name)
            elif saved := read_record(self._root / name):
                uid = saved["studies"][0]["uid"]
                yield from [] if self._fault else [Finding(Fault.LEDGER_OLDER, FILE, uid)]
                yield from self._study(uid, saved)
            else:
                yield Finding(Fault.RECORD_DAMAGED, name)
        for name in self._unnamed("originals"):
            yield Finding(
                Fault.UNKNOWN_ORIGINAL if name.endswith(".dcm") else Fault.UNKNOWN_FILE, name
            )

    def _study(self, study: str, tables: _Tables) -> Iterator[Finding]:
        records = [Record(**each) for each in tables["objects"]]
        coming = [Record(**json.loads(each["record"])) for each in tables["steps"]]
        for name in (
            *(e.original for e in records + coming),
            *(e["path"] for e in tables["strays"]),
        ):
            self._note(name or "")
        if self._only is not None and study not in self._only:
            return
        for record in records + coming:
            if fault := self._fault_of(record):
                yield Finding(fault, record.pack or str(record.original), study, record.uid)
        changing = {each.series for each in coming}
        for record in records if self._pacs else ():
            if self._pacs and record.decision and record.series not in changing:
                yield from filter(None, [self._pacs.fault(study, record.result_uid, record.uid)])

    def _fault_of(self, record: Record) -> Fault | None:
        if not (kept := record.kept):
            return None
        if kept.pack:
            return self._reader.pack_fault(kept.pack, kept.sha256)
        if not (file := self._root / kept.path).is_file():
            return Fault.ORIGINAL_MISSING
        is_damaged = self._reader.takes(kept.path) and not has_checksum(file, kept.sha256)
        return Fault.ORIGINAL_DAMAGED if is_damaged else None

    def _rows(self, table: str, test: str, value: object) -> list[dict[str, Any]]:
        if table not in self._tables:
            return []
        return list(map(dict, self._db.execute(f"SELECT * FROM {table} WHERE {test}", [value])))

    def _note(self, name: str) -> None:
        self._seen.execute("INSERT OR IGNORE INTO names VALUES (?)", [os.fsencode(name)])

    def _unnamed(self, folder: str) -> Iterator[str]:
        query = "SELECT 1 FROM names WHERE name = ?"
        for parent, _, files in os.walk(self._root / folder):
            below = Path(parent).relative_to(self._root)
            for name in (f"{below}/{each}" for each in sorted(files)):
                if not self._seen.execute(query, [os.fsencode(name)]).fetchone():
                    yield name
