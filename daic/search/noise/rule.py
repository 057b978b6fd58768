"""What the noise judge is asked to hold, and what it finds."""

from dataclasses import dataclass
from typing import Literal, Self

from daic.policy.schema import Policy

Kind = Literal["ct", "mr", "radiograph"]
KINDS: dict[str, Kind] = {"ct": "ct", "mr": "mr", "cr": "radiograph", "dx": "radiograph"}


@dataclass(frozen=True)
class NoiseRule:
    kind: Kind
    min_detectability: float = 0.97
    #: Against bits stored.
    max_ratio: float | None = None
    #: Limits in modality values, on top of those that the noise sets.
    max_error: float | None = None
    max_local_change: float | None = None

    @classmethod
    def of(cls, policy: Policy, kind: Kind, *, head: bool = False) -> Self:
        """The defaults of `max_error` and `max_local_change` suit the head CT model alone."""
        guards, caps = policy.guards, policy.noise_caps
        found = (guards.max_ratio, getattr(caps, kind), head and kind == "ct" and caps.head_ct)
        return cls(
            kind,
            guards.min_detectability,
            min(filter(None, found), default=None),
            **guards.stated_limits,
        )


@dataclass(frozen=True)
class NoiseResult:
    """Of the place and the scale that lost most."""

    #: The share of d′ that a faint lesion keeps there.
    detectability: float
    #: X-ray images alone: the share of the dose whose loss would cost as much.
    dose_share: float | None
    #: The lesion's scale, in pixels.
    scale: float
    row: int
    column: int
    #: The noise of the body's quietest region, in modality values.
    level: float
    #: Anywhere in the image, in units of the noise where they are.
    largest_error: float
    largest_bias: float

    def __str__(self) -> str:
        return kept_in_words(self.detectability, self.dose_share)


def kept_in_words(detectability: float, dose_share: float | None) -> str:
    """In ASCII, since it also goes into a header."""
    dose = "" if dose_share is None else f", as with {dose_share:.1%} less dose"
    return f"a faint lesion is calculated to keep {detectability:.3f} of its detectability{dose}"
