"""One file's trip through the pipeline in a worker, with a step down each time the worker dies."""

import os
import pickle
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal

from daic.errors import DaicError
from daic.pipeline.decision import Decision
from daic.pipeline.series import Attempt, Member, SeriesPlan
from daic.reasons import ReasonCode
from daic.runtime.files import new_file, sync
from daic.runtime.isolation import WorkerLostError, Workers

if TYPE_CHECKING:
    from daic.policy.schema import Policy

#: In seconds. A file gets this long, and as long again for each `_TIMEOUT_BYTES` of its size.
DEFAULT_TIMEOUT = 120.0
_TIMEOUT_BYTES = 4 << 20
_MAX_EFFORT_TIMES = 20
#: Under this share of its raw size, an original is not worth decoding and coding once more.
_WELL_COMPRESSED = 0.4


@dataclass(frozen=True)
class Transcoding:
    """One transfer syntax for every image, in place of a policy's choice. No UID changes."""

    #: A lossless one. None is Explicit VR Little Endian.
    codec: str | None = None

    @property
    def id(self) -> str:
        """It stands where a policy's ID would, so that a rerun knows whose results it finds."""
        return f"force-lossless:{self.codec}" if self.codec else "decompress"


@dataclass(frozen=True)
class Job:
    source: Path
    #: From `pack`.
    policy: bytes
    #: Where the result is left for the caller to publish. None throws it away.
    scratch: Path | None
    referenced: bool = False
    sender: str | None = None
    series: SeriesPlan = field(default_factory=SeriesPlan)
    #: Also leave an exact copy of an image that gets a new identity.
    keep_original: bool = False
    #: For that copy, in place of the policy's lossless codec.
    original_codec: str | None = None
    #: Also copy a file that is not DICOM.
    copy_other: bool = False
    timeout: float = DEFAULT_TIMEOUT
    at_most: tuple[Literal["lossless", "unchanged"], ReasonCode] | None = None
    transcoding: Transcoding | None = None


@dataclass(frozen=True)
class Outcome:
    attempt: Attempt
    #: On disk, under a temporary name.
    file: Path | None = None
    original: "Outcome | None" = None

    @property
    def decision(self) -> Decision:
        return self.attempt.decision

    def discard(self) -> None:
        if self.file:
            self.file.unlink(missing_ok=True)
        if self.original:
            self.original.discard()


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
            why = ReasonCode.WORKER_HUNG if loss.hung else ReasonCode.WORKER_CRASHED
            if not steps:
                return Outcome(Attempt(Decision.of("failed", why, needs_attention=True)))
            if step := steps.pop(0) or (steps.pop(0) if loss.hung else None):
                job = replace(job, at_most=(step, why))


def _synced(outcome: Outcome) -> Outcome:
    """The caller waits for the disk, so that the worker can start on its next file."""
    try:
        for each in (outcome, outcome.original):
            if each and each.file:
                sync(each.file)
    except OSError:
        outcome.discard()
        raise
    return outcome


def _work(job: Job) -> Outcome:
    outcome = _coded(job)
    if not job.keep_original or outcome.decision.action != "lossy":
        return outcome
    try:
        return replace(outcome, original=_coded(_for_original(job, outcome.decision)))
    except OSError:
        outcome.discard()
        raise


def _for_original(job: Job, lossy: Decision) -> Job:
    raw_bytes = (lossy.pixel_bytes or 0) * (lossy.ratio or 0)
    if job.original_codec and lossy.bytes_in < _WELL_COMPRESSED * raw_bytes:
        return replace(
            job, series=SeriesPlan(), at_most=("unchanged", ReasonCode.ORIGINAL_ALREADY_COMPRESSED)
        )
    return replace(
        job, series=SeriesPlan("lossless", ReasonCode.REFERENCED, lossless_codec=job.original_codec)
    )


def _coded(job: Job) -> Outcome:
    with job.source.open("rb") as source:
        if job.scratch is None:
            with Path(os.devnull).open("wb") as nowhere:
                return Outcome(_attempt(job, source, nowhere))
        # Nobody may read the result who could not read the source.
        mode = os.fstat(source.fileno()).st_mode & 0o666 | 0o600
        with new_file(job.scratch, mode, synced=False) as target:
            result = _attempt(job, source, target)
    if result.decision.action in ("skipped", "failed"):
        Path(target.name).unlink()
        return Outcome(result)
    return Outcome(result, Path(target.name))


def _attempt(job: Job, source: IO[bytes], target: IO[bytes]) -> Attempt:
    from daic.dicom.bundles import holds_dicom
    from daic.pipeline.path import Circumstances, attempt
    from daic.pipeline.transcoding import transcode

    known = Circumstances(
        job.referenced, job.sender, series=job.series, at_most=job.at_most, scratch=job.scratch
    )
    if wanted := job.transcoding:
        result = Attempt(replace(transcode(source, target, wanted.codec, known), policy=wanted.id))
    else:
        result = attempt(source, target, unpack(job.policy), known)
    decision = result.decision
    if decision.action != "skipped":
        return result
    if holds_dicom(job.source):
        decision = decision.because(ReasonCode.BUNDLE, needs_attention=True)
    elif not job.copy_other:
        return result
    elif decision.reason_code == ReasonCode.DICOMDIR_LEFT_OUT:
        decision = decision.because(ReasonCode.DICOMDIR_STALE, needs_attention=True)
    source.seek(0)
    shutil.copyfileobj(source, target)
    copied = replace(decision, action="unchanged", bytes_out=decision.bytes_in)
    return replace(result, decision=copied)


def survey(
    paths: Sequence[Path], workers: Workers, *, sources: bool, scratch: Path | None = None
) -> list[Member]:
    """A file that cannot be read is in no series, and is reported when its own turn comes."""
    for _ in range(3):
        with suppress(WorkerLostError):
            arguments = (paths, sources, scratch)
            return workers.call(_survey, *arguments, timeout=DEFAULT_TIMEOUT * len(paths))
    raise DaicError(
        f"workers keep dying while they read the files from {paths[0]} on; "
        "run again with DAIC_DEBUG=1 to see why"
    )


def _survey(paths: Sequence[Path], sources: bool, scratch: Path | None) -> list[Member]:
    from daic.pipeline import members

    def member(path: Path) -> Member:
        with suppress(OSError):
            if path.is_file():
                with path.open("rb") as file:
                    return members.survey(file, sources=sources, scratch=scratch)
        return Member()

    return [member(path) for path in paths]
