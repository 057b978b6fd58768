"""What may become lossy: only what a judge covers, and never what is on the never-lossy list."""

from collections.abc import Container, Iterator
from dataclasses import replace
from datetime import date

from pydicom import Dataset, uid

from daic.backends import Frame
from daic.dicom.frames import Image
from daic.dicom.layout import MONOCHROME
from daic.dicom.reading import Source
from daic.dicom.values import frame_macros, items, macros, number, numbers, text, texts
from daic.errors import ImageError
from daic.model.network import Scope
from daic.pipeline.scope import kinds, magnitude, mammography, maps, trunk
from daic.pipeline.scope.anatomy import body_part, stated_part
from daic.pipeline.scope.markers import everywhere, image_types, patient_age
from daic.pipeline.scope.sequences import covers, sequence_of
from daic.policy.matching import Facts
from daic.policy.terms import BODY_PARTS
from daic.reasons import ReasonCode

CT_CLASSES = (
    str(uid.CTImageStorage),
    str(uid.EnhancedCTImageStorage),
    str(uid.LegacyConvertedEnhancedCTImageStorage),
)
BURNT_IN = "text that may name the patient is burnt into it"

_NEVER_BY_CLASS = {
    "Mammography": ReasonCode.MAMMOGRAPHY,
    "Breast": ReasonCode.MAMMOGRAPHY,
    "Segmentation": ReasonCode.SEGMENTATION,
    "Dose": ReasonCode.DOSE_OR_PARAMETRIC_MAP,
    "Parametric Map": ReasonCode.DOSE_OR_PARAMETRIC_MAP,
}
_NEVER_BY_MODALITY = {"MG": "Mammography", "SEG": "Segmentation", "RTDOSE": "Dose"}
#: A plane counts as axial up to this cosine (45°), which allows any gantry tilt.
_AXIAL = 0.7
_UNSTATED = "unstated"


def facts(source: Source, sender: str | None, assumed_part: str | None, today: date) -> Facts:
    header = source.header
    measures = frame_macros(header, "PixelMeasuresSequence", 1)[0]
    sender = sender or text(source.meta, "SendingApplicationEntityTitle")
    sender = sender or text(source.meta, "SourceApplicationEntityTitle")
    try:
        age = (today - date.fromisoformat(text(header, "StudyDate").replace(".", ""))).days
    except ValueError:
        age = None
    part, stated = body_part(header) or assumed_part, stated_part(header) or assumed_part
    requests = [header, *items(header, "RequestAttributesSequence")]
    sequences = ("ScanningSequence", "SequenceName", "PulseSequenceName")
    return Facts(
        modality=text(header, "Modality").lower() or None,
        body_part=part,
        sop_class=text(header, "SOPClassUID") or None,
        slice_thickness=number(measures, "SliceThickness"),
        sender=sender.strip().lower() or None,
        age_days=age,
        patient_age=patient_age(header),
        image_type=tuple(sorted(value.lower() for value in image_types(header))),
        descriptions=_lower([header], "StudyDescription", "SeriesDescription"),
        protocol=_lower([header], "ProtocolName"),
        priority=_lower(requests, "RequestedProcedurePriority", "ReportingPriority"),
        manufacturer=_lower([header], "Manufacturer"),
        kernel=_lower(everywhere(header, "CTReconstructionSequence"), "ConvolutionKernel"),
        sequence=_lower([header], *sequences),
        stated_part=None if stated == part else stated or _UNSTATED,
        weighting=sequence_of(header),
    )


def _lower(places: list[Dataset], *keywords: str) -> tuple[str, ...]:
    found = (value for place in places for each in keywords for value in texts(place, each))
    return tuple(dict.fromkeys(value.lower() for value in found if value))


def spacing(header: Dataset) -> tuple[float, float] | None:
    """Millimetres between rows, and between columns."""
    places = [(place, "PixelSpacing") for place in everywhere(header, "PixelMeasuresSequence")]
    detectors = everywhere(header, "FramePixelDataPropertiesSequence")
    for place, keyword in places + [(place, "ImagerPixelSpacing") for place in detectors]:
        found = numbers(place, keyword)
        if len(found) == 2 and min(found) > 0:
            return found[0], found[1]
    return None


def spaced_frames(image: Image) -> Iterator[Frame]:
    apart = spacing(image.header)
    return (replace(frame, spacing=apart) for frame in image.frames())


def has_burnt_in_text(header: Dataset) -> bool:
    """As far as the header tells. Such pixels may name the patient, so they are never shown."""
    return text(header, "BurnedInAnnotation").upper() == "YES"


def check_may_be_lossy(header: Dataset) -> None:
    """The list that no policy and no model can open."""
    name = uid.UID(text(header, "SOPClassUID")).name
    name += _NEVER_BY_MODALITY.get(text(header, "Modality").upper(), "")
    for word, reason in _NEVER_BY_CLASS.items():
        if word in name:
            raise ImageError(reason)
    if mammography.is_mammogram(header):
        raise ImageError(ReasonCode.MAMMOGRAPHY)
    photometric = text(header, "PhotometricInterpretation").upper()
    if photometric == "PALETTE COLOR" or "RedPaletteColorLookupTableDescriptor" in header:
        raise ImageError(ReasonCode.PALETTE_COLOUR)
    if (
        number(header, "LossyImageCompression") == 1
        or text(header, "LossyImageCompressionMethod")
        or max(numbers(header, "LossyImageCompressionRatio"), default=0) > 1
    ):
        raise ImageError(ReasonCode.ALREADY_LOSSY)
    if why := maps.reason(header):
        raise ImageError(why)


def check_ordinary(
    header: Dataset,
    known: Facts,
    allowed: Container[str],
    *,
    shares_frame: bool = False,
    repeats: str | None = None,
) -> None:
    """The list that stays lossless unless the policy's `allow` names the kind.

    `shares_frame` says that a PET or radiotherapy object has the same frame of reference, and
    `repeats` is the kind that the study's structure shows. No `allow` opens a localiser, or an MR
    image that is not recognised.
    """
    for kind in kinds.of(header, known, shares_frame=shares_frame, repeats=repeats):
        if kind in allowed:
            continue
        if kind == "children" and kinds.has_placeholder_age(header, known):
            raise ImageError(ReasonCode.AGE_PLACEHOLDER)
        raise ImageError(kinds.reason(kind))
    if kinds.is_localiser(header, known):
        raise ImageError(ReasonCode.NO_JUDGE_LOCALISER_OR_CAPTURE)
    if known.modality == "mr" and (doubt := magnitude.doubt(header)):
        raise ImageError(ReasonCode.MR_NOT_RECOGNISED, doubt)


def check_pixels(frame: Frame, scope: Scope) -> None:
    """Under a model of the head alone, it refuses Hounsfield units that show another part."""
    if scope.hounsfield and not frame.hounsfield:
        raise ImageError(ReasonCode.MODEL_NOT_HOUNSFIELD)
    if set(scope.body_parts) != {"head"} or not scope.hounsfield:
        return
    values, spacing_mm = frame.rescale(), frame.spacing
    if trunk.is_wide(values, spacing_mm):
        raise ImageError(ReasonCode.MODEL_TOO_WIDE)
    if trunk.has_lungs(values, spacing_mm):
        raise ImageError(ReasonCode.MODEL_LUNGS)


def check_covered(
    header: Dataset, known: Facts, scope: Scope, allowed: Container[str] = ()
) -> None:
    frame_types = [texts(item, "FrameType") for item in macros(header, "CTImageFrameTypeSequence")]
    types = [[word.upper() for word in each] for each in (texts(header, "ImageType"), *frame_types)]
    if known.modality not in scope.modalities:
        modality = (known.modality or "").upper()[:16]
        raise ImageError(ReasonCode.MODEL_MODALITY, modality)
    if scope.sop_classes and known.sop_class not in scope.sop_classes:
        raise ImageError(ReasonCode.MODEL_SOP_CLASS, uid.UID(known.sop_class or "").name)
    if "Secondary Capture" in uid.UID(known.sop_class or "").name and not scope.sop_classes:
        raise ImageError(ReasonCode.MODEL_SCREEN_CAPTURE)
    if any("LOCALIZER" in each for each in types):
        raise ImageError(ReasonCode.MODEL_LOCALISER)
    if scope.original and not all(any(each[:1]) for each in types):
        raise ImageError(ReasonCode.MODEL_NO_IMAGE_TYPE)
    if scope.original and any(each[0] != "ORIGINAL" for each in types):
        raise ImageError(ReasonCode.MODEL_DERIVED)
    check_judgeable(header, ReasonCode.MODEL_COLOUR)
    if scope.sequences and not any(covers(each, known.weighting) for each in scope.sequences):
        raise ImageError(ReasonCode.MODEL_MR_SEQUENCE, known.weighting or "")
    if scope.axial and not is_axial(header):
        raise ImageError(ReasonCode.MODEL_NOT_AXIAL)
    if scope.body_parts and known.body_part is None:
        raise ImageError(ReasonCode.MODEL_NO_BODY_PART)
    if scope.body_parts and known.body_part not in scope.body_parts:
        # A Body Part Examined can be free text.
        named = known.body_part if known.body_part in BODY_PARTS else ""
        raise ImageError(ReasonCode.MODEL_BODY_PART, named or "")
    if scope.body_parts and known.stated_part not in (None, *scope.body_parts):
        raise ImageError(ReasonCode.MODEL_BODY_PART_UNTAGGED)
    if "angiography" not in allowed and kinds.is_angiography(header, known):
        raise ImageError(ReasonCode.MODEL_ANGIOGRAPHY)


def check_judgeable(header: Dataset, if_colour: ReasonCode) -> None:
    """What both judges need."""
    if text(header, "PhotometricInterpretation").upper() not in MONOCHROME:
        raise ImageError(if_colour)
    if items(header, "ModalityLUTSequence"):
        raise ImageError(ReasonCode.MODALITY_LUT)
    if "ConcatenationUID" in header:
        raise ImageError(ReasonCode.CONCATENATION)


def is_axial(header: Dataset) -> bool:
    planes = [
        numbers(plane, "ImageOrientationPatient")
        for plane in macros(header, "PlaneOrientationSequence") or [header]
    ]
    if any(len(plane) != 6 for plane in planes):
        return "AXIAL" in text(header, "ImageType").upper()
    return all(abs(p[0] * p[4] - p[1] * p[3]) >= _AXIAL for p in planes)
