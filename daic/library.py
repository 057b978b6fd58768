"""The calls behind `import daic`. See docs/library.md."""

import copy
import io
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import overload

import numpy as np
from numpy.typing import ArrayLike
from pydicom import Dataset, dcmread

from daic import registry
from daic.backends import Frame, View
from daic.batch.loose import recompress_files
from daic.dicom.datasets import as_file
from daic.errors import ImageError, UsageError
from daic.evidence.audit.comparing import compare
from daic.evidence.audit.findings import findings
from daic.evidence.audit.subjects import Subject, as_array
from daic.pipeline.decision import Decision, Record, plain
from daic.pipeline.path import Circumstances, process
from daic.pipeline.scope.judges import ByNoise
from daic.policy.schema import Policy
from daic.search.judging import Assessment
from daic.search.ladder import SearchResult
from daic.search.measuring import Measurer
from daic.search.noise.rule import KINDS, Kind
from daic.search.optimiser import search_all


@dataclass(frozen=True)
class Result:
    """The outcome of compressing one instance."""

    #: The result. It is a new data set, even if the action is `unchanged`.
    dataset: Dataset
    #: What daic did with the instance, and why.
    decision: Decision

    def __repr__(self) -> str:
        """Without the data set, which names the patient."""
        return f"<Result: {self.decision.action}: {self.decision.reason}>"


@dataclass(frozen=True)
class Findings(Assessment):
    """What `assess` gives."""

    _record: Record = field(default_factory=dict, repr=False, compare=False)

    def to_dict(self) -> Record:
        """Returns the fields of `daic assess --json`, as a dictionary that is ready for JSON."""
        return copy.deepcopy(self._record)


def recompress(
    dataset: Dataset, policy: Policy | None = None, *, referenced: bool = False
) -> Result:
    """Compresses one instance, and returns the new data set with its decision.

    The result is lossy if the policy allows loss for the image and a lossy result passes every
    check. Otherwise it is lossless or, if that is not possible or saves nothing, unchanged. The
    call sees only this instance. For a series of several instances, use `recompress_series`.

    Arguments:

    - `dataset`: The instance to compress. It is not changed.
    - `policy`: The policy to apply. The default is `Policy()`.
    - `referenced`: Set this if another instance, such as a key image, refers to this one. It then
      stays lossless and keeps its SOP Instance UID.

    Raises:

    - `DaicError`: The data set cannot be encoded as a DICOM instance. For example, it has
      compressed pixel data and no transfer syntax.
    - `TypeError`: `dataset` is not a data set, or `policy` is not a `Policy`.
    """
    target = io.BytesIO()
    known = Circumstances(referenced)
    decision = process(as_file(dataset), target, _checked(policy), known)
    if decision.action == "skipped":
        raise ImageError(decision.reason_code)
    target.seek(0)
    return Result(dcmread(target), decision)


def recompress_series(
    objects: Iterable[Dataset | str | os.PathLike[str]],
    policy: Policy | None = None,
    *,
    referenced: Iterable[str] = (),
) -> Sequence[Result]:
    """Compresses the instances of one or more series, and decides each series as a whole.

    Either all images of a series get new SOP Instance UIDs, or none does. Include the study's key
    images and reports, so that the series that they refer to stay lossless.

    Arguments:

    - `objects`: Data sets, or paths of DICOM files. They are not changed.
    - `policy`: The policy to apply. The default is `Policy()`.
    - `referenced`: SOP Instance UIDs that other instances refer to. Their series stay lossless.

    Returns one `Result` for each input, in the same order. The results are kept in temporary files,
    and each is read when you access it. The sequence can be pickled.

    Raises:

    - `DaicError`: An input cannot be read, or is not DICOM.
    - `TypeError`: `objects` is a single data set or path, or `policy` is not a `Policy`.
    """
    if isinstance(objects, Dataset | str | os.PathLike):
        raise TypeError("expected a list of data sets or files; for one, use daic.recompress")
    uids = {referenced} if isinstance(referenced, str) else set(referenced)
    results, paths = _Results(), []
    for index, each in enumerate(objects):
        if isinstance(each, str | os.PathLike):
            paths.append(Path(each))
        else:
            paths.append(results.folder / str(index))
            paths[-1].write_bytes(as_file(each).getbuffer())
    for index, outcome in recompress_files(paths, _checked(policy), results.folder, uids):
        if outcome.file is None or outcome.decision.transfer_syntax is None:
            raise ImageError(outcome.decision.reason_code, f"item {index + 1}")
        results.found[index] = outcome.file, outcome.decision
    return results


class _Results(Sequence[Result]):
    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="daic-"))
        weakref.finalize(self, _remove, self.folder, os.getpid())
        self.found: dict[int, tuple[Path, Decision]] = {}

    def __reduce__(self) -> tuple[object, ...]:
        """A copy gets files of its own, since these go when this object or its process does."""
        found = (self.found[index] for index in range(len(self)))
        return _restored, ([(file.read_bytes(), decision) for file, decision in found],)

    def __len__(self) -> int:
        return len(self.found)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        file, decision = self.found[range(len(self))[index]]
        return Result(dcmread(file, force=True), decision)


def _restored(contents: Iterable[tuple[bytes, Decision]]) -> _Results:
    results = _Results()
    for index, (content, decision) in enumerate(contents):
        (file := results.folder / str(index)).write_bytes(content)
        results.found[index] = file, decision
    return results


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked child shares the folder with its parent.
        shutil.rmtree(folder, ignore_errors=True)


def optimise(
    hounsfield: ArrayLike, policy: Policy | None = None, *, by_noise: Kind | None = None
) -> SearchResult:
    """Searches for the smallest codestream of one slice that passes the policy's checks.

    An array has no header, so you must make sure that the model covers the image.

    Arguments:

    - `hounsfield`: One slice, as a two-dimensional array of whole modality values (HU for CT).
    - `policy`: The policy to apply. The default is `Policy()`.
    - `by_noise`: `"ct"`, `"mr"` or `"radiograph"`, to judge the slice against its own noise. By
      default the policy's model judges it.

    Returns the result of the search. `data` is the raw codestream, or `None` if no setting passed.
    `stopped_by` names the constraint that ended the search, and `probes` lists the settings that
    were tried.

    Raises:

    - `DaicError`: The array is not one slice of whole numbers that fit in 16 bits, or `by_noise`
      has an unknown value.
    - `TypeError`: `policy` is not a `Policy`.
    """
    values, policy = as_array(hounsfield), _checked(policy)
    if values.ndim != 2:
        raise ImageError(f"expected one slice of rows × columns, not an array of {values.shape}")
    kind = _kind(by_noise)
    dtype = np.uint16 if kind and values.max() >= 1 << 15 else np.int16
    limits = np.iinfo(dtype)
    if (values != np.rint(values)).any() or values.min() < limits.min or values.max() > limits.max:
        raise ImageError("the values must be whole numbers that fit 16 signed bits; round them")
    frame = Frame(np.array(values, dtype, order="C"), 16, hounsfield=kind in (None, "ct"))
    return search_all(frame, policy, ByNoise(policy, kind, head=None).rule(frame) if kind else None)


def assess(
    original: Subject,
    other: Subject,
    policy: Policy | None = None,
    *,
    by_noise: Kind | None = None,
    metrics: Iterable[str] = (),
) -> Findings:
    """Judges a compressed image against its original. The image may come from any encoder.

    For a multi-frame image, the findings are those of the worst frame.

    Arguments:

    - `original`: The original, as a data set, a path or an array of modality values.
    - `other`: The image to judge, in any of the same forms.
    - `policy`: The policy to apply. The default is `Policy()`. For DICOM input, it also chooses the
      judge.
    - `by_noise`: For arrays: `"ct"`, `"mr"` or `"radiograph"`, to judge against the noise.
    - `metrics`: The names of more metrics to measure. They do not affect the verdict.

    Returns the findings. `accepted` says whether every rule holds, and `failed` names the
    constraints that do not. `to_dict()` gives the fields of `daic assess --json`.

    Raises:

    - `DaicError`: An image cannot be read, the two cannot be compared, or a metric or the value of
      `by_noise` is unknown.
    - `TypeError`: `policy` is not a `Policy`.
    """
    names = [
        registry.check_name(registry.METRICS, e)
        for e in ([metrics] if isinstance(metrics, str) else metrics)
    ]
    comparison = compare(original, other, _checked(policy), kind=_kind(by_noise))
    record, windows = findings(comparison, ()), dict(comparison.assessment.windows)
    for name, (reference, test) in comparison.views.items() if names else ():
        more = Measurer(View.of(reference), names, comparison.policy.model.scores)(test)
        windows[name] = replace(windows[name], metrics={**windows[name].metrics, **more})
        record["windows"][name]["metrics"] |= {key: plain(value) for key, value in more.items()}
    return Findings(**vars(replace(comparison.assessment, windows=windows)), _record=record)


def _kind(name: str | None) -> Kind | None:
    kinds = KINDS | {kind: kind for kind in KINDS.values()}
    if name is not None and str(name).lower() not in kinds:
        raise UsageError(f'by_noise takes "ct", "mr" or "radiograph", not {name!r}')
    return kinds[name.lower()] if name else None


def _checked(policy: Policy | None) -> Policy:
    if policy is not None and not isinstance(policy, Policy):
        raise TypeError("expected a daic.Policy; load a preset or a file with Policy.load")
    return policy or Policy()
