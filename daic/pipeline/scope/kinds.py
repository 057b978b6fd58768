"""Recognises the kinds of image that programs compute on, or that no evidence covers."""

import re
from collections.abc import Iterator

from pydicom import Dataset, uid

from daic.dicom.values import items, macros, number, numbers, text
from daic.pipeline.scope import kind_names as names
from daic.pipeline.scope import vendors
from daic.pipeline.scope.descriptions import descriptions, words
from daic.pipeline.scope.markers import codes, everywhere, image_types, mr_types
from daic.pipeline.scope.repeats import TIME_POINTS
from daic.pipeline.scope.sequences import sequence_names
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
    "time-series": ReasonCode.KIND_TIME_SERIES,
    "parameter-series": ReasonCode.KIND_PARAMETER_SERIES,
    "quality-control": ReasonCode.KIND_QUALITY_CONTROL,
    "animals": ReasonCode.KIND_ANIMALS,
    "children": ReasonCode.KIND_CHILDREN,
}
_ADULT = 18
#: Kilograms. No infant weighs this much, and a higher figure is an infant's weight in grams.
_ADULT_WEIGHT = (30, 400)
#: A policy that allows one of these has allowed its echo-planar readout and its repeats.
_MR_USES = {"diffusion", "perfusion", "functional"}
#: Homo sapiens in SNOMED CT and SNOMED RT.
_HUMAN = {"337915000", "30996001", "L-85B00", "L-85003"}
#: Fewer volumes than this are a dynamic contrast study or a repeat, not a time course.
_TIME_COURSE = 20
#: A b-value, in s/mm², below which gradients only spoil.
_WEIGHTED = 10


def reason(kind: str) -> ReasonCode:
    return _REASONS[kind]


def of(
    header: Dataset, known: Facts, *, shares_frame: bool, repeats: str | None = None
) -> list[str]:
    """Each kind that the image is of: by its coded markers first, then by its descriptions."""
    found = [*_marked(header, known, shares_frame=shares_frame), *filter(None, [repeats])]
    if _MR_USES.isdisjoint(found):
        # With no other use named, echo-planar images are most often BOLD or its reference scans.
        return ["functional" if kind == "echo-planar" else kind for kind in found]
    return [kind for kind in found if kind not in ("echo-planar", *names.MR_REPEATS)]


def has_placeholder_age(header: Dataset, known: Facts) -> bool:
    """De-identifiers write an age of 0 where they have removed the real one."""
    least, most = _ADULT_WEIGHT
    return known.patient_age == 0 and least <= (number(header, "PatientWeight") or 0) <= most


def is_localiser(header: Dataset, known: Facts) -> bool:
    """For those whose Image Type does not say so."""
    said, named = descriptions(header), names.LOCALISERS.get(known.modality or "")
    return bool(
        named and (named.found(said.series or said.protocol) or vendors.is_localiser(header))
    )


def _marked(header: Dataset, known: Facts, *, shares_frame: bool) -> Iterator[str]:
    yield from _by_type(header, known)
    yield from _by_subject(header, known)
    if known.modality == "mr":
        yield from _by_mr_technique(header, known)
        yield from _by_mr_readout(header, known)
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
    sequence = " ".join([*known.sequence, *sequence_names(header)])
    weights = everywhere(header, "MRDiffusionSequence")
    diffusion = re.search(r"e[pz]_b\d|d[wt]i|re_b\d|dw[ _]?epi|\bepi2\b", sequence) or any(
        b >= _WEIGHTED
        for each in weights
        for b in (*numbers(each, "DiffusionBValue"), vendors.b_value(each))
    )
    if diffusion:
        yield "diffusion"
    labelled = text(header, "ArterialSpinLabelingContrast") or vendors.is_spin_labelled(header)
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


def _by_mr_readout(header: Dataset, known: Facts) -> Iterator[str]:
    types = [words(each) for each in mr_types(header)]
    yield from (kind for kind, each in names.MR_TYPES.items() if each.found(*types))
    series = descriptions(header).series
    if (
        "ep" in known.sequence
        or text(header, "EchoPlanarPulseSequence").upper() == "YES"
        or any(re.search(r"epi|\bep(se|fid|ir|[23]d)", each) for each in sequence_names(header))
        or vendors.is_echo_planar(header)
        or names.ECHO_PLANAR.found(series)
    ):
        yield "echo-planar"
    volumes = max(number(header, "NumberOfTemporalPositions") or 0, vendors.time_points(header))
    if volumes >= TIME_POINTS["MR"]:
        yield "time-series"
    # Siemens's two echoes for a field map.
    if any(re.search(r"\bfm[23]d", each) for each in sequence_names(header)):
        yield "parameter-series"
    yield from (kind for kind, each in names.MR_REPEATS.items() if each.found(series))
