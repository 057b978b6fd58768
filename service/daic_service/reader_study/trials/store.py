"""A trial's database. Its folder holds pixels and numbers, and nothing from any header."""

from pathlib import Path

from daic.runtime.database import Schema
from daic.runtime.formats import Format
from daic_service.reader_study.database import Database

_TABLES = """
CREATE TABLE study (design TEXT NOT NULL, about TEXT NOT NULL);
CREATE TABLE cases (
    id INTEGER PRIMARY KEY, patient INTEGER NOT NULL, rows INTEGER NOT NULL,
    columns INTEGER NOT NULL, center REAL NOT NULL, width REAL NOT NULL, inverted INTEGER NOT NULL
);
-- In pixels, from the centre of the top left one.
CREATE TABLE lesions (
    subject INTEGER NOT NULL, x REAL NOT NULL, y REAL NOT NULL, radius REAL NOT NULL
);
-- The original has no level.
CREATE TABLE versions (file TEXT PRIMARY KEY, subject INTEGER NOT NULL, level REAL, ratio REAL);
CREATE TABLE readers (
    name TEXT PRIMARY KEY, token TEXT NOT NULL UNIQUE, position INTEGER NOT NULL DEFAULT 0,
    consented_at REAL, sitting_since REAL NOT NULL DEFAULT 0, last_seen REAL NOT NULL DEFAULT 0,
    resting INTEGER NOT NULL DEFAULT 0
);
-- An answer is JSON, and counts once the reader has moved on from it.
CREATE TABLE steps (
    reader TEXT NOT NULL, position INTEGER NOT NULL, kind TEXT NOT NULL, subject INTEGER,
    first TEXT, second TEXT, answer TEXT, answered_at REAL, PRIMARY KEY (reader, position)
)"""
SCHEMA = Schema(Format("trial"), b"DTRL", _TABLES)
DATABASE = "trial.sqlite"
_STORE = Database(DATABASE, SCHEMA, counted="trial")
transaction, load_design, readers = _STORE.transaction, _STORE.load_design, _STORE.readers


def is_trial(folder: Path) -> bool:
    return (folder / DATABASE).is_file()


def patients(folder: Path) -> dict[int, int]:
    """Each case's patient, without the cases for practice."""
    with transaction(folder) as db:
        return dict(db.execute("SELECT id, patient FROM cases WHERE id > 0").fetchall())
