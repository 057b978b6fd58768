"""What was done with one object and why: the record that every front end reports."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

from daic import registry
from daic.pipeline.released_reasons import code_of
from daic.reasons import ReasonCode

if TYPE_CHECKING:
    from daic.search.judging import Assessment
    from daic.search.ladder import SearchResult

Action = Literal["lossy", "lossless", "unchanged", "skipped", "failed"]
ACTIONS: tuple[Action, ...] = ("lossy", "lossless", "unchanged", "skipped", "failed")
Record = dict[str, Any]
_CODES = {code.value: code for code in ReasonCode if code != ReasonCode.UNKNOWN}


@dataclass(frozen=True)
class Decision:
    """What daic did with one instance, and why.

    A decision cannot be changed. Its fields are those of a record of `daic compress --json`,
    without the fields about files and reruns. It holds UIDs and numbers, and nothing that names a
    patient.
    """

    #: `lossy`, `lossless`, `unchanged`, `skipped` or `failed`.
    action: Action
    #: One of a small set of sentences, so that reasons can be counted.
    reason: str
    #: More information about this instance.
    detail: str = ""
    #: The size of the input.
    bytes_in: int = 0
    #: The size of the result.
    bytes_out: int = 0
    #: True if the input is damaged, or daic could not do what it should have.
    needs_attention: bool = False

    #: The Study Instance UID.
    study_uid: str | None = None
    #: The Series Instance UID of the input.
    series_uid: str | None = None
    #: The SOP Instance UID of the input.
    source_uid: str | None = None
    #: The SOP Instance UID of the result.
    result_uid: str | None = None
    #: The transfer syntax of the result.
    transfer_syntax: str | None = None

    #: The policy's name, with a digest of its content.
    policy: str | None = None
    #: The name of the policy rule that matched.
    rule: str | None = None
    #: The model's name, with a digest of its content.
    model: str | None = None
    #: The day from which a rule on study age may decide otherwise.
    review_on: str | None = None

    #: The codec that encoded the result.
    codec: str | None = None
    #: The size of the encoded frames.
    pixel_bytes: int | None = None
    #: The compression ratio of the pixels, against bits allocated.
    ratio: float | None = None
    # The rest is from the search. Of several frames, it is the one closest to the limit.
    #: For a multi-frame instance: the frame that is closest to the limit.
    frame: int | None = None
    #: The quantiser step in HU, or the quality setting for JPEG.
    setting: float | None = None
    #: The encoder's other parameters.
    encoding: Record | None = None
    #: The model's most likely verdict in the worst window.
    verdict: str | None = None
    #: The probability of `does_not_compromise` in the worst window.
    posterior: float | None = None
    #: For each window: `visible`, `metrics` and `posterior`.
    windows: Record | None = None
    #: The largest error of any pixel, in modality values.
    max_error: float | None = None
    #: How far inside the nearest of the network's limits it is; roughly a logarithm of the error.
    margin: float | None = None
    #: The constraint that prevented stronger compression.
    stopped_by: str | None = None
    #: Every setting that the search tried.
    probes: tuple[Record, ...] = field(default=(), repr=False)
    #: The figures of each frame of a multi-frame instance.
    frames: tuple[Record, ...] = field(default=(), repr=False)
    #: The 5 mm square whose mean moved most: `mean`, `row` and `column`.
    local_change: Record | None = None
    #: Which judge decided: the `model`, or the image's own `noise`.
    judge: Literal["model", "noise"] | None = None
    #: The fraction of d′ that is kept, on average over the worst region.
    detectability: float | None = None
    #: For X-ray images: the reduction in dose that would lose as much d′, as a fraction.
    dose_share: float | None = None
    #: The noise judge's other figures, such as the worst site and the slope.
    noise: Record | None = None
    #: The Series Instance UID of the result, if it has a series of its own.
    result_series_uid: str | None = None
    #: The stable name of `reason`. Compare this, never the sentence.
    reason_code: ReasonCode = ReasonCode.UNKNOWN

    @classmethod
    def of(cls, action: Action, code: ReasonCode, detail: str = "", **fields: Any) -> "Decision":
        """Returns a decision whose `reason` is the sentence that belongs to a reason code.

        Arguments:

        - `action`: `lossy`, `lossless`, `unchanged`, `skipped` or `failed`.
        - `code`: The reason code.
        - `detail`: Text that is specific to this instance.
        - `**fields`: Values for the other fields.
        """
        return cls(action, code.sentence, detail, reason_code=code, **fields)

    def because(self, code: ReasonCode, **changes: Any) -> "Decision":
        """Returns a copy of this decision with another reason.

        Arguments:

        - `code`: The new reason code.
        - `**changes`: New values for other fields.
        """
        return replace(self, reason=code.sentence, reason_code=code, **changes)

    @property
    def explanation(self) -> str:
        """The reason, followed by the detail in brackets if there is one."""
        return f"{self.reason} ({self.detail})" if self.detail else self.reason

    def to_dict(self) -> Record:
        """Returns a dictionary that is ready for JSON, without the fields that do not apply."""
        record = {key: value for key, value in vars(self).items() if value not in (None, ())}
        return record | {"reason_code": str(self.reason_code)}

    @classmethod
    def from_dict(cls, record: Record) -> "Decision":
        """Returns the decision that a dictionary from `to_dict` describes.

        If the dictionary has no reason code that this release knows, the code is found from the
        sentence in `reason`.

        Arguments:

        - `record`: The fields of the decision.

        Raises:

        - `TypeError`: `action` or `reason` is missing, or a key is not a field of `Decision`.
        """
        fields: Record = {k: tuple(v) if isinstance(v, list) else v for k, v in record.items()}
        stored = _CODES.get(record.get("reason_code", ""))
        fields["reason_code"] = stored or code_of(record.get("reason"))
        return cls(**fields)


def plain(value: float | None) -> float | None:
    """JSON has no infinity, and nobody needs 17 digits."""
    return float(f"{value:.7g}") if value is not None and math.isfinite(value) else None


def assessment_record(assessment: "Assessment") -> Record:
    windows: Record = {
        name: {
            "visible": window.visible,
            "metrics": {metric: plain(value) for metric, value in window.metrics.items()},
            "posterior": window.posterior and {v: plain(p) for v, p in window.posterior.items()},
        }
        for name, window in assessment.windows.items()
    }
    change = assessment.local_change
    return _noise_record(assessment) | {
        "verdict": assessment.verdict,
        "posterior": plain(assessment.posterior),
        "windows": windows or None if assessment.noise else windows,
        "max_error": plain(assessment.max_error),
        "local_change": change and vars(change) | {"mean": round(change.mean, 2)},
        "margin": plain(assessment.margin),
    }


def _noise_record(assessment: "Assessment") -> Record:
    if assessment.noise is None:
        return {}
    found = {key: value and round(value, 4) for key, value in vars(assessment.noise).items()}
    return {key: found.pop(key) for key in ("detectability", "dose_share")} | {"noise": found}


def search_record(result: "SearchResult") -> Record:
    probes = tuple(vars(probe) | {"margin": round(probe.margin, 4)} for probe in result.probes)
    record = {"stopped_by": result.stopped_by, "probes": probes}
    if result.best:
        used = registry.lossy_codec(result.best.codec).parameters()
        return {
            "setting": result.best.setting,
            "encoding": {key: getattr(result.best.options, key) for key in sorted(used)} or None,
            **assessment_record(result.best.assessment),
            **record,
        }
    return record
