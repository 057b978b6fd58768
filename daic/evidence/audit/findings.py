"""A comparison as a record, with whichever further metrics were asked for."""

from collections.abc import Sequence
from typing import Any

from daic import registry
from daic.backends import View
from daic.errors import DaicError
from daic.evidence.audit.comparing import Comparison
from daic.pipeline.decision import Record, assessment_record, plain
from daic.reasons import ReasonCode
from daic.search.judging import LOCAL_CHANGE
from daic.search.measuring import Measurer

_USEFUL_CORRELATION = 0.5


def findings(comparison: Comparison, metrics: Sequence[str]) -> Record:
    """A metric that fails is named under `warnings`, and the others are still given."""
    assessment = comparison.assessment
    record = {
        "accepted": assessment.accepted,
        "reason": reason(comparison),
        "failed": list(assessment.failed),
        "identical": comparison.identical,
        "judge": assessment.judge,
        "model": None if assessment.noise else comparison.policy.model.id,
        "network": None if assessment.noise else comparison.network,
        "unit": comparison.unit,
        "frame": comparison.frame,
        **assessment_record(assessment),
    }
    scores = comparison.policy.model.scores
    warnings = {
        name: f"the weights of {name} predict held-out ratings poorly "
        f"(r = {score.held_out_correlation:.2f}), so rely on its factors instead"
        for name, score in scores.items()
        if name in metrics and score.held_out_correlation < _USEFUL_CORRELATION
    }
    for window, (reference, test) in comparison.views.items():
        view, found = View.of(reference), record["windows"][window]
        for name in metrics:
            try:
                with registry.blame(registry.METRICS, name):
                    if details := registry.metric(name).details(view, test):
                        found.setdefault("details", {})[name] = _plain(details)
                if found["metrics"]:
                    found["metrics"][name] = plain(Measurer(view, [name], scores)(test)[name])
            except DaicError as error:
                warnings[name] = str(error)
    return record | {"warnings": list(warnings.values())}


def reason(comparison: Comparison) -> str:
    failed, noise = comparison.assessment.failed, comparison.assessment.noise
    if comparison.outside:
        text = f"there is no verdict, as it is outside the model's scope: {comparison.outside}"
    elif failed == ("no_verdict",):
        text = "there is no verdict, as too little of it is visible in any window"
    elif failed:
        text = f"it fails {', '.join(failed)}"
        if LOCAL_CHANGE in failed:
            text += f": {comparison.assessment.local_change}"
        if noise and "detectability" in failed:
            text += f": around row {noise.row}, column {noise.column}, {noise}"
        if noise and "worst_site" in failed:
            text += (
                f": around row {noise.site_row}, column {noise.site_column}, one site has changed "
                f"by {noise.site_error:.2f} times the noise, as when a faint lesion loses contrast"
            )
        if noise and "lost_signal" in failed:
            text += f": fine structure keeps only {noise.slope:.3f} of its contrast"
    else:
        text = f"against its own noise, {noise}" if noise else ReasonCode.ACCEPTED_BY_MODEL.sentence
    return text + "; the pixel values are identical" * comparison.identical


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value if isinstance(value, str) else plain(value)
