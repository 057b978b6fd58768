"""The calls behind `daic.recompress`, `daic.optimise` and `daic.assess`. See docs/library.md."""

import io
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from pydicom import Dataset, dcmread

from daic.backends import Frame
from daic.dicom.datasets import as_file
from daic.errors import ImageError
from daic.evidence.audit.comparing import compare
from daic.evidence.audit.subjects import Subject, as_array
from daic.pipeline.decision import Decision
from daic.pipeline.path import Circumstances, process
from daic.policy.schema import Policy
from daic.search.judging import Assessment
from daic.search.ladder import SearchResult
from daic.search.optimiser import search_all


@dataclass(frozen=True)
class Result:
    #: A new data set, whatever the action.
    dataset: Dataset
    decision: Decision


def recompress(
    dataset: Dataset, policy: Policy | None = None, *, referenced: bool = False
) -> Result:
    """Lossy if it is in scope and passes, else lossless, else as it came. `dataset` is not changed.

    Set `referenced` if another object points at this one's UID: it then keeps that UID, losslessly.
    """
    target = io.BytesIO()
    known = Circumstances(is_referenced=lambda uid: referenced)
    decision = process(as_file(dataset), target, _checked(policy), known)
    if decision.action == "skipped":
        raise ImageError(decision.reason)
    target.seek(0)
    return Result(dcmread(target), decision)


def optimise(hounsfield: ArrayLike, policy: Policy | None = None) -> SearchResult:
    """The smallest codestream of one slice that passes. The caller answers for its scope."""
    values, policy = as_array(hounsfield), _checked(policy)
    if values.ndim != 2:
        raise ImageError(f"expected one slice of rows × columns, not an array of {values.shape}")
    if (values != np.rint(values)).any() or values.min() < -(1 << 15) or values.max() >= 1 << 15:
        raise ImageError(
            "Hounsfield units must be whole numbers that fit 16 signed bits; round them"
        )
    frame = Frame(np.array(values, np.int16, order="C"), 16, hounsfield=True)
    return search_all(frame, policy)


def assess(original: Subject, other: Subject, policy: Policy | None = None) -> Assessment:
    """Judges two data sets, files, or arrays of modality values. Of many frames, the worst."""
    return compare(original, other, _checked(policy)).assessment


def _checked(policy: Policy | None) -> Policy:
    if policy is not None and not isinstance(policy, Policy):
        raise TypeError("expected a daic.Policy; load a preset or a file with Policy.load")
    return policy or Policy()
