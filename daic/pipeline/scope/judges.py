"""Which judge speaks for an image: the model where it covers it, else its own noise if asked."""

from dataclasses import dataclass

from pydicom import Dataset, uid

from daic.backends import Frame
from daic.dicom.values import text
from daic.errors import ImageError
from daic.pipeline.scope import coverage, trunk
from daic.pipeline.scope.markers import image_types
from daic.policy.matching import Facts
from daic.policy.schema import Policy
from daic.reasons import ReasonCode
from daic.search.noise.rule import KINDS, Kind, NoiseRule

TRY_NOISE = "--policy archive judges such images against their own noise"

#: Radiographs "for processing" are a detector's raw values, which programs compute on.
_CLASSES: dict[Kind, tuple[str, ...]] = {
    "ct": coverage.CT_CLASSES,
    "mr": (
        uid.MRImageStorage,
        uid.EnhancedMRImageStorage,
        uid.LegacyConvertedEnhancedMRImageStorage,
    ),
    "radiograph": (
        uid.ComputedRadiographyImageStorage,
        uid.DigitalXRayImageStorageForPresentation,
    ),
}
_HEAD = ("head", "headneck")
_CAPTURED = ("SCREEN SAVE", "SCREENSAVE", "SCREEN_SAVE", "PATIENT_INFO", "DOSE_INFO")


@dataclass(frozen=True)
class ByNoise:
    """An image that is judged against its own noise."""

    policy: Policy
    kind: Kind
    #: None if no body part is named.
    head: bool | None

    def rule(self, frame: Frame) -> NoiseRule:
        """The head's cap is the lower, so CT of no named part has it unless it shows a trunk."""
        head = self.head
        if head is None and self.kind == "ct" and self.policy.noise_caps.head_ct:
            values = frame.rescale()
            head = not (
                trunk.is_wide(values, frame.spacing) or trunk.has_lungs(values, frame.spacing)
            )
        return NoiseRule.of(self.policy, self.kind, head=bool(head))


def judge_for(header: Dataset, facts: Facts, policy: Policy) -> ByNoise | None:
    """None for the model. Raises the reason if neither judge speaks for the image."""
    try:
        coverage.check_covered(header, facts, policy.model.scope, policy.allow)
    except ImageError:
        if policy.beyond_model != "noise":
            raise
        parts = {facts.body_part, facts.stated_part}
        head = None if parts == {None} else not parts.isdisjoint(_HEAD)
        return ByNoise(policy, _kind_of(header, facts), head)
    return None


def _kind_of(header: Dataset, facts: Facts) -> Kind:
    if (kind := KINDS.get(facts.modality or "")) is None:
        raise ImageError(ReasonCode.NO_JUDGE_MODALITY, (facts.modality or "").upper()[:16])
    if facts.sop_class not in _CLASSES[kind]:
        raise ImageError(ReasonCode.NO_JUDGE_SOP_CLASS, uid.UID(facts.sop_class or "").name)
    if text(header, "PresentationIntentType").upper() == "FOR PROCESSING":
        raise ImageError(ReasonCode.FOR_PROCESSING)
    types = image_types(header)
    if "LOCALIZER" in types or not types.isdisjoint(_CAPTURED):
        raise ImageError(ReasonCode.NO_JUDGE_LOCALISER_OR_CAPTURE)
    if coverage.has_burnt_in_text(header):
        raise ImageError(ReasonCode.BURNT_IN_TEXT)
    coverage.check_judgeable(header, ReasonCode.NO_JUDGE_COLOUR)
    return kind
