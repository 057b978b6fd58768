"""What the databases of a rating study and of a trial have in common."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from daic.errors import UsageError
from daic.runtime.database import Schema, connect
from daic_service.reader_study.design import Design


@dataclass(frozen=True)
class Database:
    #: In the study's folder.
    file: str
    schema: Schema
    #: The kind of step whose answers count.
    counted: str

    @contextmanager
    def transaction(self, folder: Path) -> Iterator[sqlite3.Connection]:
        """What the block changes is on disk when it ends."""
        with closing(connect(folder / self.file, self.schema, "synchronous = FULL")) as db, db:
            db.row_factory = sqlite3.Row
            db.execute("BEGIN IMMEDIATE")
            yield db

    def load_design(self, folder: Path) -> Design:
        if not (folder / self.file).is_file():
            raise UsageError(f"{folder} holds no study; make one with `daic study create`")
        with self.transaction(folder) as db:
            return Design.model_validate_json(db.execute("SELECT design FROM study").fetchone()[0])

    def readers(self, folder: Path) -> list[sqlite3.Row]:
        """Each with its `name`, `token`, and how many images are `done` of the `total`."""
        with self.transaction(folder) as db:
            return db.execute(
                "SELECT name, token, count(*) AS total, "
                "sum(steps.position < readers.position) AS done "
                "FROM readers JOIN steps ON reader = name WHERE kind = ? "
                "GROUP BY name ORDER BY readers.rowid",
                (self.counted,),
            ).fetchall()
