"""One file's trip through the pipeline in a worker, with a step down each time the worker dies."""

import os
import pickle
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from daic.pipeline.decision import Decision
from daic.runtime.files import new_file, sync
from daic.runtime.isolation import WorkerLostError, Workers

if TYPE_CHECKING:
    from daic.policy.schema import Policy

#: In seconds. A file gets this long, and as long again for each `_TIMEOUT_BYTES` of its size.
DEFAULT_TIMEOUT = 120.0
_TIMEOUT_BYTES = 4 << 20
_MAX_EFFORT_TIMES = 20


@dataclass(frozen=True)
class Job:
    source: Path
    #: From `pack`.
    policy: bytes
    #: Where the result is left for the caller to publish. None throws it away.
    scratch: Path | None
    referenced: bool = False
    sender: str | None = None
    timeout: float = DEFAULT_TIMEOUT
    at_most: tuple[Literal["lossless", "unchanged"], str] | None = None


@dataclass(frozen=True)
class Outcome:
    decision: Decision
    #: On disk, under a temporary name.
    file: Path | None = None


def pack(policy: "Policy") -> bytes:
    """Done once for a run, so that each worker unpacks it once."""
    return pickle.dumps(policy)


@lru_cache(8)
def unpack(packed: bytes) -> "Policy":
    policy: Policy = pickle.loads(packed)
    return policy


def run(job: Job, workers: Workers) -> Outcome:
    """Raises OSError if the source cannot be read or the result cannot be written."""
    timeout = job.timeout * (1 + job.source.stat().st_size / _TIMEOUT_BYTES)
    timeout *= _MAX_EFFORT_TIMES if unpack(job.policy).effort == "max" else 1
    # A first crash may be no fault of the file's, so it costs nothing.
    steps: list[Literal["lossless", "unchanged"] | None] = [None, "lossless", "unchanged"]
    while True:
        try:
            return _synced(workers.call(_work, job, timeout=timeout))
        except WorkerLostError as loss:
            if not steps:
                return Outcome(Decision("failed", f"{loss} on it", needs_attention=True))
            if step := steps.pop(0) or (steps.pop(0) if loss.hung else None):
                job = replace(job, at_most=(step, f"{loss} on it"))


def _synced(outcome: Outcome) -> Outcome:
    """The caller waits for the disk, so that the worker can start on its next file."""
    if outcome.file:
        try:
            sync(outcome.file)
        except OSError:
            outcome.file.unlink(missing_ok=True)
            raise
    return outcome


def _work(job: Job) -> Outcome:
    from daic.pipeline.path import Circumstances, process

    known = Circumstances(
        lambda uid: job.referenced, job.sender, at_most=job.at_most, scratch=job.scratch
    )
    with job.source.open("rb") as source:
        if job.scratch is None:
            with Path(os.devnull).open("wb") as nowhere:
                return Outcome(process(source, nowhere, unpack(job.policy), known))
        # Nobody may read the result who could not read the source.
        mode = os.fstat(source.fileno()).st_mode & 0o666 | 0o600
        with new_file(job.scratch, mode, synced=False) as target:
            decision = process(source, target, unpack(job.policy), known)
    if decision.action == "skipped":
        Path(target.name).unlink()
        return Outcome(decision)
    return Outcome(decision, Path(target.name))
