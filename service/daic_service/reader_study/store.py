"""A study's folder: its images, and the database of who sees what and what they answered."""

from daic.runtime.database import Schema
from daic.runtime.formats import Format
from daic_service.reader_study.database import Database

_TABLES = """
CREATE TABLE study (design TEXT NOT NULL, modality TEXT, body_part TEXT, plane TEXT);
CREATE TABLE images (
    file TEXT PRIMARY KEY, reference TEXT NOT NULL, slice TEXT NOT NULL, patient TEXT NOT NULL,
    window TEXT NOT NULL, codec TEXT NOT NULL, level REAL, ratio REAL, inverted INTEGER NOT NULL
);
CREATE TABLE readers (
    name TEXT PRIMARY KEY, token TEXT NOT NULL UNIQUE, position INTEGER NOT NULL DEFAULT 0,
    sitting_since REAL NOT NULL DEFAULT 0, last_seen REAL NOT NULL DEFAULT 0,
    resting INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE steps (
    reader TEXT NOT NULL REFERENCES readers, position INTEGER NOT NULL,
    kind TEXT NOT NULL CHECK (kind IN ('instructions', 'warm_up', 'notice', 'rated', 'end')),
    image TEXT REFERENCES images, showing INTEGER,
    PRIMARY KEY (reader, position)
);
-- A score of NULL is "not in this slice".
CREATE TABLE answers (
    reader TEXT NOT NULL, position INTEGER NOT NULL, criterion INTEGER NOT NULL,
    score INTEGER CHECK (score BETWEEN 1 AND 5), answered_at REAL NOT NULL,
    PRIMARY KEY (reader, position, criterion)
)"""
SCHEMA = Schema(Format("study"), b"DSTY", _TABLES)
DATABASE = "study.sqlite"
_STORE = Database(DATABASE, SCHEMA, counted="rated")
transaction, load_design, readers = _STORE.transaction, _STORE.load_design, _STORE.readers
