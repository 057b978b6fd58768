"""The tests of Przelaskowski's survey (its equations 27 to 32), on one figure for each case."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from daic.evidence.reader_study.mrmc import Array

_SHUFFLES = 4000


@dataclass(frozen=True)
class PairedTests:
    """Two-sided p-values, or None where the figures do not vary."""

    cases: int
    #: Student's, on the pairs.
    t: float | None = None
    #: Behrens and Fisher's statistic over cases grouped by their number of lesions, against swaps
    #: within pairs.
    permutation: float | None = None
    #: The large-sample normal test. It ignores the pairing, which usually makes its p too large.
    unpaired_z: float | None = None
    #: The same two values under their released keys. They are not Welch's or Mann and Whitney's.
    welch: float | None = None
    u: float | None = None


def paired_tests(original: Array, compressed: Array, groups: NDArray[np.int64]) -> PairedTests:
    known = np.isfinite(original + compressed)
    original, compressed, groups = original[known], compressed[known], groups[known]
    shifts = compressed - original
    if len(shifts) < 3 or np.ptp(shifts) < 1e-12:
        return PairedTests(len(shifts))
    error = np.sqrt((original.var(ddof=1) + compressed.var(ddof=1)) / len(shifts))
    signs = np.random.default_rng(0).choice([-1, 1], (_SHUFFLES, len(shifts)))
    found = np.abs(_behrens_fisher(np.vstack([shifts, signs * shifts]), groups))
    paired = float(stats.ttest_rel(compressed, original).pvalue)
    permutation = float((found >= found[0] - 1e-9).mean())
    unpaired = float(2 * stats.norm.sf(abs(shifts.mean()) / error))
    return PairedTests(len(shifts), paired, permutation, unpaired, welch=permutation, u=unpaired)


def _behrens_fisher(shifts: Array, groups: NDArray[np.int64]) -> Array:
    parts = [
        shifts[:, groups == each] for each in np.unique(groups) if (groups == each).sum() > 1
    ] or [shifts]
    variance = np.sum([each.var(axis=1, ddof=1) / each.shape[1] for each in parts], axis=0)
    found: Array = np.sum([each.mean(axis=1) for each in parts], axis=0) / np.sqrt(variance + 1e-12)
    return found
