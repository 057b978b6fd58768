"""The tables of a migration's database. docs/formats.md describes the format."""

import json

from daic.runtime.database import Schema
from daic.runtime.formats import Format

_TABLES = """
CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT) WITHOUT ROWID;
CREATE TABLE studies (
    uid TEXT PRIMARY KEY, day TEXT, modalities TEXT NOT NULL, refers_to TEXT NOT NULL,
    count INTEGER, stamp TEXT, policy TEXT, review_on TEXT, seen TEXT
) WITHOUT ROWID;
CREATE TABLE objects (
    study TEXT, uid TEXT, series TEXT NOT NULL, result_series TEXT NOT NULL,
    result_uid TEXT NOT NULL, digest TEXT, decision TEXT, at REAL NOT NULL,
    original TEXT, original_sha256 TEXT, original_bytes INTEGER NOT NULL, pack TEXT,
    PRIMARY KEY (study, uid)
) WITHOUT ROWID;
CREATE TABLE steps (
    study TEXT, uid TEXT, record TEXT NOT NULL, file TEXT, replaces TEXT NOT NULL,
    removing INTEGER NOT NULL, PRIMARY KEY (study, uid)
) WITHOUT ROWID
"""
_VERSION_2 = """
ALTER TABLE studies ADD COLUMN size INTEGER;
-- It counts the study's changes, and so tells which of its rows and its record file is the newer.
ALTER TABLE studies ADD COLUMN revision INTEGER NOT NULL DEFAULT 0;
ALTER TABLE objects ADD COLUMN pixels TEXT;
ALTER TABLE objects ADD COLUMN sender TEXT;
ALTER TABLE objects ADD COLUMN resent INTEGER NOT NULL DEFAULT 0;
CREATE INDEX by_uid ON objects (uid);

-- What each study's objects refer to outside it.
CREATE TABLE outside (study TEXT, uid TEXT, PRIMARY KEY (study, uid)) WITHOUT ROWID;
CREATE INDEX outside_by_uid ON outside (uid);
-- Originals that a change under way may leave behind. Whichever no record names is purged.
CREATE TABLE strays (study TEXT, path TEXT, PRIMARY KEY (study, path)) WITHOUT ROWID;
-- How each record file looked when it was last written or read.
CREATE TABLE indexed (name TEXT PRIMARY KEY, study TEXT NOT NULL, stamp TEXT) WITHOUT ROWID;

-- Format 1 did not note the size of the PACS. It did hold at once all that one run took from it,
-- and a run is a chain of records less than a minute apart.
CREATE TEMP TABLE minutes AS SELECT CAST(at / 30 AS INTEGER) AS slot, total(bytes) AS bytes FROM (
    SELECT at, bytes_in_of(decision) AS bytes FROM objects
    WHERE (study, uid) NOT IN (SELECT study, uid FROM steps)
    UNION ALL SELECT time_of(record), bytes_in_of(decision_of(record)) FROM steps
) GROUP BY 1;
INSERT INTO settings SELECT 'largest_uncompressed', CAST(max(bytes) AS INTEGER) FROM (
    SELECT total(bytes) AS bytes
    FROM (SELECT bytes, slot - row_number() OVER (ORDER BY slot) AS run FROM minutes) GROUP BY run
) GROUP BY NULL;
DROP TABLE minutes
"""
SCHEMA = Schema(
    Format("migration", (_VERSION_2,)),
    b"DMIG",
    _TABLES,
    {
        "bytes_in_of": lambda decision: json.loads(decision or "{}").get("bytes_in", 0),
        "decision_of": lambda record: json.loads(record)["decision"],
        "time_of": lambda record: json.loads(record)["at"],
    },
)
