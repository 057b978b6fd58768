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
    #: If not, a bold side marker or label is held only to the limit on the largest error.
    exact_markers: bool = True
    #: Whether the encoder is told of the room that each place has. It changes no limit.
    local_steps: bool = False

    @classmethod
    def of(cls, policy: Policy, kind: Kind, *, head: bool = False) -> Self:
        """The defaults of `max_error` and `max_local_change` suit the head CT model alone."""
        guards, caps = policy.guards, policy.noise_caps
        found = (guards.max_ratio, getattr(caps, kind), head and kind == "ct" and caps.head_ct)
        return cls(
            kind,
            guards.min_detectability,
            min(filter(None, found), default=None),
            exact_markers=guards.exact_markers,
            local_steps=policy.encoding.local_steps,
            **guards.stated_limits,
        )


@dataclass(frozen=True)
class NoiseResult:
    """Of the region and the scale that lost most."""

    #: The share of d′ that faint lesions keep there. It is an average over the region.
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
    #: The single site whose error comes nearest to its limit, in units of the noise at its scale.
    site_error: float = 0.0
    site_row: int = 0
    site_column: int = 0
    #: Of the decoded body against the original, at the scale where it is least.
    slope: float = 1.0

    def __str__(self) -> str:
        return kept_in_words(self.detectability, self.dose_share)


def kept_in_words(detectability: float, dose_share: float | None) -> str:
    """In ASCII, since it also goes into a header."""
    dose = "" if dose_share is None else f", as with {dose_share:.1%} less dose"
    return (
        f"a faint lesion is calculated to keep {detectability:.3f} of its detectability, "
        f"on average over the worst region{dose}"
    )
