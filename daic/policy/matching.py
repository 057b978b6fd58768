"""Which images a policy rule applies to."""

import re
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Annotated, Self

from pydantic import AfterValidator, Field, NonNegativeInt, model_validator

from daic.errors import suggest
from daic.runtime.settings import Added, Number, OneOrMany, Settings, Word, Words

_SAME_PART = {"brain": "head", "skull": "head", "thorax": "chest"}


def canonical_body_part(name: str) -> str:
    word = name.strip().lower()
    return _SAME_PART.get(word, word)


def _modality(word: str) -> str:
    """A rule with a mistyped one would never match, and nobody would notice."""
    if not re.fullmatch(r"[a-z0-9_]+", word):
        raise ValueError(f"'{word}' is no modality; write DICOM's code alone, such as CT or MR")
    return word


Modality = Annotated[Word, AfterValidator(_modality)]


def _sop_class_uid(text: str) -> str:
    """Takes a UID, or its name or keyword in the standard."""
    if re.fullmatch(r"[0-9.]+", text := text.strip()):
        return text
    from pydicom import uid

    classes = {
        key.lower(): str(value)
        for key, value in vars(uid).items()
        if isinstance(value, uid.UID) and value.type == "SOP Class"
    }
    keyword = re.sub(r"[\W_]", "", text.lower())
    if keyword not in classes:
        raise ValueError(
            f"'{text}' is no SOP class: give its UID, or {suggest(keyword, classes):.80}"
        )
    return classes[keyword]


@dataclass(frozen=True)
class Facts:
    """What rules can ask of an image. Words are in lower case; None is unknown.

    Free text from the header can hold names, so it stays out of the repr.
    """

    modality: str | None = None
    body_part: str | None = field(default=None, repr=False)
    sop_class: str | None = None
    slice_thickness: float | None = None
    sender: str | None = None
    age_days: int | None = None
    #: In completed years, at the study.
    patient_age: int | None = None
    image_type: tuple[str, ...] = field(default=(), repr=False)
    #: The study's and the series'.
    descriptions: tuple[str, ...] = field(default=(), repr=False)
    protocol: tuple[str, ...] = field(default=(), repr=False)
    priority: tuple[str, ...] = field(default=(), repr=False)
    manufacturer: tuple[str, ...] = field(default=(), repr=False)
    kernel: tuple[str, ...] = field(default=(), repr=False)
    sequence: tuple[str, ...] = field(default=(), repr=False)
    #: What the tags or the policy state, where the descriptions made `body_part` something else.
    stated_part: str | None = field(default=None, repr=False)
    #: Of MR: how it was read out and weighted, such as `se t2`.
    weighting: str | None = None


class Match(Settings):
    """Every condition given must hold. An unknown fact meets no condition on it."""

    modality: Annotated[tuple[Modality, ...], OneOrMany] = Field(
        default=(), description="One modality or a list, such as `CT`."
    )
    body_part: Annotated[
        tuple[Annotated[str, AfterValidator(canonical_body_part)], ...], OneOrMany
    ] = Field(
        default=(),
        description="One body part or a list. `brain` and `skull` count as `head`, and `thorax` "
        "counts as `chest`.",
    )
    sop_class: Annotated[tuple[Annotated[str, AfterValidator(_sop_class_uid)], ...], OneOrMany] = (
        Field(
            default=(),
            description="One SOP class or a list, as UIDs or as names such as `CT Image Storage`.",
        )
    )
    sender: Words = Field(
        default=(),
        description="One calling AE title or a list. For a file, daic uses the sending or "
        "source AE title in its file meta information.",
    )
    min_slice_thickness: Number | None = Field(
        default=None, description="The smallest slice thickness that matches, in millimetres."
    )
    max_slice_thickness: Number | None = Field(
        default=None, description="The largest slice thickness that matches, in millimetres."
    )
    min_age_days: NonNegativeInt | None = Field(
        default=None,
        description="Matches if at least this many days have passed since the Study Date.",
    )
    max_age_days: NonNegativeInt | None = Field(
        default=None,
        description="Matches if at most this many days have passed since the Study Date.",
    )
    min_patient_age: Annotated[NonNegativeInt | None, Added] = Field(
        default=None,
        description="The lowest patient age that matches, in completed years at the time of the "
        "study.",
    )
    max_patient_age: Annotated[NonNegativeInt | None, Added] = Field(
        default=None,
        description="The highest patient age that matches, in completed years at the time of "
        "the study. For example, 17 includes the day before the eighteenth "
        "birthday.",
    )
    image_type: Annotated[Words, Added] = Field(
        default=(),
        description="One value or a list. It matches if any value of Image Type or Frame Type "
        "is among them.",
    )
    priority: Annotated[Words, Added] = Field(
        default=(),
        description="One priority or a list, such as `STAT`. It is compared with the requested "
        "procedure's priority and the reporting priority.",
    )
    description: Annotated[Words, Added] = Field(
        default=(),
        description='One wildcard pattern or a list, such as `"*stroke*"`, for the Study '
        "Description or the Series Description.",
    )
    protocol: Annotated[Words, Added] = Field(
        default=(), description="One wildcard pattern or a list, for the Protocol Name."
    )
    manufacturer: Annotated[Words, Added] = Field(
        default=(),
        description="One wildcard pattern or a list, for the manufacturer of the equipment.",
    )
    kernel: Annotated[Words, Added] = Field(
        default=(), description="One wildcard pattern or a list, for the reconstruction kernel."
    )
    sequence: Annotated[Words, Added] = Field(
        default=(),
        description="One wildcard pattern or a list, for the Scanning Sequence or the name of "
        "the MR sequence.",
    )

    @model_validator(mode="after")
    def _possible(self) -> Self:
        for fact in ("slice_thickness", "age_days", "patient_age"):
            low, high = getattr(self, f"min_{fact}"), getattr(self, f"max_{fact}")
            if low is not None and high is not None and low > high:
                raise ValueError(f"min_{fact} is above max_{fact}, so nothing can match")
        return self

    def holds(self, facts: Facts) -> bool:
        return (
            _among(facts.modality, self.modality)
            and _among(facts.body_part, self.body_part)
            and _among(facts.sop_class, self.sop_class)
            and _among(facts.sender, self.sender)
            and _between(facts.slice_thickness, self.min_slice_thickness, self.max_slice_thickness)
            and _between(facts.age_days, self.min_age_days, self.max_age_days)
            and _between(facts.patient_age, self.min_patient_age, self.max_patient_age)
            and _any_among(facts.image_type, self.image_type)
            and _any_among(facts.priority, self.priority)
            and _fits(facts.descriptions, self.description)
            and _fits(facts.protocol, self.protocol)
            and _fits(facts.manufacturer, self.manufacturer)
            and _fits(facts.kernel, self.kernel)
            and _fits(facts.sequence, self.sequence)
        )

    def days_until_change(self, age_days: int) -> int | None:
        """How long until a study of this age starts or stops meeting the age conditions."""
        edges = (self.min_age_days, None if self.max_age_days is None else self.max_age_days + 1)
        return min((e - age_days for e in edges if e is not None and e > age_days), default=None)


def _among(fact: str | None, choices: tuple[str, ...]) -> bool:
    return not choices or fact in choices


def _any_among(facts: tuple[str, ...], choices: tuple[str, ...]) -> bool:
    return not choices or any(fact in choices for fact in facts)


def _fits(facts: tuple[str, ...], patterns: tuple[str, ...]) -> bool:
    return not patterns or any(fnmatchcase(fact, each) for fact in facts for each in patterns)


def _between(fact: float | None, low: float | None, high: float | None) -> bool:
    if fact is None:
        return low is None and high is None
    return (low is None or fact >= low) and (high is None or fact <= high)
