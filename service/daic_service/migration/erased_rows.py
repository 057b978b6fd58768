"""Removes the rows and the record files of erased studies from a migration's state."""

import sqlite3
from pathlib import Path

from daic_service.migration.record_files import folder_name
from daic_service.originals.erasing import remove_files
from daic_service.originals.erasures import Erasures

_TABLES = ("objects", "steps", "outside", "strays", "indexed")


def forget_erased(db: sqlite3.Connection, root: Path) -> bool:
    """Call it inside a transaction. An older database, or a kill, may have left such rows."""
    if not (erasures := Erasures(root)).exist():
        return False
    gone = []
    for (study,) in db.execute("SELECT uid FROM studies").fetchall():
        if erasures.refuses(study):
            name = folder_name(study)
            remove_files(root, [f"records/{name[:2]}/{name}.json"], [root / "records"])
            (root / "flags" / f"{name}.json").unlink(missing_ok=True)
            gone.append(study)
        elif at := erasures.allowed_at(study):
            query = "SELECT 1 FROM objects WHERE study = ? AND at < ?"
            gone += [study] if db.execute(query, (study, at)).fetchone() else []
    for study in gone:
        db.execute("DELETE FROM studies WHERE uid = ?", [study])
        for table in _TABLES:
            db.execute(f"DELETE FROM {table} WHERE study = ?", [study])
    return bool(gone)


def compact(db: sqlite3.Connection) -> bool:
    """SQLite leaves deleted rows in its files until this. False if a reader is in the way."""
    db.execute("VACUUM")
    return not db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
