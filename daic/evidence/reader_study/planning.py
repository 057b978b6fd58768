"""How many cases and readers it takes to show non-inferiority in the wAFROC area."""

import math

from scipy import stats

from daic.evidence.reader_study.mrmc import LEAST_PATIENTS

#: What planning assumes: the area, its correlation between the two versions, the correlation of
#: the difference between readers, and how far readers' true differences scatter.
_AREA, _VERSIONS, _READERS, _SCATTER = 0.8, 0.6, 0.1, 0.015
#: The correlation, between one patient's slices, of the difference that all readers share.
_SLICES = 0.2
POWER, _MOST_CASES = 0.8, 5000


def power(cases: int, readers: int, margin: float, per_patient: float = 1) -> float:
    """The chance of "non-inferior" where nothing is lost. Half the cases have a lesion."""
    patients = round(cases / per_patient)
    # A patient with one case gives it to one class only.
    if readers < 2 or min(patients, cases // 2) < LEAST_PATIENTS:
        return 0.0
    half, a = cases / 2, _AREA
    # Hanley and McNeil 1982. It holds for one lesion a case, and a second adds a little precision.
    spread = a / (2 - a) + 2 * a * a / (1 + a) - 2 * a * a
    error = 2 * (1 - _VERSIONS) * (a * (1 - a) + (half - 1) * spread) / half**2
    own = _SCATTER**2 + error * (1 - _READERS)
    variance = own + readers * error * _READERS * (1 + (per_patient - 1) * _SLICES)
    freedom = min((readers - 1) * (variance / own) ** 2, patients - 1)
    shift = margin / math.sqrt(variance / readers)
    return float(stats.nct.sf(stats.t.ppf(0.975, freedom), freedom, shift))


def cases_needed(readers: int, margin: float, per_patient: float = 1) -> int | None:
    """None if no number of cases would do."""
    counts = range(10, _MOST_CASES, 10)
    return next((n for n in counts if power(n, readers, margin, per_patient) >= POWER), None)
