"""The files that the ledger names, for comparing with the files that exist."""

from collections.abc import Iterator
from pathlib import Path

from daic.reasons import ReasonCode
from daic_service.node.ledger.connection import Connection
from daic_service.node.ledger.records import Delivery, Stored

_AT_ONCE = 500
_NAMED = """
SELECT path FROM objects UNION ALL SELECT restored_path FROM objects
UNION ALL SELECT pack FROM objects UNION ALL SELECT path FROM strays
UNION ALL SELECT path FROM posted"""


class Inventory:
    def __init__(self, db: Connection) -> None:
        self._db = db

    def objects(self, after: int = 0) -> Iterator[Stored]:
        while rows := self.next_after(after, _AT_ONCE):
            yield from rows
            after = rows[-1].id

    def next_after(self, key: int, most: int) -> list[Stored]:
        query = "SELECT * FROM objects WHERE id > ? ORDER BY id LIMIT ?"
        return self._db.all(Stored, query, key, most)

    def last_id(self) -> int:
        return int(self._db.column("SELECT coalesce(max(id), 0) FROM instances")[0])

    def list_names(self) -> None:
        """For `names`. The list is in a temporary table, so memory does not grow with it."""
        self._db.run("CREATE TEMP TABLE IF NOT EXISTS named (path TEXT PRIMARY KEY) WITHOUT ROWID")
        self._db.run("DELETE FROM named")
        self._db.run(f"INSERT OR IGNORE INTO named {_NAMED}")

    def names(self, path: str) -> bool:
        is_text = path.encode(errors="replace").decode() == path
        return is_text and bool(self._db.column("SELECT 1 FROM named WHERE path = ?", path))

    def packs(self) -> list[str]:
        return self._db.column("SELECT DISTINCT pack FROM objects WHERE pack IS NOT NULL")

    def posted(self, most: int) -> list[str]:
        """What the ledger has put in the outbox. No other file there is ever removed."""
        return self._db.column(
            "SELECT path FROM posted WHERE path GLOB '.daic/outbox/*' LIMIT ?", most
        )

    def post(self, path: Path) -> None:
        """For a file that no delivery names. A trigger lists the others."""
        self._db.run("INSERT OR IGNORE INTO posted VALUES (?)", str(path))

    def unpost(self, path: str) -> None:
        self._db.run("DELETE FROM posted WHERE path = ?", path)

    def repost(self, delivery: Delivery, path: Path, sha256: str) -> None:
        self._db.update("deliveries", delivery.id, path=str(path), sha256=sha256)

    def release(self, delivery: Delivery) -> None:
        """It failed for its file, which is sound again."""
        stopped = None if delivery.stopped == "held" else delivery.stopped
        self._db.update("deliveries", delivery.id, stopped=stopped, failures=0, next_try=0)

    def renew_result(self, stored: Stored, sha256: str) -> None:
        """The file that stands for it has been made again."""
        column = "original_sha256" if stored.state == "restored" else "result_sha256"
        self._db.update("instances", stored.id, **{column: sha256})

    def unflag(self, stored: Stored, code: ReasonCode) -> None:
        """The code stays where it may stand for an earlier flag that protects the series."""
        if stored.flag_code == code:
            stays = stored.record.get("needs_attention")
            stays = stays or stored.reason_code == ReasonCode.UID_CONFLICT
            self._db.update(
                "instances", stored.id, flag=None, flag_code=str(code) if stays else None
            )

    def spare_suspects(self) -> None:
        """An old ledger's list of files to remove may name one that is needed by now."""
        self._db.run("DELETE FROM strays")

    def strike(self, stored: Stored) -> None:
        """It was waiting, and no file of it is left."""
        self._db.run("DELETE FROM deliveries WHERE object = ?", stored.id)
        self._db.run("DELETE FROM instances WHERE id = ?", stored.id)
