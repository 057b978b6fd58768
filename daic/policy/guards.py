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

    metric: Annotated[Word, installed(registry.METRICS)] = Field(
        description="The name of the metric. `daic plugins` lists the installed metrics."
    )
    window: Word | None = Field(
        default=None,
        description="The window in which the limit applies. By default it applies in every window.",
    )
    min: Number | None = Field(
        default=None, description="The lowest value that is accepted. Give `min`, `max` or both."
    )
    max: Number | None = Field(
        default=None, description="The highest value that is accepted. Give `min`, `max` or both."
    )

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min or max")
        return self


class NoiseCaps(Settings):
    """The highest ratio, against bits stored, for each kind of image that noise judges."""

    ct: Cap = Field(
        default=None,
        description="The highest ratio, against bits stored, for CT other than head CT under "
        "the noise judge. By default there is no cap.",
    )
    head_ct: Cap = Field(
        default=None,
        description="The highest ratio, against bits stored, for head CT under the noise judge. "
        "By default there is no cap. A CT that names no body part and shows no "
        "trunk counts as head CT.",
    )
    mr: Cap = Field(
        default=None,
        description="The highest ratio, against bits stored, for MR under the noise judge. By "
        "default there is no cap.",
    )
    radiograph: Cap = Field(
        default=None,
        description="The highest ratio, against bits stored, for radiographs under the noise "
        "judge. By default there is no cap.",
    )


class Guards(Settings):
    """What a lossy candidate must meet."""

    min_posterior: Number = Field(
        0.95,
        ge=0.5,
        lt=1,
        description="The lowest probability of the verdict `does_not_compromise` that the model "
        "must give in every window. It is at least 0.5 and below 1. It does not "
        "apply under the noise judge.",
    )
    max_error: Number = Field(
        24.0,
        gt=0,
        description="The largest error of any pixel, in modality values (HU for CT). daic stays "
        "one value below it, because decoders round differently. Under the noise "
        "judge, it applies only if you set it.",
    )
    max_local_change: Annotated[Number, Field(gt=0), Added] = Field(
        default=3.0,
        description="The largest change, in HU, of the mean of any 5 mm square of soft tissue. "
        "Under the noise judge, it applies only if you set it.",
    )
    max_ratio: Cap = Field(
        default=None,
        description="The highest compression ratio, against bits stored. By default there is no "
        'cap. 1 means lossless. In a rule, `"none"` removes the policy\'s cap.',
    )
    min_saving: Number = Field(
        0.1,
        ge=0,
        lt=1,
        description="How much smaller than the lossless result a lossy result must be, as a "
        "fraction from 0 to below 1. 0.1 means 10% fewer bytes.",
    )
    metrics: tuple[MetricGuard, ...] = Field(
        default=(),
        description="Limits on image quality metrics. In a rule, an entry replaces only the "
        "limit on the same metric and window, and an empty list removes all limits. "
        "They do not apply under the noise judge.",
    )
    min_detectability: Annotated[Number, Field(ge=0.9, lt=1), Added] = Field(
        default=0.97,
        description="The fraction of the detectability index d′ that faint lesions must keep, "
        "on average over each region of the image. It is at least 0.9 and below 1. "
        "It applies only under the noise judge.",
    )
    exact_markers: Annotated[bool, Added] = Field(
        default=True,
        description="If true, an image with a drawn side marker or label stays exact. If false, "
        "a high-contrast marker may have the same largest error as the rest of the "
        "image. It applies only under the noise judge.",
    )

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
