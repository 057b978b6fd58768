"""Recognises the kinds of image that programs compute on, or that no evidence covers."""

import re
from collections.abc import Iterator

from pydicom import Dataset, uid

from daic.dicom.values import items, macros, number, numbers, text
from daic.pipeline.scope import kind_names as names
from daic.pipeline.scope.descriptions import descriptions, words
from daic.pipeline.scope.markers import codes, everywhere, image_types
from daic.policy.matching import Facts
from daic.reasons import ReasonCode

_REASONS = {
    "multi-energy": ReasonCode.KIND_MULTI_ENERGY,
    "perfusion": ReasonCode.KIND_PERFUSION,
    "attenuation-correction": ReasonCode.KIND_ATTENUATION_CORRECTION,
    "shared-frame": ReasonCode.KIND_SHARED_FRAME,
    "planning": ReasonCode.KIND_PLANNING,
    "cone-beam": ReasonCode.KIND_CONE_BEAM,
    "functional": ReasonCode.KIND_FUNCTIONAL,
    "diffusion": ReasonCode.KIND_DIFFUSION,
    "phase": ReasonCode.KIND_PHASE,
    "quality-control": ReasonCode.KIND_QUALITY_CONTROL,
    "animals": ReasonCode.KIND_ANIMALS,
    "children": ReasonCode.KIND_CHILDREN,
}
_ADULT = 18
#: Homo sapiens in SNOMED CT and SNOMED RT.
_HUMAN = {"337915000", "30996001", "L-85B00", "L-85003"}
#: Fewer volumes than this are a dynamic contrast study or a repeat, not a time course.
_TIME_COURSE = 20
#: A b-value, in s/mm², below which gradients only spoil.
_WEIGHTED = 10


def reason(kind: str) -> ReasonCode:
    return _REASONS[kind]


def of(header: Dataset, known: Facts, *, shares_frame: bool) -> Iterator[str]:
    """Each kind that the image is of: by its coded markers first, then by its descriptions."""
    yield from _by_type(header, known)
    yield from _by_subject(header, known)
    if known.modality == "mr":
        yield from _by_mr_technique(header, known)
    if shares_frame and known.modality not in ("pt", "nm"):
        yield "shared-frame"
    said, technique = descriptions(header), _of_technique(header, known)
    own = {"ct": names.CT, "mr": names.MR}.get(known.modality or "", {})
    for table, described in ((own, technique), (names.TECHNIQUES, technique), (names.USES, said)):
        yield from (kind for kind, each in table.items() if each.found(*described))
    if known.patient_age is None and names.CHILDREN.found(*said):
        yield "children"


def is_angiography(header: Dataset, known: Facts) -> bool:
    return (
        text(header, "AngioFlag").upper() == "Y"
        or names.ANGIOGRAPHY.found(*map(words, image_types(header)))
        or names.ANGIOGRAPHY.found(*_of_technique(header, known))
    )


def _of_technique(header: Dataset, known: Facts) -> tuple[str, ...]:
    """An MR study's description lists techniques of which each series has only one."""
    said = descriptions(header)
    return said[1:] if known.modality == "mr" and any(said[1:]) else said


def _by_type(header: Dataset, known: Facts) -> Iterator[str]:
    frames = everywhere(header, "MRImageFrameTypeSequence")
    types = [words(each) for each in image_types(header) | codes(frames, "AcquisitionContrast")]
    yield from (kind for kind, each in names.TYPES.items() if each.found(*types))
    if (
        text(header, "MultienergyCTAcquisition").upper() == "YES"
        or items(header, "MultienergyCTAcquisitionSequence")
        or items(header, "CTAdditionalXRaySourceSequence")
        or macros(header, "CTAdditionalXRaySourceSequence")
        or text(header, "RescaleType").upper() == "HU_MOD"
    ):
        yield "multi-energy"
    if (known.modality or "").startswith("rt"):
        yield "planning"
    if "X-Ray 3D" in uid.UID(known.sop_class or "", validation_mode=0).name or (
        known.modality == "ct"
        and names.CONE_BEAM_MODELS.found(words(text(header, "ManufacturerModelName")))
    ):
        yield "cone-beam"


def _by_subject(header: Dataset, known: Facts) -> Iterator[str]:
    quality = codes([header], "QualityControlImage") | codes([header], "QualityControlSubject")
    if quality & {"YES", "BOTH"}:
        yield "quality-control"
    species = words(text(header, "PatientSpeciesDescription"))
    if (
        (species and not re.search(r"\b(homo|human\w*|mensch)\b", species))
        or codes(items(header, "PatientSpeciesCodeSequence"), "CodeValue") - _HUMAN
        or text(header, "PatientBreedDescription")
        or items(header, "PatientBreedCodeSequence")
        or text(header, "AnatomicalOrientationType").upper() == "QUADRUPED"
    ):
        yield "animals"
    if known.patient_age is not None and known.patient_age < _ADULT:
        yield "children"


def _by_mr_technique(header: Dataset, known: Facts) -> Iterator[str]:
    sequence = " ".join(known.sequence)
    weights = everywhere(header, "MRDiffusionSequence")
    diffusion = re.search(r"ep_b\d|epi?_?d[wt]i|re_b\d", sequence) or any(
        b >= _WEIGHTED for each in weights for b in numbers(each, "DiffusionBValue")
    )
    if diffusion:
        yield "diffusion"
    labelled = text(header, "ArterialSpinLabelingContrast")
    if labelled:
        yield "perfusion"
    frames = everywhere(header, "MRImageFrameTypeSequence")
    if (
        "p" in known.image_type
        or codes(frames, "ComplexImageComponent") & {"PHASE", "REAL", "IMAGINARY"}
        or text(header, "PhaseContrast").upper() == "YES"
    ):
        yield "phase"
    echo_planar = "ep" in known.sequence or text(header, "EchoPlanarPulseSequence").upper() == "YES"
    volumes = number(header, "NumberOfTemporalPositions") or 0
    # Gradient-echo EPI is the sequence of BOLD, unless the header names another use for it.
    bold = re.search(r"epfid|feepi|fe_epi", sequence) or (echo_planar and volumes >= _TIME_COURSE)
    perfusion = "perfusion" in known.image_type or bool(labelled)
    perfusion = perfusion or names.TECHNIQUES["perfusion"].found(*_of_technique(header, known))
    if macros(header, "FunctionalMRSequence") or (bold and not diffusion and not perfusion):
        yield "functional"
