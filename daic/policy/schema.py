"""The policy: every choice that a site can make, as frozen data. See docs/policy.md."""

import hashlib
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    ValidationError,
    model_validator,
)

from daic import registry
from daic.errors import PluginError, PolicyError, suggest
from daic.model.network import Model, Window
from daic.policy.matching import Facts, Match, canonical_body_part
from daic.runtime.formats import DocumentFormat
from daic.runtime.settings import (
    DIGEST,
    Added,
    AnyCase,
    Number,
    OneOrMany,
    Settings,
    Word,
    explain,
    read_toml,
)

FORMAT = DocumentFormat("policy")
PRESETS = Path(__file__).with_name("presets")
_AUTO = ("jpeg2000", "jpeg")


def _plugin(group: str) -> AfterValidator:
    def check(name: str) -> str:
        try:
            return registry.check_name(group, name)
        except PluginError as error:
            raise ValueError(str(error)) from None

    return AfterValidator(check)


def _expand_auto(value: Any) -> Any:
    return _AUTO if isinstance(value, str) and value.strip().lower() == "auto" else value


def _load_model(value: Any) -> Any:
    return Model.load(value) if isinstance(value, str | Path) else value


CodecName = Annotated[Word, _plugin(registry.CODECS)]
Codecs = Annotated[
    tuple[CodecName, ...], Field(min_length=1), OneOrMany, BeforeValidator(_expand_auto)
]
Action = Annotated[Literal["lossy", "lossless", "unchanged"], AnyCase]
ModelOrFile = Annotated[
    Model,
    BeforeValidator(_load_model),
    # A file names its model; a digest stands for its content.
    PlainSerializer(lambda model, info: (info.context == "file" and model.source) or model.id),
]


class MetricGuard(Settings):
    """A bound on any installed metric, in one window or in all."""

    metric: Annotated[Word, _plugin(registry.METRICS)]
    window: Word | None = None
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min or max")
        return self


class Guards(Settings):
    """What a lossy candidate must meet."""

    min_posterior: Number = Field(0.95, ge=0.5, lt=1)
    #: In modality values: Hounsfield units for CT.
    max_error: Number = Field(24.0, gt=0)
    #: The mean error over any 5 mm square of soft tissue, in Hounsfield units.
    max_local_change: Annotated[Number, Field(gt=0), Added] = 3.0
    #: Against bits stored, as guidelines count it.
    max_ratio: Annotated[Number, Field(gt=1)] | None = None
    min_saving: Number = Field(0.1, ge=0, lt=1)
    metrics: tuple[MetricGuard, ...] = ()


class Encoding(Settings):
    """The wavelet codecs' fixed parameters, which `daic tune` chooses."""

    tissue_strength: Number = Field(1.0, ge=0, le=2)
    levels: int = Field(5, ge=1, le=6)
    block_size: Literal[16, 32, 64] = 64


class Rule(Settings):
    """Changes the policy for the images that match. What it leaves out stays as it was."""

    name: str = Field(min_length=1)
    match: Match = Field(default_factory=Match)
    action: Action | None = None
    codec: Codecs | None = None
    lossless_codec: CodecName | None = None
    model: ModelOrFile | None = None
    windows: tuple[Window, ...] | None = None
    guards: Guards | None = None


class Policy(Settings):
    """How images are compressed and judged. `Policy()` is the default preset."""

    version: Literal[1] = 1
    name: str = "default"
    action: Action = "lossy"
    #: If it is not given, maximum effort makes it `auto`.
    codec: Codecs = ("jpeg2000",)
    #: By default the counterpart of the first lossy codec.
    lossless_codec: CodecName | None = None
    model: ModelOrFile = Field(default_factory=Model.load)
    assume_body_part: Annotated[str, AfterValidator(canonical_body_part)] | None = None
    uid: Annotated[Literal["derive", "keep"], AnyCase] = "derive"
    effort: Annotated[Literal["normal", "max"], AnyCase] = "normal"
    tissue_aware: bool = True
    #: Whether an image must keep its UID because a reformat or screenshot names it as a source.
    protect_sources: Annotated[bool, Added] = False
    #: By default the model's own.
    windows: tuple[Window, ...] = ()
    guards: Guards = Field(default_factory=Guards)
    encoding: Encoding = Field(default_factory=Encoding)
    rules: tuple[Rule, ...] = ()

    def __init__(self, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise PolicyError(explain(error, Policy)) from None

    @model_validator(mode="before")
    @classmethod
    def _max_effort_searches_codecs(cls, settings: Any) -> Any:
        thorough = isinstance(settings, dict) and str(settings.get("effort")).lower() == "max"
        return {"codec": _AUTO} | settings if thorough else settings

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        known = {window.name for window in self.model.windows}
        names = [window.name for window in self.active_windows]
        if len(set(names)) < len(names):
            raise ValueError("windows: two have the same name")
        for window in self.active_windows:
            if window.node not in known:
                raise ValueError(
                    f"windows: the model was not trained on a window called '{window.node}'; "
                    f"set judged_as to one of {', '.join(sorted(known))}"
                )
        for guard in self.guards.metrics:
            if guard.window is not None and guard.window not in names:
                raise ValueError(
                    f"guards.metrics: no window is called '{guard.window}'; "
                    + suggest(guard.window, names)
                )
        _ = self.variants  # Checks each rule against the rest.
        return self

    @model_validator(mode="after")
    def _usable(self) -> Self:
        """A fault found here would otherwise send a whole archive to lossless, file by file."""
        try:
            networks = {name: registry.lossy_codec(name).network for name in self.codec}
            registry.lossless_codec(self.lossless_name)
            metrics = {guard.metric: registry.metric(guard.metric) for guard in self.guards.metrics}
            for each in self.model.inputs:
                registry.check_name(registry.METRICS, each.name)
        except PluginError as error:
            raise ValueError(str(error)) from None
        for name, network in networks.items() if self.action == "lossy" else ():
            if network not in self.model.networks:
                raise ValueError(
                    f"codec: the model has no {network} network to judge {name} with; "
                    f"it has {' and '.join(self.model.networks)}"
                )
        for name, metric in metrics.items():
            if hasattr(metric, "factors") and name not in self.model.scores:
                raise ValueError(f"guards.metrics: the model has no weights for {name}; train them")
        return self

    @classmethod
    def load(cls, source: str | Path) -> "Policy":
        """A preset by its name, or a TOML file."""
        presets = {path.stem: path for path in PRESETS.glob("*.toml")}
        path = presets.get(source.lower(), Path(source)) if isinstance(source, str) else source
        if not path.suffix and not path.is_file():
            raise PolicyError(f"'{source}' is no file and no preset: {suggest(path.name, presets)}")
        settings = {"name": path.stem} | read_toml(path, FORMAT)
        rules = settings.get("rules")
        for table in (settings, *(rules if isinstance(rules, list) else ())):
            model = table.get("model") if isinstance(table, dict) else None
            if isinstance(model, str) and model.lower() != "bundled":
                table["model"] = path.parent / model
        try:
            return cls(**settings)
        except PolicyError as error:
            raise PolicyError(f"{path}: {error}") from None

    def replace(self, **changes: Any) -> "Policy":
        """A checked copy with some settings changed."""
        return Policy(**{key: getattr(self, key) for key in self.model_fields_set} | changes)

    def to_toml(self) -> str:
        """A file that loads as this policy."""
        import tomli_w

        document = self.model_dump(mode="json", exclude_none=True, context="file")
        # A rule's guards override only the keys that it names, so it must name no others.
        document["rules"] = [
            rule.model_dump(mode="json", exclude_unset=True, exclude_none=True, context="file")
            for rule in self.rules
        ]
        return tomli_w.dumps({key: value for key, value in document.items() if value != []})

    @cached_property
    def id(self) -> str:
        """The name, and a digest that changes whenever a setting or a model does."""
        content = "".join(each.model_dump_json(context=DIGEST) for each in (self, *self.variants))
        return f"{self.name}@{hashlib.sha256(content.encode()).hexdigest()[:12]}"

    @property
    def active_windows(self) -> tuple[Window, ...]:
        return self.windows or self.model.windows

    @property
    def lossless_name(self) -> str:
        return self.lossless_codec or registry.lossy_codec(self.codec[0]).lossless

    @cached_property
    def variants(self) -> tuple["Policy", ...]:
        """The policy as each of its rules leaves it."""
        return tuple(self._under(rule) for rule in self.rules)

    def resolve(self, facts: Facts) -> tuple["Policy", str | None]:
        """The policy for one image, and the name of the first rule that matched it."""
        for rule, variant in zip(self.rules, self.variants, strict=True):
            if rule.match.holds(facts):
                return variant, rule.name
        return self, None

    def _under(self, rule: Rule) -> "Policy":
        changes = {key: v for key, v in rule if v is not None and key not in ("name", "match")}
        if rule.guards is not None:
            named = {key: getattr(rule.guards, key) for key in rule.guards.model_fields_set}
            changes["guards"] = self.guards.model_copy(update=named)
        if rule.model is not None:
            changes.setdefault("windows", ())  # The other model's windows mean nothing to this one.
        try:
            return self.replace(**changes, rules=())
        except PolicyError as error:
            raise ValueError(f"rule '{rule.name}': {error}") from None
