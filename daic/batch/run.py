"""Compresses or transcodes every file under the inputs into a mirror of them."""

import errno
import shutil
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

from daic.batch import jobs
from daic.batch.executors import Engine
from daic.batch.jobs import Job, Outcome, Transcoding
from daic.batch.journal import Journal
from daic.batch.mirror import Mirror, stamp
from daic.batch.plan import Plan
from daic.batch.roster import Group, Listed, Roster
from daic.batch.series import Work, run_series
from daic.batch.walking import STATE
from daic.pipeline.decision import Decision, Record
from daic.pipeline.series import Member, SeriesPlan, Standing, plan_series
from daic.policy.schema import Policy
from daic.reasons import ReasonCode
from daic.runtime.files import make_folder
from daic.runtime.isolation import Workers
from daic.runtime.spooled import Spooled

_SCANNED_AT_ONCE = 64
_LOSSY_THERE = "its series is lossy in this output, and must stay so; choose another output"
_OTHER_NAME = "; through a link, or on a disk that ignores case, it may have another name"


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
class _Series:
    group: Group
    standing: Standing | None
    #: Its files that need no worker.
    settled: Spooled[Entry] = field(default_factory=Spooled)


#: A file, and the stamp of its source from before it was read.
_Item = tuple[Listed, str]


class Run:
    """With no `output` it is a dry run, which writes nothing."""

    def __init__(
        self,
        plan: Plan,
        output: Path | None,
        policy: Policy,
        timeout: float = jobs.DEFAULT_TIMEOUT,
        *,
        copy_other: bool = False,
        transcoding: Transcoding | None = None,
    ) -> None:
        self._plan, self._output, self._policy = plan, output, policy
        self._scratch = output.absolute() / STATE / "partial" if output else None
        self._job = Job(
            Path(),
            jobs.pack(policy),
            self._scratch,
            copy_other=copy_other,
            timeout=timeout,
            transcoding=transcoding,
        )
        self._id = (transcoding or policy).id
        self._disk_full = False

    def entries(self, engine: Engine) -> Generator[Entry, None, None]:
        if self._output:
            make_folder(self._output / STATE)
        path = self._output / STATE / "journal.sqlite" if self._output else None
        with closing(Journal(path)) as self._journal, closing(Roster()) as roster:
            self._mirror = self._output and Mirror(self._output, self._journal, self._id)
            try:
                self._prepare(roster, engine)
                afresh: list[Group] = []
                yield from self._compress(map(self._work, roster), engine, afresh)
                works = (self._work(group, afresh=True) for group in afresh)
                yield from self._compress(works, engine, [])
            finally:
                self._clear_scratch()

    def _compress(
        self, works: Iterable[Work[_Series, _Item]], engine: Engine, afresh: list[Group]
    ) -> Iterator[Entry]:
        """A lossy series goes to `afresh` if a late image of it turns out to need its UID."""
        for work in run_series(works, engine):
            standing = work.about.standing
            if (
                work.plan.kind == "lossy"
                and work.tally.held_by
                and standing
                and standing.replaceable
            ):
                work.discard()
                afresh.append(work.about.group)
                continue
            completed = self._complete(work)
            yield from work.about.settled
            yield from completed

    def _prepare(self, roster: Roster, engine: Engine) -> None:
        if (mirror := self._mirror) and self._scratch:
            self._clear_scratch()
            make_folder(self._scratch)
            for _ in self._survey(((path, path) for path in mirror.foreign_files()), engine):
                pass
        roster.add(self._survey(self._plan, engine))

    def _survey(self, files: Iterable[tuple[Path, Path]], engine: Engine) -> Iterator[Listed]:
        """It also notes what each file refers to."""
        waiting, sources = iter(files), self._policy.protect_sources
        chunks = iter(lambda: list(islice(waiting, _SCANNED_AT_ONCE)), [])
        scans = (_Scan(chunk, Path.cwd(), sources) for chunk in chunks)
        for scan, future in engine.map(_scan, scans):
            members = future.result()
            self._journal.add_references(uid for each in members for uid in each.references)
            for (source, target), member in zip(scan.files, members, strict=True):
                yield Listed(source, target, member)

    def _clear_scratch(self) -> None:
        if self._scratch:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _work(self, group: Group, *, afresh: bool = False) -> Work[_Series, _Item]:
        standing = self._mirror.standing(group) if self._mirror else None
        standing = replace(standing, stale=True) if standing and afresh else standing
        members = (each.member for each in group)
        plan = plan_series(members, self._journal.is_referenced, standing, group.study())
        if self._job.transcoding and plan.kind != "lossy":
            plan = SeriesPlan("lossless")
        series = _Series(group, standing)
        return Work(series, plan, self._jobs(group, series, plan))

    def _jobs(self, group: Group, series: _Series, plan: SeriesPlan) -> Iterator[tuple[_Item, Job]]:
        for file in group:
            step = self._start(file, plan)
            if isinstance(step, Entry):
                series.settled.append(step)
                continue
            referenced = self._journal.is_referenced(file.member.uid)
            job = replace(self._job, source=file.source.absolute(), referenced=referenced)
            yield (file, step), job

    def _start(self, file: Listed, plan: SeriesPlan) -> str | Entry:
        """The source's stamp, if it needs a worker."""
        source, lossy = file.source, {"lossy": True, "lossless": False}.get(plan.kind)
        if lossy and self._job.transcoding:  # With its own UID it would split or double the series.
            return _failure(source, ReasonCode.OUTPUT_IN_THE_WAY, _LOSSY_THERE)
        if source.is_symlink() and not source.exists():
            return _failure(source, ReasonCode.BROKEN_LINK, f"it points to {source.readlink()}")
        try:
            before = stamp(source)
            if source.is_dir():
                raise PermissionError(errno.EACCES, "the folder cannot be listed", source)
            if not source.is_file():
                return Entry(source, None, Decision.of("skipped", ReasonCode.NOT_ORDINARY_FILE))
            if self._mirror and (decision := self._mirror.finished(file, before, lossy=lossy)):
                return Entry(source, self._mirror.root / file.target, decision, resumed=True)
        except OSError as error:
            return self._failed(source, error)
        return _failure(source, ReasonCode.DISK_FULL) if self._disk_full else before

    def _complete(self, work: Work[_Series, _Item]) -> Iterator[Entry]:
        """The whole series is published before any of it is reported."""
        entries: Spooled[Entry] = Spooled()
        ready: Spooled[tuple[_Item, Outcome]] = Spooled()
        try:
            for (file, _), error in work.failed:
                entries.append(self._failed(file.source, error))
            for item, outcome in work.done:
                if failure := self._obstacle(*item, outcome):
                    entries.append(failure)
                else:
                    ready.append((item, outcome))
            failed = entries or any(e.decision.action == "failed" for e in work.about.settled)
            withheld = failed and _changes_kind(work)
            for item, outcome in ready:
                source = item[0].source
                entries.append(
                    _failure(source, ReasonCode.SERIES_WITHHELD)
                    if withheld
                    else self._put(*item, outcome)
                )
        finally:
            work.discard()
        return iter(entries)

    def _obstacle(self, file: Listed, before: str, outcome: Outcome) -> Entry | None:
        if outcome.decision.action == "failed":
            return Entry(file.source, None, outcome.decision)
        if not self._mirror or not outcome.file:
            return None
        try:
            if stamp(file.source) != before:
                return _failure(file.source, ReasonCode.SOURCE_CHANGED)
        except OSError as error:
            return self._failed(file.source, error)
        return self._occupied(file, outcome)

    def _occupied(self, file: Listed, outcome: Outcome) -> Entry | None:
        mirror, result = self._mirror, outcome.file
        try:
            if mirror and result and not mirror.accepts(file, outcome.decision, result):
                return _in_the_way(file.source, mirror.root / file.target)
        except OSError as error:
            return self._failed(file.source, error)
        return None

    def _put(self, file: Listed, before: str, outcome: Outcome) -> Entry:
        # Asked again, because a file of the same series may just have taken the place.
        if failure := self._occupied(file, outcome):
            return failure
        output = None
        try:
            if self._mirror and outcome.file:
                output = self._mirror.put(file, before, outcome.decision, outcome.file)
        except FileExistsError as error:
            return _in_the_way(file.source, error.filename)
        except OSError as error:
            return self._failed(file.source, error)
        return Entry(file.source, output, outcome.decision)

    def _failed(self, source: Path, error: Exception) -> Entry:
        if not isinstance(error, OSError):  # Such as a cluster giving up on the task.
            return _failure(source, ReasonCode.WORKER_FAILED, type(error).__name__)
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            self._disk_full = True
            return _failure(source, ReasonCode.DISK_FULL)
        path = error.filename2 or error.filename
        named = (
            f"{path}: " if path and str(path) not in (str(source), str(source.absolute())) else ""
        )
        return _failure(source, ReasonCode.IO_ERROR, f"{named}{error.strerror or ''}")


def _changes_kind(work: Work[_Series, _Item]) -> bool:
    standing = work.about.standing
    if standing is None or work.plan.kind == "lossy":
        return False
    return standing.lossy != any(outcome.decision.action == "lossy" for _, outcome in work.done)


def _in_the_way(source: Path, output: Path | str) -> Entry:
    return _failure(source, ReasonCode.OUTPUT_IN_THE_WAY, f"{output}{_OTHER_NAME}")


def _failure(source: Path, code: ReasonCode, detail: str = "") -> Entry:
    size = 0
    with suppress(OSError):
        size = source.stat().st_size
    decision = Decision.of("failed", code, detail, bytes_in=size, needs_attention=True)
    return Entry(source, None, decision)


@dataclass(frozen=True)
class _Scan:
    files: Sequence[tuple[Path, Path]]
    #: A worker on a cluster has another.
    working_folder: Path
    sources: bool


def _scan(scan: _Scan, workers: Workers) -> list[Member]:
    paths = [scan.working_folder / source for source, _ in scan.files]
    return jobs.survey(paths, workers, sources=scan.sources)
