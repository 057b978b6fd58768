"""Totals over decisions."""

from collections import Counter, defaultdict
from dataclasses import dataclass

from daic.pipeline.decision import Action, Decision
from daic.reasons import ReasonCode


@dataclass
class Total:
    files: int = 0
    bytes_in: int = 0
    bytes_out: int = 0

    def add(self, decision: Decision) -> None:
        self.files += 1
        self.bytes_in += decision.bytes_in
        self.bytes_out += decision.bytes_out

    @property
    def saved(self) -> int:
        return self.bytes_in - self.bytes_out

    @property
    def saved_share(self) -> float:
        return self.saved / self.bytes_in if self.bytes_in else 0.0


@dataclass
class Judged:
    """The images that one judge accepted: a model, by its ID, or the noise."""

    files: int = 0
    raw_bytes: float = 0
    stored_bytes: int = 0
    #: The noise judge's alone: the least that any keeps, and the most dose that a loss equals.
    detectability: float | None = None
    dose_share: float | None = None

    def add(self, decision: Decision) -> None:
        self.files += 1
        self.stored_bytes += decision.pixel_bytes or 0
        self.raw_bytes += (decision.pixel_bytes or 0) * (decision.ratio or 0)
        kept, doses = (
            (self.detectability, decision.detectability),
            (self.dose_share, decision.dose_share),
        )
        self.detectability = min(filter(None, kept), default=None)
        self.dose_share = max(filter(None, doses), default=None)

    @property
    def ratio(self) -> float:
        return self.raw_bytes / max(self.stored_bytes, 1)


NOISE = "noise"


class Summary:
    def __init__(self) -> None:
        self.by_action: dict[Action, Total] = defaultdict(Total)
        #: Of everything that reached the output.
        self.written = Total()
        #: Of everything that kept its pixels.
        self.reasons: Counter[tuple[Action, str]] = Counter()
        self.codes: Counter[ReasonCode] = Counter()
        #: How often each of the policy's rules matched, by name.
        self.rules: Counter[str] = Counter()
        self.judged: dict[str, Judged] = defaultdict(Judged)
        self.needs_attention = 0
        self._raw_pixel_bytes = self._lossy_bytes = 0.0

    def add(self, decision: Decision) -> None:
        self.by_action[decision.action].add(decision)
        self.needs_attention += decision.needs_attention
        self.codes[decision.reason_code] += 1
        if decision.rule:
            self.rules[decision.rule] += 1
        if decision.action not in ("skipped", "failed"):
            self.written.add(decision)
        if decision.action != "lossy" or decision.reason_code == ReasonCode.EXACT_IN_LOSSY_SERIES:
            self.reasons[decision.action, decision.reason] += 1
        else:
            self.judged[decision.model or NOISE].add(decision)
        if decision.action == "lossy" and decision.ratio and decision.pixel_bytes:
            self._lossy_bytes += decision.pixel_bytes
            self._raw_pixel_bytes += decision.pixel_bytes * decision.ratio

    @property
    def lossy_ratio(self) -> float | None:
        """Of all lossy images' pixels together, against bits allocated."""
        return self._raw_pixel_bytes / self._lossy_bytes if self._lossy_bytes else None
