"""The attributes that queries match. It has patients' names, so it is apart from the ledger.

It is only an index: it is built from the files, and the ledger says what is offered.
"""

import json
import sqlite3
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from daic.errors import UsageError
from daic.runtime.database import Schema, connect
from daic.runtime.formats import Format
from daic_service.node.ledger.records import Stored

#: Values by keyword, as text. Several are joined by backslashes.
Attributes = dict[str, str]

PATIENT = ("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate", "PatientSex")
STUDY = (
    *("StudyDate", "StudyTime", "AccessionNumber", "StudyID", "StudyDescription"),
    *("ReferringPhysicianName", "InstitutionName", "PatientAge"),
)
SERIES = (
    *("Modality", "SeriesNumber", "SeriesDescription", "SeriesDate", "SeriesTime"),
    *("BodyPartExamined", "ProtocolName", "Laterality", "StationName", "Manufacturer"),
)
IMAGE = ("InstanceNumber", "Rows", "Columns", "NumberOfFrames")
#: The keys that have an index, and their columns.
INDEXED = {"StudyInstanceUID": "uid", "PatientID": "patient", "AccessionNumber": "accession"}

_SCHEMA = Schema(
    Format("catalog", ()),
    b"DCAT",
    """
CREATE TABLE studies (uid TEXT PRIMARY KEY, patient TEXT, accession TEXT, attributes TEXT);
CREATE INDEX by_patient ON studies (patient);
CREATE INDEX by_accession ON studies (accession);
CREATE TABLE series (study TEXT, uid TEXT, attributes TEXT, PRIMARY KEY (study, uid));
-- `id` is the ledger's. `mark` is the start of that row's checksum, as an ID can be used again.
CREATE TABLE instances (id INTEGER PRIMARY KEY, mark TEXT, attributes TEXT)""",
)
_PAGE, _MARK = 500, 16


class Catalog:
    """Threads share one."""

    def __init__(self, path: Path) -> None:
        path.touch(0o600)
        # With no write-ahead log and with secure_delete, what is erased leaves no trace.
        self._db = connect(path, _SCHEMA, "secure_delete = ON")
        self._lock = threading.RLock()

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def last(self) -> tuple[int, str]:
        """The ID of the newest row that it has read, and the start of that row's checksum."""
        found = self._all("SELECT id, mark FROM instances ORDER BY id DESC LIMIT 1")
        return found[0] if found else (0, "")

    def drop_last(self) -> None:
        with self._lock, self._db:
            self._db.execute("DELETE FROM instances WHERE id = (SELECT max(id) FROM instances)")

    def add(self, read: Iterable[tuple[Stored, Attributes | None]]) -> None:
        """A study and a series have the attributes of their first instance."""
        with self._lock, self._db:
            for row, found in read:
                own = json.dumps([(found or {}).get(key, "") for key in IMAGE])
                mark = row.source_sha256[:_MARK]
                self._db.execute("REPLACE INTO instances VALUES (?, ?, ?)", (row.id, mark, own))
                if found and row.study_uid:
                    self._describe("INSERT OR IGNORE", row, found)

    def correct(self, row: Stored, found: Attributes | None) -> None:
        """Its study and its series take its attributes."""
        if found:
            with self._lock, self._db:
                self._describe("REPLACE", row, found)

    def _describe(self, verb: str, row: Stored, found: Attributes) -> None:
        keys = row.study_uid, found["PatientID"], found["AccessionNumber"]
        study = (*keys, _chosen(found, PATIENT + STUDY))
        self._db.execute(f"{verb} INTO studies VALUES (?, ?, ?, ?)", study)
        series = row.study_uid, row.series_uid, _chosen(found, SERIES)
        self._db.execute(f"{verb} INTO series VALUES (?, ?, ?)", series)

    def forget(self, studies: Iterable[str], rows: Iterable[Stored]) -> None:
        with self._lock, self._db:
            for study in studies:
                self._db.execute("DELETE FROM studies WHERE uid = ?", [study])
                self._db.execute("DELETE FROM series WHERE study = ?", [study])
            self._db.executemany("DELETE FROM instances WHERE id = ?", ([e.id] for e in rows))

    def studies(self, literal: Mapping[str, Sequence[str]]) -> Iterator[Attributes]:
        """At least those that have these values. The first key of `INDEXED` narrows the search."""
        query = "SELECT rowid, uid, attributes FROM studies WHERE {} rowid > ? ORDER BY rowid"
        searches: list[tuple[str, ...]] = [("",)]
        if key := next((each for each in INDEXED if each in literal), None):
            searches = [(f"{INDEXED[key]} = ? AND", each) for each in dict.fromkeys(literal[key])]
        for test, *value in searches:
            after = 0
            while page := self._all(f"{query.format(test)} LIMIT {_PAGE}", *value, after):
                after = page[-1][0]
                yield from (json.loads(found) | {"StudyInstanceUID": uid} for _, uid, found in page)

    def series(self, study: str) -> dict[str, Attributes]:
        found = self._all("SELECT uid, attributes FROM series WHERE study = ?", study)
        return {uid: json.loads(attributes) for uid, attributes in found}

    def instance(self, row: Stored) -> Attributes:
        found = self._all("SELECT attributes FROM instances WHERE id = ?", row.id)
        return dict(zip(IMAGE, json.loads(found[0][0]), strict=True)) if found else {}

    def _all(self, query: str, *values: object) -> list[Any]:
        with self._lock:
            return self._db.execute(query, values).fetchall()


def is_sound(path: Path) -> bool:
    """Reads all of it. One that does not exist is built when it is needed."""
    if not path.exists():
        return True
    with suppress(UsageError, sqlite3.DatabaseError), closing(connect(path, _SCHEMA)) as db:
        return bool(db.execute("PRAGMA quick_check(1)").fetchone()[0] == "ok")
    return False


def forget(path: Path, studies: Collection[str], rows: Iterable[Stored]) -> None:
    """A catalog too damaged for that is removed as a whole."""
    if studies and path.exists():
        try:
            with closing(Catalog(path)) as catalog:
                catalog.forget(studies, rows)
        except sqlite3.OperationalError:
            raise
        except (UsageError, sqlite3.DatabaseError):
            remove(path)


def remove(path: Path) -> None:
    for file in (Path(f"{path}-journal"), path):
        file.unlink(missing_ok=True)


def _chosen(found: Attributes, keywords: Sequence[str]) -> str:
    return json.dumps({key: found[key] for key in keywords}, ensure_ascii=False)
