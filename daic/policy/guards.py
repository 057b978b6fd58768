"""The limits that a lossy result must keep, and how a change to some leaves the others."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from daic import registry
from daic.errors import PluginError
from daic.runtime.settings import Added, Number, Settings, Word

#: TOML has no null, and a rule needs a way to lift the policy's cap.
NO_CAP = "none"
#: Their defaults are the head CT model's. Where noise is the judge, they hold only if given.
HEAD_LIMITS = ("max_error", "max_local_change")


def _no_cap(value: Any) -> Any:
    return None if isinstance(value, str) and value.strip().lower() == NO_CAP else value


Cap = Annotated[Annotated[Number, Field(ge=1)] | None, BeforeValidator(_no_cap)]


def installed(group: str) -> AfterValidator:
    def check(name: str) -> str:
        try:
            return registry.check_name(group, name)
        except PluginError as error:
            raise ValueError(str(error)) from None

    return AfterValidator(check)


class MetricGuard(Settings):
    """A bound on any installed metric, in one window or in all."""

    metric: Annotated[Word, installed(registry.METRICS)]
    window: Word | None = None
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min or max")
        return self


class NoiseCaps(Settings):
    """The highest ratio, against bits stored, for each kind of image that noise judges."""

    ct: Cap = None
    head_ct: Cap = None
    mr: Cap = None
    radiograph: Cap = None


class Guards(Settings):
    """What a lossy candidate must meet."""

    min_posterior: Number = Field(0.95, ge=0.5, lt=1)
    #: In modality values: Hounsfield units for CT.
    max_error: Number = Field(24.0, gt=0)
    #: The mean error over any 5 mm square of soft tissue, in Hounsfield units.
    max_local_change: Annotated[Number, Field(gt=0), Added] = 3.0
    #: Against bits stored, as guidelines count it. At 1 nothing is lost.
    max_ratio: Cap = None
    min_saving: Number = Field(0.1, ge=0, lt=1)
    metrics: tuple[MetricGuard, ...] = ()
    #: The share of d′ that a faint lesion must keep, where noise is the judge.
    min_detectability: Annotated[Number, Field(ge=0.9, lt=1), Added] = 0.97
    #: Where noise is the judge: whether a bold side marker or label keeps the whole image exact.
    exact_markers: Annotated[bool, Added] = True

    @property
    def stated_limits(self) -> dict[str, float]:
        """Those of `HEAD_LIMITS` that were given, rather than left to their defaults."""
        return {key: getattr(self, key) for key in HEAD_LIMITS if key in self.model_fields_set}

    def under(self, changes: "Guards") -> Self:
        """With the keys that `changes` names. A metric's guard replaces only one on the same
        metric and window, but an empty list clears them all."""
        named = {key: getattr(changes, key) for key in changes.model_fields_set}
        if changes.metrics:
            replaced = {(guard.metric, guard.window) for guard in changes.metrics}
            kept = (each for each in self.metrics if (each.metric, each.window) not in replaced)
            named["metrics"] = (*kept, *changes.metrics)
        return self.model_copy(update=named)
