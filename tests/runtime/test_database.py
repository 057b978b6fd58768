import sqlite3
from dataclasses import replace

import pytest

from daic.errors import UsageError
from daic.runtime.database import Schema, connect

SCHEMA = Schema("journal", b"TEST", 1, "CREATE TABLE files (name)")


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (replace(SCHEMA, version=2), "journal format 2, and this daic reads format 1"),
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
