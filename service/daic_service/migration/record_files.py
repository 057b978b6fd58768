"""The files under records/, which are the truth about a migration. Its database is their index."""

import json
import sqlite3
from hashlib import sha256
from pathlib import Path
from typing import Any

from daic.errors import UsageError
from daic.runtime.files import make_folder, new_file, publish
from daic.runtime.formats import DocumentFormat, upgraded

FORMAT = DocumentFormat("migration record")
#: Each table that has rows of a study, and the column that names the study.
_TABLES = {"studies": "uid", "objects": "study", "steps": "study", "outside": "study"}
_TABLES |= {"strays": "study"}


def folder_name(study: str) -> str:
    return sha256(study.encode(errors="replace")).hexdigest()[:32]


def put(db: sqlite3.Connection, table: str, row: dict[str, Any]) -> None:
    columns, marks = ", ".join(f'"{each}"' for each in row), ", ".join("?" * len(row))
    db.execute(f"REPLACE INTO {table} ({columns}) VALUES ({marks})", [*row.values()])


class RecordFiles:
    """Call each method inside a transaction."""

    def __init__(self, folder: Path, scratch: Path, db: sqlite3.Connection) -> None:
        self._folder, self._scratch, self._db = folder, scratch, db
        self._settings = folder / "settings.json"

    def save(self, study: str) -> None:
        name = folder_name(study)
        path = self._folder / name[:2] / f"{name}.json"
        tables = {
            table: list(
                map(dict, self._db.execute(f"SELECT * FROM {table} WHERE {key} = ?", [study]))
            )
            for table, key in _TABLES.items()
        }
        self._write(path, tables)
        self._note(path, study)

    def save_settings(self) -> None:
        self._write(self._settings, {"settings": dict(self._db.execute("SELECT * FROM settings"))})

    def reconcile(self) -> int:
        """Brings files and database in line. Gives the number of studies where it was behind."""
        if saved := read_record(self._settings):
            self._db.executemany("REPLACE INTO settings VALUES (?, ?)", saved["settings"].items())
        behind = 0
        self._db.execute("CREATE TEMP TABLE sound (study TEXT PRIMARY KEY)")
        for path in self._folder.glob("*/*.json"):
            query = "SELECT study FROM indexed WHERE name = ? AND stamp = ?"
            if known := self._db.execute(query, (path.stem, _stamp(path))).fetchone():
                self._db.execute("INSERT INTO sound VALUES (?)", known)
            elif tables := read_record(path):
                behind += self._index(path, tables)
        for (study,) in self._db.execute(
            "SELECT uid FROM studies WHERE uid NOT IN sound"
        ).fetchall():
            self.save(study)
        self._db.execute("DROP TABLE sound")
        if not saved and self._db.execute("SELECT 1 FROM settings").fetchone():
            self.save_settings()
        return behind

    def _index(self, path: Path, tables: dict[str, Any]) -> bool:
        study, revision = (tables["studies"][0][key] for key in ("uid", "revision"))
        row = self._db.execute("SELECT revision FROM studies WHERE uid = ?", [study]).fetchone()
        if row and row[0] > revision:
            return False
        if behind := not row or row[0] < revision:
            for table, key in _TABLES.items():
                self._db.execute(f"DELETE FROM {table} WHERE {key} = ?", [study])
                for each in tables[table]:
                    put(self._db, table, each)
        self._note(path, study)
        self._db.execute("INSERT OR IGNORE INTO sound VALUES (?)", [study])
        return behind

    def _note(self, path: Path, study: str) -> None:
        put(self._db, "indexed", {"name": path.stem, "study": study, "stamp": _stamp(path)})

    def _write(self, path: Path, content: dict[str, Any]) -> None:
        make_folder(path.parent)
        with new_file(self._scratch) as file:
            document = {"version": FORMAT.version, "sha256": _digest(content), "content": content}
            file.write(json.dumps(document).encode())
        publish(Path(file.name), path)


def read_record(path: Path) -> dict[str, Any] | None:
    """None for one that is missing or damaged, which the database then writes again."""
    try:
        document = dict(json.loads(path.read_bytes()))
    except (FileNotFoundError, TypeError, ValueError):
        return None
    if document.get("sha256") != _digest(document.get("content")):
        return None
    return dict(upgraded(document, FORMAT, path, UsageError)["content"])


def _digest(content: object) -> str:
    return sha256(json.dumps(content).encode()).hexdigest()


def _stamp(path: Path) -> str:
    status = path.stat()
    return f"{status.st_ino} {status.st_mtime_ns} {status.st_size}"
