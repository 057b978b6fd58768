"""Fills a ledger with copies of the study that it holds, under other UIDs and checksums."""

import sqlite3
from contextlib import closing

#: The UIDs of the study that is copied start with this. A copy has its own number in its place.
ROOT = "1.2.826.0.1.3680043.1000000"
_DIGESTS = ("source_sha256", "result_sha256", "original_sha256", "sha256", "accession", "patient")


def multiply(path, size, total):
    """Copies the first `size` objects and their deliveries until there are `total` objects."""
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("PRAGMA synchronous = OFF")
        db.execute("PRAGMA cache_size = -500000")
        db.execute("PRAGMA journal_mode = MEMORY")
        (last,) = db.execute("SELECT max(id) FROM objects").fetchone()
        copies = [_copying(db, "instances", "id", size), _copying(db, "deliveries", "object", size)]
        for offset in range(last, total, size):
            root = f"{ROOT[:-7]}{2_000_000 + offset}"
            for sql in copies:
                db.execute(sql, {"offset": offset, "root": root, "mark": f"{offset:07x}"})
        db.execute("DELETE FROM changed")


def _copying(db, table, key, size):
    def value(name, kind):
        if name in (key, "id"):
            return f"{key} + :offset" if name == key else "NULL"
        if name in _DIGESTS:
            return f":mark || substr({name}, 8)"
        if name == "result_uid":
            return f"'2.25.' || :offset || substr({name}, 12)"
        has_uids = kind == "TEXT" and name.endswith(("uid", "path", "decision"))
        return f"replace({name}, '{ROOT}', :root)" if has_uids else name

    columns = db.execute("SELECT name, type FROM pragma_table_info(?)", [table])
    values = ", ".join(value(*each) for each in columns)
    return f"INSERT INTO {table} SELECT {values} FROM {table} WHERE {key} <= {size}"
