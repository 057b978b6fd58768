"""The policy: every choice that a site can make, as frozen data. See docs/policy.md."""

import dataclasses
import hashlib
import warnings
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from daic import registry
from daic.errors import PluginError, PolicyError, suggest
from daic.model.network import Model, Window
from daic.policy import terms
from daic.policy.guards import HEAD_LIMITS, NO_CAP, Guards, MetricGuard, NoiseCaps, installed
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


def _expand_auto(value: Any) -> Any:
    return _AUTO if isinstance(value, str) and value.strip().lower() == "auto" else value


def _listed(value: Any) -> Any:
    return value.replace(",", " ").split() if isinstance(value, str) else value


def _one_or_all(names: Any) -> Any:
    return names[0] if len(set(names)) == 1 else tuple(dict.fromkeys(names))


def _load_model(value: Any) -> Any:
    return Model.load(value) if isinstance(value, str | Path) else value


CodecName = Annotated[Word, installed(registry.CODECS)]
_NAMES = TypeAdapter(Annotated[tuple[CodecName, ...], Field(min_length=1)])
Codecs = Annotated[
    tuple[CodecName, ...], Field(min_length=1), OneOrMany, BeforeValidator(_expand_auto)
]
#: One name stays a plain word, as it reads and is digested.
LosslessCodecs = Annotated[
    tuple[CodecName, ...] | str,
    PlainValidator(lambda value: _one_or_all(_NAMES.validate_python(_listed(value)))),
    PlainSerializer(lambda value: value),
]
Action = Annotated[Literal["lossy", "lossless", "unchanged"], AnyCase]
Beyond = Annotated[Literal["lossless", "noise"], AnyCase]
Allowed = Annotated[tuple[Annotated[Word, AfterValidator(terms.check_kind)], ...], OneOrMany]
ModelOrFile = Annotated[
    Model,
    BeforeValidator(_load_model),
    # A file names its model; a digest stands for its content.
    PlainSerializer(lambda model, info: (info.context == "file" and model.source) or model.id),
]


class Encoding(Settings):
    """The wavelet codecs' fixed parameters, which `daic tune` chooses."""

    tissue_strength: Number = Field(
        1.0,
        ge=0,
        le=2,
        description="The strength of tissue-aware coding, from 0 to 2. Above 1, it takes more "
        "bits from air and bone.",
    )
    levels: int = Field(
        5, ge=1, le=6, description="The number of wavelet decomposition levels, from 1 to 6."
    )
    block_size: Literal[16, 32, 64] = Field(
        default=64,
        description="The side of a code-block: 16, 32 or 64. It applies only to JPEG 2000, and "
        "only if the system has the OpenJPEG library for glymur.",
    )
    local_steps: Annotated[bool, Added] = Field(
        default=False,
        description="If true, the quantiser steps follow the local noise, which makes files "
        "smaller. It applies only under the noise judge. `daic tune` does not "
        "change it.",
    )


class Rule(Settings):
    """Changes the policy for the images that match. What it leaves out stays as it was."""

    name: str = Field(
        min_length=1,
        description="The name of the rule. It appears in the record of each image that the rule "
        "matches.",
    )
    match: Match = Field(
        default_factory=Match,
        description="The conditions that an image must meet. Without any, the rule matches "
        "every image.",
    )
    action: Action | None = Field(
        default=None, description="Replaces the policy's `action` for the matching images."
    )
    codec: Codecs | None = Field(
        default=None, description="Replaces the policy's `codec` for the matching images."
    )
    lossless_codec: LosslessCodecs | None = Field(
        default=None, description="Replaces the policy's `lossless_codec` for the matching images."
    )
    model: ModelOrFile | None = Field(
        default=None,
        description="Replaces the policy's `model` for the matching images. That model's own "
        "windows are then used, unless the rule also sets `windows`.",
    )
    windows: tuple[Window, ...] | None = Field(
        default=None, description="Replaces the policy's `windows` for the matching images."
    )
    guards: Guards | None = Field(
        default=None,
        description="Changes the guards that it names for the matching images, and keeps the "
        "other guards.",
    )
    allow: Annotated[Allowed | None, Added] = Field(
        default=None, description="Replaces the policy's `allow` for the matching images."
    )
    beyond_model: Annotated[Beyond | None, Added] = Field(
        default=None, description="Replaces the policy's `beyond_model` for the matching images."
    )


class _Tables(Settings):
    """The settings that `Policy.replace` changes key by key."""

    guards: Guards = Field(default_factory=Guards)
    encoding: Encoding = Field(default_factory=Encoding)


class PolicyWarning(UserWarning):
    """A policy is valid, but probably not what its author meant."""


class Policy(Settings):
    """The settings that decide how images are compressed and judged.

    `Policy()` is the default preset. A policy is checked when it is made, and cannot be changed
    afterwards. A value that is valid but unlikely to match any image gives a warning.

    Arguments:

    - `**settings`: The keys of a policy file. Give a table, such as `guards`, as a dictionary.
      `model` takes a path or a `Model`.

    Raises:

    - `DaicError`: A key is unknown, a value is wrong, or the settings contradict each other.
    """

    version: Literal[1] = Field(default=1, description="The version of the policy format.")
    name: str = Field(
        default="default",
        description="The name of the policy. Each record contains it, with a digest of the "
        "settings and the model. For a policy file, the default is the file's name "
        "without its extension.",
    )
    action: Action = Field(
        default="lossy",
        description="The most that daic may do to an image: `lossy`, `lossless` or `unchanged`.",
    )
    codec: Codecs = Field(
        default=("jpeg2000",),
        description="The lossy codec: `jpeg2000`, `htj2k`, `jpeg` or one from a plugin. With a "
        "list, daic keeps the smallest result. `auto` means `jpeg2000` and `jpeg`, "
        "and is the default if `effort` is `max`.",
    )
    lossless_codec: LosslessCodecs | None = Field(
        default=None,
        description="The codec for images that stay exact: `jpeg2000-lossless`, "
        "`htj2k-lossless`, `jpeg-lossless`, `jpeg-ls` or `jpegxl-lossless`. The "
        "default is the lossless counterpart of the first lossy codec. With a list, "
        "each series gets the codec that makes it smallest. If JPEG XL is among "
        "them, baseline JPEG is also repacked without further loss.",
    )
    model: ModelOrFile = Field(
        default_factory=Model.load,
        description="The model that judges lossy results: `bundled`, or a file from `daic "
        "train`. A relative path starts from the folder of the policy file.",
    )
    assume_body_part: Annotated[str, AfterValidator(canonical_body_part)] | None = Field(
        default=None,
        description="The body part to assume, such as `head`, for images that name none. It "
        "never overrides a body part that the header names.",
    )
    uid: Annotated[Literal["derive", "keep"], AnyCase] = Field(
        default="derive",
        description="With `derive`, a lossy result gets a new SOP Instance UID. With `keep`, it "
        "keeps the UID of its original. `keep` does not conform to DICOM, and is "
        "only for archives that already work that way.",
    )
    series_uid: Annotated[Literal["keep", "derive"], AnyCase, Added] = Field(
        default="keep",
        description="With `keep`, lossy results stay in their series. With `derive`, they get a "
        "new Series Instance UID, so that restored originals never share a series "
        "with them. This helps with a PACS that cannot delete. `derive` cannot be "
        'combined with `uid = "keep"`.',
    )
    effort: Annotated[Literal["normal", "max"], AnyCase] = Field(
        default="normal",
        description="`normal` or `max`. With `max`, daic also searches the encoder's parameters "
        "for each image, and the default codec becomes `auto`.",
    )
    tissue_aware: bool = Field(
        default=True,
        description="If true, the wavelet encoder keeps more detail in soft tissue, and less in "
        "air and dense bone. It applies only under a model of the head.",
    )
    protect_sources: Annotated[bool, Added] = Field(
        default=False,
        description="If true, a series stays lossless when a reformat or a screenshot names its "
        "images as sources. By default such references protect nothing, because "
        "they only record provenance and nearly every CT study has them.",
    )
    allow: Annotated[Allowed, Added] = Field(
        default=(),
        description="The kinds of image that may become lossy although they normally stay "
        "lossless, such as `children` or `diffusion`. The manual's page on policies "
        "lists the kinds.",
    )
    beyond_model: Annotated[Beyond, Added] = Field(
        default="lossless",
        description="What happens to CT, MR and radiographs that the model does not cover. With "
        "`lossless`, they stay exact. With `noise`, the noise judge decides.",
    )
    noise_caps: Annotated[NoiseCaps, Added] = Field(
        default=NoiseCaps(),
        description="The highest compression ratio for each kind of image under the noise judge.",
    )
    windows: tuple[Window, ...] = Field(
        default=(),
        description="The display windows in which the model judges an image. The default is the "
        "model's own windows.",
    )
    guards: Guards = Field(
        default_factory=Guards, description="The limits that every lossy result must meet."
    )
    encoding: Encoding = Field(
        default_factory=Encoding,
        description="The fixed parameters of the JPEG 2000 and HTJ2K encoders.",
    )
    rules: tuple[Rule, ...] = Field(
        default=(),
        description="Rules that change the policy for some images. The first rule that matches "
        "an image applies, and any key that it leaves out keeps the policy's value.",
    )

    def __init__(self, **settings: Any) -> None:
        self._fill(settings)._warn()

    def _fill(self, settings: dict[str, Any]) -> Self:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise PolicyError(explain(error, Policy)) from None
        return self

    def _warn(self, already: tuple[str, ...] = ()) -> Self:
        for warning in self.warnings:
            if warning not in already:
                warnings.warn(warning, PolicyWarning, stacklevel=3)
        return self

    @model_validator(mode="before")
    @classmethod
    def _max_effort_searches_codecs(cls, settings: Any) -> Any:
        thorough = isinstance(settings, dict) and str(settings.get("effort")).lower() == "max"
        return {"codec": _AUTO} | settings if thorough else settings

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.uid, self.series_uid) == ("keep", "derive"):
            raise ValueError('series_uid: an image cannot change its series under uid = "keep"')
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
            for name in self.lossless_names:
                registry.lossless_codec(name)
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
        """Reads a preset or a policy file.

        Arguments:

        - `source`: The name of a preset, such as `"cautious"`, or the path of a TOML file. A `Path`
          always means a file.

        Raises:

        - `DaicError`: There is no such preset or file, or the file is empty or not a valid policy.
        """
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
            return cls.__new__(cls)._fill(settings)._warn()
        except PolicyError as error:
            raise PolicyError(f"{path}: {error}") from None

    def replace(self, **changes: Any) -> "Policy":
        """Returns a copy of the policy with some settings changed.

        Arguments:

        - `**changes`: The keys to change, with their new values. In `guards` and `encoding`, only
          the keys that you name change.

        Raises:

        - `DaicError`: The changed policy is not valid.
        """
        return self._changed(changes)._warn(self.warnings)

    def _changed(self, changes: dict[str, Any]) -> "Policy":
        settings = {key: getattr(self, key) for key in self.model_fields_set} | changes
        try:
            tables = _Tables(**{key: changes[key] for key in _Tables.model_fields.keys() & changes})
        except ValidationError as error:
            raise PolicyError(explain(error, Policy)) from None
        if "encoding" in changes:
            named = tables.encoding.model_dump(exclude_unset=True)
            settings["encoding"] = self.encoding.model_copy(update=named)
        if "guards" in changes:
            inherited = self.guards
            if tables.guards.metrics and changes.keys() & {"model", "windows"}:
                # New metrics for a new model or new windows: the old ones may mean nothing there.
                bare = Policy.__new__(Policy)._fill(settings | {"rules": ()})
                usable = tuple(filter(bare._can_measure, inherited.metrics))
                inherited = inherited.model_copy(update={"metrics": usable})
            settings["guards"] = inherited.under(tables.guards)
        return Policy.__new__(Policy)._fill(settings)

    def _can_measure(self, guard: MetricGuard) -> bool:
        weighted = hasattr(registry.metric(guard.metric), "factors")
        return guard.window in (None, *(window.name for window in self.active_windows)) and (
            not weighted or guard.metric in self.model.scores
        )

    def to_toml(self) -> str:
        """Returns the text of a TOML file that loads as this policy."""
        import tomli_w

        document = self.model_dump(mode="json", exclude_none=True, context="file")
        if self.judges_by_noise:
            for key in set(HEAD_LIMITS) - self.guards.stated_limits.keys():
                del document["guards"][key]
        # A rule's guards override only the keys that it names, so it must name no others.
        document["rules"] = [
            rule.model_dump(mode="json", exclude_unset=True, exclude_none=True, context="file")
            for rule in self.rules
        ]
        for rule, table in zip(self.rules, document["rules"], strict=True):
            if rule.guards and "max_ratio" in rule.guards.model_fields_set:
                table["guards"].setdefault("max_ratio", NO_CAP)
        return tomli_w.dumps(
            {key: value for key, value in document.items() if value not in ([], {})}
        )

    @cached_property
    def id(self) -> str:
        """The policy's name, with a digest that changes whenever a setting or a model changes."""
        content = "".join(each.model_dump_json(context=DIGEST) for each in (self, *self.variants))
        if self.judges_by_noise:
            content += str([each.guards.stated_limits for each in (self, *self.variants)])
        return f"{self.name}@{hashlib.sha256(content.encode()).hexdigest()[:12]}"

    @property
    def judges_by_noise(self) -> bool:
        """Whether the policy, or any of its rules, turns the noise judge on."""
        return any(each.beyond_model == "noise" for each in (self, *self.variants))

    @property
    def may_lose(self) -> bool:
        """Whether an image that matches none of the rules can become lossy."""
        return self.action == "lossy" and self.guards.max_ratio != 1

    @property
    def warnings(self) -> tuple[str, ...]:
        """A message for each value that is valid, but unlikely to match any image."""
        assumed = filter(None, [self.assume_body_part])
        found = [f"assume_body_part: {each}" for each in terms.doubts("body_part", assumed)]
        for rule in self.rules:
            for key in terms.KNOWN:
                doubts = terms.doubts(key, getattr(rule.match, key))
                found += [f"rule '{rule.name}': match.{key}: {each}" for each in doubts]
        return tuple(dict.fromkeys(found))

    @property
    def active_windows(self) -> tuple[Window, ...]:
        """The windows in which images are judged: the policy's own, or else the model's."""
        return self.windows or self.model.windows

    @property
    def lossless_name(self) -> str:
        """The name of the first lossless codec."""
        return self.lossless_names[0]

    @property
    def lossless_names(self) -> tuple[str, ...]:
        """The names of the lossless codecs. By default, the first lossy codec's counterpart."""
        found = self.lossless_codec or registry.lossy_codec(self.codec[0]).lossless
        return (found,) if isinstance(found, str) else found

    @cached_property
    def variants(self) -> tuple["Policy", ...]:
        """For each rule, in order, the policy that applies to the images that it matches."""
        return tuple(self._under(rule) for rule in self.rules)

    def resolve(self, facts: Facts) -> tuple["Policy", str | None]:
        """Returns the policy for one image, and the name of the first rule that matches it.

        If no rule matches, it returns this policy and `None`.

        Arguments:

        - `facts`: The values from the image's header that rules can test.
        """
        for rule, variant in zip(self.rules, self.variants, strict=True):
            if _applies(rule.match, variant, facts):
                return variant, rule.name
        return self, None

    def _under(self, rule: Rule) -> "Policy":
        changes = {key: v for key, v in rule if v is not None and key not in ("name", "match")}
        if rule.model is not None:
            changes.setdefault("windows", ())  # The other model's windows mean nothing to this one.
        try:
            return self._changed(changes | {"rules": ()})
        except PolicyError as error:
            raise ValueError(f"rule '{rule.name}': {error}") from None


def _applies(match: Match, variant: Policy, facts: Facts) -> bool:
    """Where tags and descriptions give different body parts, the doubt never adds to the loss."""
    if facts.stated_part is None:
        return match.holds(facts)
    as_stated = match.holds(dataclasses.replace(facts, body_part=facts.stated_part))
    if not variant.may_lose:
        return as_stated or match.holds(facts)
    # A model that names its parts checks them itself. One that does not relies on this rule.
    return match.holds(facts) if variant.model.scope.body_parts else as_stated
