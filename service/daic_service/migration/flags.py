"""What a run has found that needs a person. It is kept until it is mended or cleared.

Each study with flags has one file, so `daic flags` needs neither the database nor the run's lock.
"""

import shlex
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from daic.errors import UsageError
from daic.pipeline.decision import Decision
from daic.reasons import ReasonCode
from daic.runtime.files import new_file, publish
from daic_service.migration.record_files import folder_name
from daic_service.migration.trip import Shared, Trip

Job = Literal["migrate", "undo", "purge"]

#: These are mended once the series is exact again.
_WHILE_LOSSY = (ReasonCode.BROKEN_REFERENCE, ReasonCode.SERIES_SPLIT)


class Flag(BaseModel):
    model_config = ConfigDict(frozen=True)

    study_uid: str
    series_uid: str
    source_uid: str
    #: The cause, with its detail.
    flag: str
    flag_code: str
    #: The job that mends it by finishing the study. None if it may finish with the harm still done.
    job: Job | None
    #: The command line of the run that found it, if running that again can mend it.
    command: str | None

    @property
    def code(self) -> ReasonCode:
        try:
            return ReasonCode(self.flag_code)
        except ValueError:
            return ReasonCode.UNKNOWN


class _File(BaseModel):
    version: Literal[1] = 1
    flags: list[Flag]


def raised(root: Path, study: str | None = None) -> Iterator[Flag]:
    for path in _paths(root, study):
        try:
            yield from _read(path)
        except ValidationError:
            raise UsageError(
                f"{path} is damaged, or a later daic wrote it; upgrade daic, or delete that file"
            ) from None


def exist(root: Path) -> bool:
    return bool(_paths(root, None))


def clear(root: Path, study: str | None = None) -> int:
    count = 0
    for path in _paths(root, study):
        with suppress(ValidationError):
            count += len(_read(path))
        path.unlink(missing_ok=True)
    return count


def keep(shared: Shared, trip: Trip, job: Job, *, whole: bool = False) -> None:
    """`whole` says that the trip was the job's own look at the study, and has ended."""
    if shared.dry_run:
        return
    state, study = shared.state, trip.study.uid
    (path,), before = _paths(state.root, study), []
    with suppress(ValidationError):
        before = _read(path)
    found = [_flag(study, each, job) for each in trip.findings]
    is_finished = whole and trip.outcome in ("done", "earlier")
    lossy = {each.series for each in state.records(study) if each.is_lossy} if before else set()
    standing = [
        each
        for each in before
        if not (is_finished and each.job == job)
        and (each.code not in _WHILE_LOSSY or each.series_uid in lossy)
    ]
    now = list({(e.series_uid, e.source_uid, e.code, e.job): e for e in standing + found}.values())
    if now and now != before:
        with new_file(state.scratch) as file:
            file.write(_File(flags=now).model_dump_json().encode())
        publish(Path(file.name), path)
    elif before and not now:
        path.unlink(missing_ok=True)


def _flag(study: str, found: Decision, job: Job) -> Flag:
    code = found.reason_code or ReasonCode.UNKNOWN
    passes = found.action == "failed" and code != ReasonCode.PATIENT_RECYCLED
    return Flag(
        study_uid=study,
        series_uid=found.series_uid or "",
        source_uid=found.source_uid or "",
        flag=found.explanation,
        flag_code=str(code),
        job=job if passes else None,
        command=_this_run() if found.action == "failed" else None,
    )


def _this_run() -> str | None:
    """With another policy or other limits, it would be another migration. It has no secrets."""
    if "migrate" not in sys.argv[1:2]:
        return None
    return f"cd {shlex.quote(str(Path.cwd()))} && {shlex.join(['daic', *sys.argv[1:]])}"


def _paths(root: Path, study: str | None) -> list[Path]:
    folder = root / "flags"
    if study is not None:
        return [folder / f"{folder_name(study)}.json"]
    return sorted(folder.iterdir()) if folder.exists() else []


def _read(path: Path) -> list[Flag]:
    try:
        return _File.model_validate_json(path.read_bytes()).flags
    except FileNotFoundError:
        return []
