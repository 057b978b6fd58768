"""Compresses every file under the inputs into a mirror of them."""

import errno
import filecmp
import shutil
import sqlite3
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from datetime import date
from itertools import islice
from pathlib import Path

from daic.batch import jobs
from daic.batch.executors import Engine
from daic.batch.jobs import Job, Outcome
from daic.batch.journal import Journal
from daic.batch.plan import Plan
from daic.batch.walking import STATE
from daic.errors import DaicError
from daic.pipeline.decision import Decision, Record
from daic.policy.schema import Policy
from daic.runtime.files import make_folder, publish
from daic.runtime.isolation import WorkerLostError, Workers

DISK_FULL = "the disk is full; free some space and run the same command again"
IN_THE_WAY = "a different file is already in its place in the output; move one of them"

_SCANNED_AT_ONCE = 64


@dataclass(frozen=True)
class Entry:
    """What became of one input file."""

    source: Path
    output: Path | None
    decision: Decision
    #: True if an earlier run had finished it.
    resumed: bool = False

    def to_dict(self) -> Record:
        output = str(self.output) if self.output else None
        record = {"source": str(self.source), "output": output, **self.decision.to_dict()}
        return record | {"resumed": self.resumed}


@dataclass(frozen=True)
class _Task:
    source: Path
    target: Path
    #: Of the source, from before it was read.
    stamp: str
    job: Job


class Run:
    """With no `output` it is a dry run, which writes nothing."""

    def __init__(
        self, plan: Plan, output: Path | None, policy: Policy, timeout: float = jobs.DEFAULT_TIMEOUT
    ) -> None:
        self._plan, self._output, self._policy = plan, output, policy
        self._scratch = output.absolute() / STATE / "partial" if output else None
        self._job = Job(Path(), jobs.pack(policy), self._scratch, timeout=timeout)
        self._disk_full = False

    def entries(self, engine: Engine) -> Generator[Entry, None, None]:
        if self._output:
            make_folder(self._output / STATE)
        path = self._output / STATE / "journal.sqlite" if self._output else None
        with closing(Journal(path)) as self._journal:
            try:
                self._prepare(engine)
                yield from self._compress(engine)
            finally:
                self._clear_scratch()

    def _prepare(self, engine: Engine) -> None:
        if self._output and self._scratch:
            self._clear_scratch()
            make_folder(self._scratch)
            self._journal.claim(
                each for each in self._plan if not (self._output / each[1]).exists()
            )
        sources = (source.absolute() for source, _ in self._plan)
        chunks = iter(lambda: list(islice(sources, _SCANNED_AT_ONCE)), [])
        for _, found in engine.map(_scan, chunks):
            self._journal.add_references(found.result())

    def _clear_scratch(self) -> None:
        if self._scratch:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _compress(self, engine: Engine) -> Iterator[Entry]:
        # An image's UID is known only once it has been read, so a lossy result that would break
        # a reference is thrown away and its file goes round again.
        again: deque[_Task] = deque()
        planned = iter(self._plan)
        while True:
            settled: list[Entry] = []
            for task, future in engine.map(_run, self._tasks(planned, again, settled)):
                if entry := self._complete(task, future, again):
                    yield entry
            yield from settled
            if not settled and not again:
                return

    def _tasks(
        self, planned: Iterator[tuple[Path, Path]], again: deque[_Task], settled: list[Entry]
    ) -> Iterator[_Task]:
        """Files that need no worker go to `settled`. It ends early when that is long."""
        while len(settled) < 1000:
            if again:
                yield again.popleft()
            elif (paths := next(planned, None)) is None:
                return
            elif isinstance(step := self._start(*paths), Entry):
                settled.append(step)
            else:
                yield step

    def _start(self, source: Path, target: Path) -> _Task | Entry:
        try:
            stamp = _stamp(source)
            if source.is_dir():
                raise PermissionError(errno.EACCES, "the folder cannot be listed", source)
            if not source.is_file():
                return Entry(source, None, Decision("skipped", "not an ordinary file"))
            if self._output and (decision := self._finished(source, target, stamp, self._output)):
                return Entry(source, self._output / target, decision, resumed=True)
        except OSError as error:
            return self._failed(source, error)
        if self._disk_full:
            return _failure(source, DISK_FULL)
        return _Task(source, target, stamp, replace(self._job, source=source.absolute()))

    def _finished(self, source: Path, target: Path, stamp: str, output: Path) -> Decision | None:
        earlier = self._journal.earlier(source, target)
        if not earlier or not (decision := earlier.decision) or not (output / target).is_file():
            return None
        stands = (
            earlier.stamp == f"{stamp} {_stamp(output / target)}"
            and decision.policy == self._policy.id
            and not decision.needs_attention
            and not self._journal.breaks_reference(decision)
            and (decision.review_on is None or decision.review_on > str(date.today()))
        )
        return decision if stands else None

    def _complete(self, task: _Task, future: Future[Outcome], again: deque[_Task]) -> Entry | None:
        outcome = None
        try:
            outcome = future.result()
            if self._journal.breaks_reference(outcome.decision):
                again.append(replace(task, job=replace(task.job, referenced=True)))
                return None
            if self._output is None or outcome.file is None:
                return Entry(task.source, None, outcome.decision)
            return self._publish(task, outcome.decision, outcome.file, self._output / task.target)
        except OSError as error:
            return self._failed(task.source, error)
        except Exception as error:  # noqa: BLE001 - such as a cluster giving up on the task
            return _failure(task.source, "its worker failed", type(error).__name__)
        finally:
            if outcome and outcome.file:
                outcome.file.unlink(missing_ok=True)

    def _publish(self, task: _Task, decision: Decision, file: Path, target: Path) -> Entry:
        if _stamp(task.source) != task.stamp:
            return _failure(task.source, "it changed while it was being read; run again")
        if not (target.is_file() and filecmp.cmp(file, target, shallow=False)):
            if target.exists() and not self._may_replace(task, decision):
                return _failure(task.source, IN_THE_WAY, str(target))
            publish(file, target)
        # Without its line in the journal the file is safe all the same, and is checked next time.
        with suppress(sqlite3.OperationalError):
            stamp = f"{task.stamp} {_stamp(target)}"
            self._journal.finish(task.source, task.target, stamp, decision)
        return Entry(task.source, target, decision)

    def _may_replace(self, task: _Task, decision: Decision) -> bool:
        """Only daic's own result for the same object. The same path may be another disc's."""
        earlier = self._journal.earlier(task.source, task.target)
        if earlier is None:
            return False
        return not earlier.decision or earlier.decision.source_uid in (None, decision.source_uid)

    def _failed(self, source: Path, error: OSError) -> Entry:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            self._disk_full = True
            return _failure(source, DISK_FULL)
        return _failure(source, "it could not be read or written", error.strerror or "")


def _failure(source: Path, reason: str, detail: str = "") -> Entry:
    size = 0
    with suppress(OSError):
        size = source.stat().st_size
    decision = Decision("failed", reason, detail, bytes_in=size, needs_attention=True)
    return Entry(source, None, decision)


def _stamp(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size}@{status.st_mtime_ns}"


def _run(task: _Task, workers: Workers) -> Outcome:
    return jobs.run(task.job, workers)


def _scan(paths: Sequence[Path], workers: Workers) -> set[str]:
    for _ in range(3):
        with suppress(WorkerLostError):
            return workers.call(_references, paths, timeout=jobs.DEFAULT_TIMEOUT * len(paths))
    raise DaicError(
        f"workers keep dying while they read the files from {paths[0]} on; "
        "run again with DAIC_DEBUG=1 to see why"
    )


def _references(paths: Iterable[Path]) -> set[str]:
    from daic.dicom.references import referenced_uids

    found: set[str] = set()
    for path in paths:
        # A file that cannot be read is reported when its own turn comes.
        with suppress(OSError):
            if path.is_file():
                with path.open("rb") as file:
                    found |= referenced_uids(file)
    return found
