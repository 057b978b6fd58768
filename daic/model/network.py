"""A trained model and its posterior. Plain arithmetic, so judging never imports scikit-learn."""

import hashlib
import json
import math
from collections.abc import Mapping
from functools import cache, cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, PrivateAttr, ValidationError, model_validator

from daic.errors import ModelError
from daic.runtime.formats import DocumentFormat, upgraded
from daic.runtime.settings import DIGEST, Added, Number, Settings, Word, Words, explain, read_text

FORMAT = DocumentFormat("model")
BUNDLED = "bundled"
BUNDLED_FILE = Path(__file__).with_name("head-ct.json")

Verdict = Literal["compromises", "inconclusive", "does_not_compromise"]
#: From worst to best. Every triple in a model is in this order.
VERDICTS: tuple[Verdict, ...] = ("compromises", "inconclusive", "does_not_compromise")

_CLOSEST = 1e-9  # Keeps the feature of a perfect score finite.
_LARGEST = 1e6


class Window(Settings):
    """A linear window, in modality values."""

    name: Word = Field(min_length=1, description="The name of the window, such as `brain`.")
    center: Number = Field(description="The centre of the window, in modality values (HU for CT).")
    width: Number = Field(
        gt=0, description="The width of the window, in modality values. It must be above 0."
    )
    judged_as: Word | None = Field(
        default=None,
        description="The name of the model's window whose network judges this window. Set it if "
        "the model has no window with this `name`.",
    )

    @property
    def node(self) -> str:
        return self.judged_as or self.name


class Scope(Settings):
    """The images that a model's ratings speak for. An empty list does not restrict."""

    modalities: Words = Field(min_length=1)
    body_parts: Words = ()
    sop_classes: tuple[str, ...] = ()
    original: bool = True
    axial: bool = False
    hounsfield: bool = False
    #: Of MR, such as `se t2`.
    sequences: Annotated[Words, Added] = ()

    def describe(self) -> str:
        """Such as `original axial head CT`."""
        words = ["original" * self.original, "axial" * self.axial, " or ".join(self.body_parts)]
        kinds = (" or ".join(each).upper() for each in (self.sequences, self.modalities))
        return " ".join(filter(None, [*words, *kinds]))


class Input(Settings):
    """A metric as the network sees it."""

    name: str
    higher_is_better: bool
    ideal: float | None

    def feature(self, value: float) -> float:
        """Rises with quality: −log of the distance to the ideal score, where there is one."""
        sign = 1 if self.higher_is_better else -1
        if math.isnan(value):
            return -_LARGEST
        if self.ideal is None:
            return min(max(sign * value, -_LARGEST), _LARGEST)
        return -math.log(min(max(sign * (self.ideal - value), _CLOSEST), 1e300))

    def value(self, feature: float) -> float:
        sign = 1 if self.higher_is_better else -1
        return sign * feature if self.ideal is None else self.ideal - sign * math.exp(-feature)


class Gaussians(Settings):
    """One feature in one window, given the verdict.

    A shared variance and ordered means make the log-odds of a better verdict linear and rising in
    the feature. That is what keeps the posterior monotone.
    """

    means: tuple[float, float, float]
    variance: PositiveFloat

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if list(self.means) != sorted(self.means):
            raise ValueError("the means must rise with the verdict")
        return self


class Network(Settings):
    """Naive Bayes for one codec family: verdict and window are the parents of each metric."""

    priors: tuple[PositiveFloat, PositiveFloat, PositiveFloat]
    windows: dict[str, dict[str, Gaussians]]

    def log_joint(self, window: str, features: Mapping[str, float]) -> list[float]:
        """For each verdict, up to a constant."""
        scores = [math.log(prior) for prior in self.priors]
        for name, node in self.windows[window].items():
            for index, mean in enumerate(node.means):
                scores[index] += mean * (features[name] - mean / 2) / node.variance
        return scores

    def posterior(self, window: str, features: Mapping[str, float]) -> dict[Verdict, float]:
        scores = self.log_joint(window, features)
        weights = [math.exp(score - max(scores)) for score in scores]
        return {v: weight / sum(weights) for v, weight in zip(VERDICTS, weights, strict=True)}

    def above_floors(self, window: str, features: Mapping[str, float]) -> dict[str, float]:
        """By how much each feature exceeds its mean among inconclusive images."""
        return {name: features[name] - node.means[1] for name, node in self.windows[window].items()}


class Score(Settings):
    """A weighted sum of metrics that was fitted to the readers' scores."""

    intercept: float
    weights: dict[str, float]
    #: Pearson's, with those scores, leaving out one slice at a time.
    held_out_correlation: float

    def of(self, values: Mapping[str, float]) -> float:
        return self.intercept + sum(weight * values[name] for name, weight in self.weights.items())


class Row(Settings):
    """One rated image, as much of it as a refit needs."""

    image: str
    slice: str
    patient: str | None = None
    window: str
    network: str
    metrics: dict[str, float]
    #: The readers' mean, from 1 (worst) to 5 (best).
    score: float | None = None
    label: Verdict


class Model(Settings):
    """A trained model, which judges whether a lossy image is acceptable.

    It holds one network for each codec family, the kinds of image that it covers, and the rated
    images' rows that it was fitted on. Get one from `Model.load`.
    """

    #: Marks the file as a daic model.
    format: Literal["daic-model"] = "daic-model"
    #: The version of the model format.
    version: Literal[1] = 1
    #: The model's name, which appears in records.
    name: str
    #: Who made the ratings.
    credit: str = ""
    #: Where the training labels came from.
    labels: str
    #: The images that the model covers.
    scope: Scope
    #: The windows in which images were rated.
    windows: tuple[Window, ...] = Field(min_length=1)
    #: The metrics that the networks use.
    inputs: tuple[Input, ...] = Field(min_length=1)
    #: One network for each codec family.
    networks: dict[str, Network] = Field(min_length=1)
    #: The fitted weights of metrics such as `pqs` and `omw`.
    scores: dict[str, Score] = Field(default_factory=dict)
    #: The rated images' metric values and labels.
    rows: tuple[Row, ...]

    _source: str | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        inputs = {each.name for each in self.inputs}
        for family, network in self.networks.items():
            for window in self.windows:
                if set(network.windows.get(window.name, ())) != inputs:
                    raise ValueError(f"the {family} network lacks a metric in {window.name}")
        return self

    @classmethod
    def load(cls, path: str | Path = BUNDLED) -> "Model":
        """Reads a model.

        Arguments:

        - `path`: A JSON file from `daic train`, or `"bundled"` for the bundled head CT model.

        Raises:

        - `DaicError`: The file cannot be read, is not a model, is damaged, or has a newer format.
        """
        if str(path).lower() == BUNDLED:
            return _bundled()
        return _read(Path(path), str(Path(path).absolute()))

    def to_json(self) -> str:
        """Returns the text of a model file.

        Each training row has its own line, so that two versions of a model are easy to compare.
        """
        document = self.model_dump(mode="json", exclude_none=False)
        if not self.scope.sequences:
            del document["scope"]["sequences"]
        rows = ",\n".join(f"  {json.dumps(row)}" for row in document.pop("rows"))
        return f'{json.dumps(document, indent=1)[:-2]},\n "rows": [\n{rows}\n ]\n}}\n'

    @property
    def source(self) -> str | None:
        """The path of the file that the model was read from, `bundled`, or `None`."""
        return self._source

    @cached_property
    def id(self) -> str:
        """The model's name, with a digest that changes whenever the model changes."""
        content = self.model_dump_json(context=DIGEST)
        return f"{self.name}@{hashlib.sha256(content.encode()).hexdigest()[:12]}"

    def features(self, values: Mapping[str, float]) -> dict[str, float]:
        """Converts metric values to the networks' features, which rise with image quality.

        Arguments:

        - `values`: The value of each of the model's input metrics, by name.

        Raises:

        - `KeyError`: The value of an input metric is missing.
        """
        return {each.name: each.feature(values[each.name]) for each in self.inputs}

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        return f"<Model {self.id}>"


@cache
def _bundled() -> Model:
    return _read(BUNDLED_FILE, BUNDLED)


def _read(path: Path, source: str) -> Model:
    try:
        document: Any = json.loads(read_text(path, ModelError))
    except (json.JSONDecodeError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != "daic-model":
        raise ModelError(f"{path} is not a daic model; make one with `daic train`")
    document = upgraded(document, FORMAT, path, ModelError)
    try:
        model = Model.model_validate(document)
    except ValidationError as error:
        raise ModelError(f"{path} is damaged ({explain(error, Model)}); train it again") from None
    model._source = source
    return model
