"""What a migration has done, and is in the middle of. docs/formats.md describes the folder."""

import fcntl
import json
import shutil
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, TypeVar

from daic.errors import UsageError
from daic.runtime.database import connect
from daic.runtime.files import make_folder
from daic_service.migration.erased_rows import compact, forget_erased
from daic_service.migration.record_files import RecordFiles, folder_name, put
from daic_service.migration.records import Record, Step, Study
from daic_service.migration.schema import SCHEMA
from daic_service.originals.erasures import Erasures
from daic_service.originals.store import Originals

T = TypeVar("T")

FILE = "migration.sqlite"
_STUDIES = f"SELECT {', '.join(each.name for each in fields(Study))} FROM studies"
_NAMED_OUTSIDE = "FROM objects AS o JOIN outside AS r ON r.uid = o.uid AND r.study != o.study"


def is_state(root: Path) -> bool:
    return (root / FILE).is_file() or (root / "records").is_dir()


def is_in_use(root: Path) -> bool:
    try:
        with (root / "lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except (FileNotFoundError, NotADirectoryError):
        pass
    return False


class State:
    """Threads share one. Each change is on disk when its call returns."""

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
        # The record files are synced first, and they restore what a power cut takes from here.
        self._db = connect(self.root / FILE, SCHEMA, "journal_mode = WAL", "synchronous = NORMAL")
        self._db.row_factory = sqlite3.Row
        shutil.rmtree(self.scratch, ignore_errors=True)
        make_folder(self.scratch)
        self._files = RecordFiles(self.root / "records", self.scratch, self._db)
        self.erasures = Erasures(self.root)
        with self._db:
            had_erased = forget_erased(self._db, self.root)
            #: The number of studies of which the database knew less than the record files.
            self.behind = self._files.reconcile()
            had_erased |= forget_erased(self._db, self.root)
        if had_erased:
            compact(self._db)
        needed = set(map(self.work, self.unfinished()))
        for folder in set(self.root.glob("work/*")) - needed:
            shutil.rmtree(folder)
        for study in self._column("SELECT DISTINCT study FROM strays"):
            self.purge_strays(study)

    def close(self) -> None:
        with self._lock:
            self._db.close()
        shutil.rmtree(self.scratch, ignore_errors=True)
        self._claim.close()

    def forget_erased(self) -> bool:
        """False if a reader keeps the deleted rows in the database's log."""
        with self._lock:
            with self._db:
                forget_erased(self._db, self.root)
            return compact(self._db)

    def packs(self) -> list[str]:
        return self._column("SELECT DISTINCT pack FROM objects WHERE pack IS NOT NULL")

    def work(self, study: str) -> Path:
        """For the files that its steps need."""
        return self.root / "work" / folder_name(study)

    def settings(self) -> dict[str, str]:
        return dict(self._all(lambda key, value: (key, value), "SELECT * FROM settings"))

    def remember(self, **settings: str) -> None:
        with self._lock, self._db:
            if not settings.items() <= self.settings().items():
                self._db.executemany("REPLACE INTO settings VALUES (?, ?)", settings.items())
                self._files.save_settings()

    def study(self, uid: str) -> Study | None:
        return next(iter(self._all(Study, f"{_STUDIES} WHERE uid = ?", uid)), None)

    def studies(self) -> Iterator[Study]:
        last = ""
        while page := self._all(Study, f"{_STUDIES} WHERE uid > ? ORDER BY uid LIMIT 200", last):
            yield from page
            last = page[-1].uid

    def unfinished(self) -> list[str]:
        return self._column("SELECT DISTINCT study FROM steps")

    def records(self, study: str) -> list[Record]:
        return self._all(Record, "SELECT * FROM objects WHERE study = ?", study)

    def steps(self, study: str) -> list[Step]:
        def step(record: str, file: str | None, replaces: str) -> Step:
            return Step(Record(**json.loads(record)), file, tuple(map(tuple, json.loads(replaces))))

        return self._all(step, "SELECT record, file, replaces FROM steps WHERE study = ?", study)

    def original_bytes(self) -> int:
        return int(self._column("SELECT total(original_bytes) FROM objects")[0])

    def referenced_outside(self, study: str, uids: Iterable[str]) -> set[str]:
        """Those of the UIDs that an object of another study refers to."""
        query = "SELECT 1 FROM outside WHERE uid = ? AND study != ?"
        return {uid for uid in uids if self._column(query, uid, study)}

    def named_outside(self) -> list[str]:
        """The studies with a lossy series to whose originals another study refers."""
        test = "o.result_uid != o.uid AND o.decision IS NOT NULL"
        return self._column(f"SELECT DISTINCT o.study {_NAMED_OUTSIDE} WHERE {test}")

    def note(self, study: Study, steps: Sequence[Step] = ()) -> None:
        with self._changing(study.uid):
            self._put_study(study)
            for each in steps:
                row = {"study": study.uid, "uid": each.record.uid, "file": each.file, "removing": 0}
                row |= {"record": json.dumps(asdict(each.record))}
                put(self._db, "steps", row | {"replaces": json.dumps(each.replaces)})

    def announce(self, study: Study, records: Iterable[Record], outside: Iterable[str]) -> None:
        """Before originals are kept for these records, so that a kill leaves none unnamed."""
        with self._changing(study.uid):
            self._put_study(study)
            for each in records:
                self._suspect(each)
            self._db.execute("DELETE FROM outside WHERE study = ?", [study.uid])
            rows = ((study.uid, uid) for uid in outside)
            self._db.executemany("INSERT INTO outside VALUES (?, ?)", rows)

    def settle(self, study: str, records: Sequence[Record], steps: Sequence[Step] = ()) -> None:
        """Ends the steps, and puts the records in place of the earlier ones."""
        with self._changing(study):
            earlier = {each.uid: each for each in self.records(study)}
            for each in records:
                if each.uid in earlier and earlier[each.uid].kept != each.kept:
                    self._suspect(earlier[each.uid])
                put(self._db, "objects", asdict(each))
            keys = ((study, each.record.uid) for each in steps)
            self._db.executemany("DELETE FROM steps WHERE study = ? AND uid = ?", keys)

    def purge_strays(self, study: str) -> None:
        """The originals that a record or a step named, and that none names now."""
        paths = self._column("SELECT path FROM strays WHERE study = ?", study)
        if paths and not self.steps(study):
            named = {each.original for each in self.records(study) if not each.pack}
            Originals(self.root, self.scratch).purge(set(paths) - named)
            with self._changing(study):
                self._db.execute("DELETE FROM strays WHERE study = ?", [study])

    def _put_study(self, study: Study) -> None:
        known = self._column("SELECT revision FROM studies WHERE uid = ?", study.uid)
        put(self._db, "studies", asdict(study) | {"revision": sum(known)})

    def _suspect(self, record: Record) -> None:
        if record.original and not record.pack:
            put(self._db, "strays", {"study": record.study, "path": record.original})

    @contextmanager
    def _changing(self, study: str) -> Iterator[None]:
        with self._lock, self._db:
            yield
            self._db.execute("UPDATE studies SET revision = revision + 1 WHERE uid = ?", [study])
            self._files.save(study)

    def _column(self, query: str, *values: object) -> list[Any]:
        with self._lock:
            return [row[0] for row in self._db.execute(query, values)]

    def _all(self, record: Callable[..., T], query: str, *values: object) -> list[T]:
        with self._lock:
            return [record(**row) for row in self._db.execute(query, values)]
