"""What a migration has done, and is in the middle of. docs/migrate.md describes the folder."""

import fcntl
import json
import shutil
import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from datetime import date
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar

from daic.errors import UsageError
from daic.pipeline.decision import Decision
from daic.runtime.database import Schema, connect
from daic.runtime.files import make_folder
from daic.runtime.formats import Format

T = TypeVar("T")

FILE = "migration.sqlite"
_SCHEMA = Schema(
    Format("migration"),
    b"DMIG",
    """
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
    """,
)


@dataclass(frozen=True)
class Study:
    uid: str
    day: str | None
    #: Joined by backslashes.
    modalities: str
    #: A JSON list of the UIDs that its objects refer to.
    refers_to: str
    #: As the source had them when it was finished. `policy` is None until then.
    count: int | None = None
    stamp: str | None = None
    policy: str | None = None
    review_on: str | None = None
    #: While it has steps: a JSON list of the UIDs that the plan was made from.
    seen: str | None = None

    def is_stale(self, policy: str) -> bool:
        return self.policy != policy or (self.review_on or "9") <= str(date.today())


@dataclass(frozen=True)
class Record:
    """What stands at the destination for one object of the source."""

    study: str
    uid: str
    series: str
    result_series: str
    result_uid: str
    #: Of the result's syntax and data set.
    digest: str | None
    #: As JSON. None once it has been undone.
    decision: str | None
    at: float
    #: Below the state folder.
    original: str | None = None
    original_sha256: str | None = None
    original_bytes: int = 0
    #: Once the original has moved into this pack, `original` is its name there.
    pack: str | None = None

    @property
    def decided(self) -> Decision | None:
        return Decision.from_dict(json.loads(self.decision)) if self.decision else None

    @property
    def is_lossy(self) -> bool:
        return bool(self.decision) and json.loads(str(self.decision))["action"] == "lossy"


@dataclass(frozen=True)
class Step:
    """One object's part in changing a series. It is on disk before the server is touched."""

    #: What will be true afterwards.
    record: Record
    #: What to store, below the state folder. None if the server already has it.
    file: str | None = None
    #: The series, the UID and the digest of each instance that it replaces.
    replaces: tuple[tuple[str, str, str | None], ...] = ()
    #: True once all of its series has been read back, so that there is no going back.
    removing: bool = False


class State:
    """Threads share one."""

    def __init__(self, root: Path) -> None:
        if root.exists() and not root.is_dir():
            raise UsageError(f"{root} is a file; --state must be a folder")
        self.root = root.absolute()
        self.originals, self.scratch = self.root / "originals", self.root / "partial"
        make_folder(self.root)
        self._claim = (self.root / "lock").open("a")
        try:
            fcntl.flock(self._claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UsageError(f"another run is using {root}; wait for it to end") from None
        self._lock = threading.RLock()
        self._db = connect(self.root / FILE, _SCHEMA, "journal_mode = WAL", "synchronous = FULL")
        self._db.row_factory = sqlite3.Row
        shutil.rmtree(self.scratch, ignore_errors=True)
        make_folder(self.scratch)
        needed = set(map(self.work, self.unfinished()))
        for folder in set(self.root.glob("work/*")) - needed:
            shutil.rmtree(folder)

    def close(self) -> None:
        with self._lock:
            self._db.close()
        self._claim.close()

    def work(self, study: str) -> Path:
        """For the results that its steps name."""
        return self.root / "work" / sha256(study.encode(errors="replace")).hexdigest()[:32]

    def settings(self) -> dict[str, str]:
        return dict(self._all(lambda key, value: (key, value), "SELECT * FROM settings"))

    def remember(self, **settings: str) -> None:
        with self._transaction():
            self._db.executemany("REPLACE INTO settings VALUES (?, ?)", settings.items())

    def study(self, uid: str) -> Study | None:
        return next(iter(self._all(Study, "SELECT * FROM studies WHERE uid = ?", uid)), None)

    def studies(self) -> Iterator[Study]:
        last = ""
        while page := self._all(
            Study, "SELECT * FROM studies WHERE uid > ? ORDER BY uid LIMIT 200", last
        ):
            yield from page
            last = page[-1].uid

    def unfinished(self) -> list[str]:
        return self._all(lambda study: study, "SELECT DISTINCT study FROM steps")

    def records(self, study: str) -> list[Record]:
        return self._all(Record, "SELECT * FROM objects WHERE study = ?", study)

    def steps(self, study: str) -> list[Step]:
        def step(record: str, file: str | None, replaces: str, removing: int) -> Step:
            olds = tuple(map(tuple, json.loads(replaces)))
            return Step(Record(**json.loads(record)), file, olds, bool(removing))

        return self._all(
            step, "SELECT record, file, replaces, removing FROM steps WHERE study = ?", study
        )

    def original_bytes(self) -> int:
        return int(self._all(lambda n: n, "SELECT total(original_bytes) AS n FROM objects")[0])

    def note(self, study: Study, steps: Sequence[Step] = ()) -> None:
        with self._transaction():
            self._put("studies", asdict(study))
            for each in steps:
                record = each.record
                plain = {
                    "record": json.dumps(asdict(record)),
                    "replaces": json.dumps(each.replaces),
                }
                self._put("steps", vars(each) | plain | {"study": record.study, "uid": record.uid})

    def start_removing(self, steps: Sequence[Step]) -> None:
        self._for_each("UPDATE steps SET removing = 1", steps)

    def abandon(self, steps: Sequence[Step]) -> None:
        self._for_each("DELETE FROM steps", steps)

    def finish(self, steps: Sequence[Step]) -> None:
        with self._transaction():
            for each in steps:
                self._put("objects", asdict(each.record))
            self.abandon(steps)

    def update(self, records: Sequence[Record]) -> None:
        with self._transaction():
            for each in records:
                self._put("objects", asdict(each))

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._lock, self._db:
            yield

    def _for_each(self, change: str, steps: Sequence[Step]) -> None:
        with self._transaction():
            keys = ((each.record.study, each.record.uid) for each in steps)
            self._db.executemany(f"{change} WHERE study = ? AND uid = ?", keys)

    def _put(self, table: str, row: dict[str, Any]) -> None:
        marks = ", ".join("?" * len(row))
        self._db.execute(
            f"REPLACE INTO {table} ({', '.join(row)}) VALUES ({marks})", [*row.values()]
        )

    def _all(self, record: Callable[..., T], query: str, *values: object) -> list[T]:
        with self._lock:
            return [record(**row) for row in self._db.execute(query, values)]
