"""A study's folder: its images, and the database of who sees what and what they answered."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from daic.errors import UsageError
from daic.runtime.database import Schema, connect
from daic.runtime.formats import Format
from daic_service.study.design import Design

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


@contextmanager
def transaction(folder: Path) -> Iterator[sqlite3.Connection]:
    """What the block changes is on disk when it ends."""
    with closing(connect(folder / DATABASE, SCHEMA, "synchronous = FULL")) as db, db:
        db.row_factory = sqlite3.Row
        db.execute("BEGIN IMMEDIATE")
        yield db


def load_design(folder: Path) -> Design:
    if not (folder / DATABASE).is_file():
        raise UsageError(f"{folder} holds no study; make one with `daic study create`")
    with transaction(folder) as db:
        return Design.model_validate_json(db.execute("SELECT design FROM study").fetchone()[0])


def readers(folder: Path) -> list[sqlite3.Row]:
    """Each with its `name`, `token`, and how many images are `done` of the `total`."""
    with transaction(folder) as db:
        return db.execute(
            "SELECT name, token, count(*) AS total, sum(steps.position < readers.position) AS done "
            "FROM readers JOIN steps ON reader = name WHERE kind = 'rated' "
            "GROUP BY name ORDER BY readers.rowid"
        ).fetchall()
