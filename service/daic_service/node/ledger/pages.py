"""The ledger in pages, each of which has a record file, and the list of those that have changed.

A page has the objects with `PAGE_SIZE` consecutive IDs, their deliveries, and the references that
came with them. So the cost of writing one does not grow with a series or with the archive.
"""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from daic_service.node.ledger import decisions
from daic_service.node.ledger.connection import Connection
from daic_service.node.ledger.schema import NODE_PAGE, PAGE_SIZE, RECOUNT, RECOUNT_QUEUES

#: The rows of each table.
Rows = dict[str, list[dict[str, Any]]]

_RANGE = f"BETWEEN ?1 * {PAGE_SIZE} AND (?1 + 1) * {PAGE_SIZE} - 1"
#: Each table's columns, which of its rows are on page ?1, and their order.
_OF_OBJECTS = {
    "objects": ("*", f"id {_RANGE}", "id"),
    "deliveries": ("*", f"object {_RANGE}", "object, id"),
    "referenced": ("*", "page = ?1", "uid"),
}
_OF_NODE = {
    "node": ("*", "?1", "key"),
    "targets": ("name, commits", "?1", "name"),
    "requests": ("*", "?1", "transaction_uid"),
    "rules": ("*", "?1", "name"),
}


def generation_of(path: Path) -> int | None:
    """Without creating or upgrading it. 0 for a format that had none, and None if it is damaged."""
    try:
        with closing(sqlite3.connect(path, timeout=30)) as db:
            tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}
            if "generation" in tables:
                return int(db.execute("SELECT number FROM generation").fetchone()[0])
            return 0
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorname in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
            return None
        raise


def is_sound(path: Path) -> bool:
    """Reads all of it."""
    try:
        with closing(sqlite3.connect(path, timeout=30)) as db:
            return bool(db.execute("PRAGMA quick_check(1)").fetchone()[0] == "ok")
    except sqlite3.OperationalError:
        raise
    except sqlite3.DatabaseError:
        return False


class Pages:
    def __init__(self, db: Connection) -> None:
        self._db = db

    def generation(self) -> int:
        return int(self._db.column("SELECT number FROM generation")[0])

    def set_generation(self, number: int) -> None:
        self._db.run("UPDATE generation SET number = ?", number)

    def numbers(self) -> list[int]:
        (last,) = self._db.column(f"SELECT max(id) / {PAGE_SIZE} FROM objects")
        return [NODE_PAGE, *range(0 if last is None else last + 1)]

    def rows(self, page: int) -> Rows:
        return {
            table: self._db.all(
                dict, f"SELECT {columns} FROM {table} WHERE {test} ORDER BY {order}", page
            )
            for table, (columns, test, order) in _tables(page).items()
        }

    # The pages whose record files are out of date. Triggers keep the list.

    def changed(self, most: int) -> list[int]:
        """The newest first, so that new studies never wait behind an upgrade's pages."""
        own = [NODE_PAGE] * self.is_changed(NODE_PAGE)
        query = f"SELECT page FROM changed WHERE page > {NODE_PAGE} ORDER BY page DESC LIMIT ?"
        return [*own, *self._db.column(query, most)][:most]

    def is_changed(self, page: int) -> bool:
        return bool(self._db.column("SELECT 1 FROM changed WHERE page = ?", page))

    def touch(self, page: int) -> None:
        self._db.run("INSERT OR REPLACE INTO changed VALUES (?, 0)", page)

    def take(self, page: int) -> Rows:
        self._db.run("UPDATE changed SET taken = 1 WHERE page = ?", page)
        return self.rows(page)

    def written(self, page: int) -> None:
        """It stays on the list if it has changed again since it was taken."""
        self._db.run("DELETE FROM changed WHERE page = ? AND taken", page)

    # Rebuilding.

    def contradicts(self, page: int, rows: Rows) -> bool:
        """Whether the ledger has archived an object under an ID that a newer record gives another.

        That happens when an earlier daic has carried on from a copy of the ledger.
        """
        recorded = {(each["id"], each["source_sha256"]) for each in rows.get("objects", ())}
        query = f"SELECT id, source_sha256 FROM objects WHERE id {_RANGE} AND state != 'waiting'"
        own = self._db.all(lambda id, source_sha256: (id, source_sha256), query, page)
        return not recorded.issuperset(own)

    def restore(self, page: int, rows: Rows) -> None:
        """Call `finish_restoring` after the last."""
        for source, (_, test, _) in _tables(page).items():
            table = "instances" if source == "objects" else source
            if table != "referenced":  # A protection is never taken back.
                self._db.run(f"DELETE FROM {table} WHERE {test}", page)
            known = self._db.column("SELECT name FROM pragma_table_info(?)", table)
            for row in rows.get(source, ()):
                names = [name for name in known if name in row]
                into = f"{table} ({', '.join(names)}) VALUES ({', '.join('?' * len(names))})"
                self._db.run(f"INSERT OR REPLACE INTO {into}", *(row[name] for name in names))
                if source == "objects":
                    self._db.run(decisions.STORE, row.get("decision"), row["id"])

    def finish_restoring(self) -> None:
        self._db.run("DELETE FROM deliveries WHERE object NOT IN (SELECT id FROM objects)")
        # A restore leaves each lossy result in the outbox, until it has been withdrawn.
        results = "SELECT '.daic/outbox/' || result_sha256 FROM objects WHERE state = 'restored'"
        self._db.run(f"INSERT OR IGNORE INTO posted {results}")
        self._db.run("DELETE FROM totals")
        self._db.run(RECOUNT)
        self._db.run("DELETE FROM queues")
        self._db.run(RECOUNT_QUEUES)


def _tables(page: int) -> dict[str, tuple[str, str, str]]:
    return _OF_NODE if page == NODE_PAGE else _OF_OBJECTS
