"""What a study shows and asks. The defaults follow the thesis's study of head CT."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationError, model_validator

from daic.errors import PolicyError
from daic.model.network import Window
from daic.pipeline.scope.sequences import parse_sequence
from daic.policy.matching import Modality, canonical_body_part
from daic.policy.schema import Codecs
from daic.runtime.formats import DocumentFormat
from daic.runtime.settings import AnyCase, Number, OneOrMany, Settings, explain, read_toml

#: The thesis's Table 4.2. The best score is 1.
SCALE = {
    1: "Certainly does not compromise diagnosis",
    2: "Possibly does not compromise diagnosis",
    3: "Inconclusive",
    4: "Possibly compromises diagnosis",
    5: "Certainly compromises diagnosis",
}
BEST_SCORE = 1

FORMAT = DocumentFormat("study design")


class RatedWindow(Window):
    criteria: Annotated[tuple[str, ...], OneOrMany] = Field(
        default=(),
        description="The anatomical structures that readers score in this window. Only a rating "
        "study needs them.",
    )

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len({each.strip().lower() for each in self.criteria} - {""}) < len(self.criteria):
            raise ValueError("each criterion must have its own wording")
        return self


#: With the criteria of the thesis's Table 3.2.
_HEAD_CT = (
    RatedWindow(
        name="brain",
        center=40,
        width=80,
        criteria=(
            "Border between white and grey matter",
            "Basal ganglia",
            "Ventricular system",
            "CSF space around the mesencephalon",
            "CSF space around the brain",
            "Great vessels and choroid plexuses, after contrast",
        ),
    ),
    RatedWindow(
        name="bone",
        center=300,
        width=1500,
        criteria=(
            "Cortical and trabecular bone",
            "Air-filled compartments",
            "Sella turcica",
            "Contours of the cerebellum",
            "Border between cerebellar white and grey matter",
            "CSF space around the brainstem",
            "Great vessels and choroid plexuses, after contrast",
        ),
    ),
)


Task = Literal["rate", "detect", "compare"]
_SLICES = {"detect": 60, "compare": 8}


class Design(Settings):
    version: Literal[1] = Field(default=1, description="The version of the study design format.")
    task: Annotated[Task, AnyCase] = Field(
        default="rate",
        description="What the readers do: `rate` anatomical criteria, `detect` lesions, or "
        "`compare` each result with its original.",
    )
    modality: Modality | None = Field(
        default=None,
        description="The modality of the images to sample. By default, the study samples what "
        "the policy covers.",
    )
    body_part: Annotated[str, AfterValidator(canonical_body_part)] | None = Field(
        default=None,
        description="The body part of the images to sample. It needs `modality` too. By "
        "default, the study samples what the policy covers.",
    )
    sequence: Annotated[str, AfterValidator(parse_sequence)] | None = Field(
        default=None,
        description="For a rating study of MR: the sequence to sample, in words from `ep se gr "
        "t1 t2 t2star pd flair stir`, such as `se t2`. The default is the most "
        "common sequence among the images.",
    )
    windows: tuple[RatedWindow, ...] = Field(
        _HEAD_CT,
        min_length=1,
        description="The display windows. The default is the brain and bone windows, with the "
        "criteria of Gonçalves's thesis. A window's `judged_as` names the window of "
        "the present model that is used to place the levels. `detect` and "
        "`compare` open in the first window, and need no `criteria`.",
    )
    slices: int = Field(
        6,
        ge=1,
        description="The number of slices to sample. The default is 6 for `rate`, 60 for "
        "`detect` and 8 for `compare`.",
    )
    codecs: Codecs = Field(
        default=("jpeg2000", "jpeg"),
        description="The lossy codecs to test. The default is `jpeg2000` and `jpeg` for `rate`, "
        "and the policy's codecs for the other tasks.",
    )
    levels: tuple[Annotated[Number, Field(gt=0, le=64)], ...] = Field(
        (0.5, 1, 2, 4, 8),
        min_length=1,
        description="The compression levels, as multiples of the quantiser step at which the "
        "policy stops accepting. Each is above 0 and at most 64. A detection study "
        "has only one level, which is 1 by default.",
    )
    repeats: Number = Field(
        0.1,
        ge=0,
        le=1,
        description="In a rating study: the fraction of the images that is shown a second time, "
        "from 0 to 1.",
    )
    readers: int = Field(
        2,
        ge=1,
        le=100,
        description="The number of readers, from 1 to 100. The default is 2 for `rate`, and 3 "
        "for the other tasks.",
    )
    break_minutes: Number = Field(
        30, gt=0, description="The minutes of reading after which the page suggests a break."
    )
    consent: str = Field(
        default="", description="Your own text for the consent page. It is shown after daic's text."
    )
    margin: Number = Field(
        0.05,
        gt=0,
        lt=0.3,
        description="In a detection study: the largest loss of wAFROC area that still counts as "
        "non-inferior. It is above 0 and below 0.3. Choose it before anyone reads.",
    )
    lesion_mm: Number = Field(
        5,
        ge=1,
        le=30,
        description="In a detection study: the diameter of the inserted lesions, from 1 to 30 mm.",
    )
    contrast: Number = Field(
        6,
        gt=0,
        le=50,
        description="In a detection study: the contrast of the inserted lesions, as a multiple "
        "of the contrast that `daic validate` uses. It is above 0 and at most 50.",
    )

    @model_validator(mode="before")
    @classmethod
    def _as_the_task_needs(cls, given: Any) -> Any:
        task = str(given.get("task")).strip().lower() if isinstance(given, dict) else "rate"
        if task not in ("detect", "compare"):
            return given
        usual: dict[str, Any] = {"slices": _SLICES[task], "readers": 3}
        return usual | ({"levels": (1,)} if task == "detect" else {}) | given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({window.name for window in self.windows}) < len(self.windows):
            raise ValueError("windows: two have the same name")
        if self.task == "rate" and not all(window.criteria for window in self.windows):
            raise ValueError("windows: each needs criteria, the structures to be rated")
        if self.task == "detect" and len(self.levels) > 1:
            raise ValueError("levels: a detection study tests one; leave it out for the policy's")
        if self.body_part and not self.modality:
            raise ValueError("body_part needs a modality too")
        return self

    @classmethod
    def load(cls, file: Path | None, **flags: Any) -> "Design":
        given = {key: value for key, value in flags.items() if value not in (None, [])}
        try:
            return cls.model_validate((read_toml(file, FORMAT) if file else {}) | given)
        except ValidationError as error:
            raise PolicyError(f"{file or 'options'}: {explain(error, cls)}") from None

    def window(self, name: str) -> RatedWindow:
        return next(window for window in self.windows if window.name == name)
