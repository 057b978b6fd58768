import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import pytest

from daic.errors import UsageError
from daic.runtime.database import Schema, connect
from daic.runtime.formats import Format, upgraded

SCHEMA = Schema(Format("journal"), b"TEST", "CREATE TABLE files (name)")
# A trigger's body and a comment both hold semicolons.
STEP = """ALTER TABLE files ADD size; -- one; two
CREATE TRIGGER sized AFTER INSERT ON files BEGIN UPDATE files SET size = 7; END;
UPDATE files SET size = length(name)"""


def with_steps(*steps):
    return replace(SCHEMA, format=Format("journal", steps))


def stored(path):
    with closing(connect(path, SCHEMA, "journal_mode = WAL")) as db, db:
        db.execute("INSERT INTO files VALUES ('first')")
    return path


def content(path, schema):
    with closing(connect(path, schema)) as db:
        return db.execute("SELECT * FROM files").fetchall()


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (with_steps(STEP), "journal format 2, and this daic reads format 1"),
        (replace(SCHEMA, mark=b"ELSE"), "is not a daic journal"),
    ],
)
def test_a_later_format_or_another_kind_is_refused_and_left_alone(tmp_path, written, message):
    path = tmp_path / "db"
    connect(path, written).close()
    before = path.read_bytes()
    with pytest.raises(UsageError, match=message):
        connect(path, SCHEMA)
    assert path.read_bytes() == before


def test_a_damaged_file_is_named_and_left_alone(tmp_path):
    path = tmp_path / "db"
    path.write_bytes(b"overwritten" * 100)
    with pytest.raises(UsageError, match="is damaged; restore a backup"):
        connect(path, SCHEMA)
    assert path.read_bytes() == b"overwritten" * 100


def test_too_old_an_sqlite_is_named_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.7.17")
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 7, 17))
    with pytest.raises(UsageError, match=r"SQLite 3\.7\.17; use one with 3\.26 or later"):
        connect(tmp_path / "db", SCHEMA)
    assert not any(tmp_path.iterdir())


def test_an_old_file_is_upgraded_once_and_a_copy_of_it_is_left(tmp_path):
    path = stored(tmp_path / "db")
    for _ in range(2):
        assert content(path, with_steps(STEP)) == [("first", 5)]
    assert content(tmp_path / "db.format-1", SCHEMA) == [("first",)]
    later = with_steps(STEP, "ALTER TABLE files ADD kind DEFAULT 'image'")
    assert content(path, later) == [("first", 5, "image")]


def test_a_step_that_fails_takes_back_those_before_it(tmp_path):
    path = stored(tmp_path / "db")
    with pytest.raises(sqlite3.OperationalError):
        connect(path, with_steps(STEP, "DROP TABLE missing"))
    assert content(path, SCHEMA) == [("first",)]


KILLED = """
import os, pathlib, sqlite3, sys
from daic.runtime.database import Schema, connect
from daic.runtime.formats import Format

def dying(*arguments, real=sqlite3.connect, **options):
    db = real(*arguments, **options)
    db.set_trace_callback(lambda sql: sys.argv[3] in sql and os.kill(os.getpid(), 9))
    return db

sqlite3.connect = dying
connect(pathlib.Path(sys.argv[1]), Schema(Format("journal", (sys.argv[2],)), b"TEST", ""))
"""


@pytest.mark.parametrize("moment", ["BEGIN", "length(name)", "user_version = 2", "COMMIT"])
def test_an_upgrade_survives_a_kill(tmp_path, moment):
    path = stored(tmp_path / "db")
    assert subprocess.run([sys.executable, "-c", KILLED, path, STEP, moment]).returncode == -9
    assert content(path, SCHEMA) == [("first",)]
    assert content(path, with_steps(STEP)) == [("first", 5)]


def test_a_document_takes_only_the_steps_that_it_lacks(tmp_path):
    form = Format("policy", (lambda old: {"b": old["a"]}, lambda old: {"c": old["b"] + 1}))
    for document in ({"a": 1}, {"version": 2, "b": 1}, {"version": 3, "c": 2}):
        assert upgraded(document, form, tmp_path, UsageError) == {"version": 3, "c": 2}
    with pytest.raises(UsageError, match="policy format 4"):
        upgraded({"version": 4}, form, tmp_path, UsageError)
