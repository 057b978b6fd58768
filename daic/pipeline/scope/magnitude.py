"""Recognises anatomical MR magnitude images. Any other MR image stays exact.

Makers keep inventing calculated images, so this lists what is known to be safe.
"""

import re

from pydicom import Dataset

from daic.dicom.values import items, macros, text, texts
from daic.pipeline.scope import kind_names, vendors
from daic.pipeline.scope.descriptions import Vocabulary, descriptions, words
from daic.pipeline.scope.markers import codes, everywhere, mr_types


def _values(patterns: str) -> re.Pattern[str]:
    """Whole values of Image Type, in which `_` stands for a space too."""
    return re.compile("|".join(patterns.split()).replace("_", "[ _]"))


#: Each says that the image is a magnitude, a Dixon separation of one, or a reformat.
_ANATOMICAL = _values(
    r"M MAGNITUDE (SW_)?M_(SE|FFE|IR) SW_M SWI"
    r" W F IP OP WATER FAT IN_?PHASE (OUT|OPP|OUT_OF)_?PHASE"
    r" MPR CSA_MPR(_THICK)? REFORMATTED RESAMPLED COMPOSED"
)
#: These say how it was acquired, corrected or filtered, and nothing about what its values mean.
_NEUTRAL = _values(
    r"ORIGINAL DERIVED PRIMARY SECONDARY OTHER NONE UNKNOWN AXIAL SAGITTAL CORONAL VOLUME"
    # PS3.3 C.8.13.1.1.1 and C.8.16.1.3. MIXED leaves it to the frames.
    r" MIXED ANGIO TOF FLUID_ATTENUATED STIR (PRE|POST)_CONTRAST (NON_)?PARALLEL DIXON"
    # Siemens.
    r" ND NORM DIS[23]D FIL FILTERED (FM|FS|SH)(\d|_)* MFSPLIT MB MEAN RETRO DR[BGS] COMP_(SP|AD)"
    r" COMP_AD_N CSAPARALLEL CSA_RESAMPLED TE\d+"
    # Philips, GE, Canon and UIH.
    r" SE FFE IR PROPELLER AVERAGE GDC UCA IF"
)
#: A weighting as the third value. Further on, the same words name a map.
_WEIGHTINGS = _values(r"T1 T2 T2_STAR PROTON_DENSITY")
#: "T1" and "T2" are not here, since maps are named so too.
_SEQUENCES = Vocabulary(
    r"flair stir tirm tse (fr|ss)?fse haste mp_rage f?spgr bravo vibe lava thrive t_[12]_w"
)
_UNITLESS = {"US", "NORMALIZED", "NO UNITS"}


def doubt(header: Dataset) -> str | None:
    """Why it may be something else. It quotes nothing, since a header's text can hold a name."""
    values = mr_types(header)
    for value in values - flavours(header):
        known = _ANATOMICAL.fullmatch(value) or _NEUTRAL.fullmatch(value)
        # A kind has a reason of its own, so it gets here only if the policy allows it.
        if not (known or _names_a_kind(value)):
            return "its Image Type has a value that daic does not know"
    keyword = "RealWorldValueMappingSequence"
    if not all(map(_is_display_scale, items(header, keyword) + macros(header, keyword))):
        return "it has a real-world value mapping"
    if codes(everywhere(header, "PixelValueTransformationSequence"), "RescaleType") - _UNITLESS:
        return "its Rescale Type names a unit"
    if (
        "ORIGINAL" in codes([header], "ImageType")
        or any(_ANATOMICAL.fullmatch(value) or _names_a_kind(value) for value in values)
        or _SEQUENCES.found(descriptions(header).series)
    ):
        return None
    return "it is not marked ORIGINAL, and nothing says what it shows"


def flavours(header: Dataset) -> set[str]:
    """The values of Image Type that name a weighting in a place where they cannot name a map."""
    frames = (texts(each, "FrameType") for each in macros(header, "MRImageFrameTypeSequence"))
    found: set[str] = set()
    elsewhere = vendors.image_types(header)
    for each in (texts(header, "ImageType"), *frames):
        values = [value.upper() for value in each]
        acquired = values[:1] != ["DERIVED"] or any(map(_ANATOMICAL.fullmatch, values))
        found.update(values[2:3] if acquired else ())
        elsewhere.update(values[3:])
    return set(filter(_WEIGHTINGS.fullmatch, found - elsewhere))


def _names_a_kind(value: str) -> bool:
    return any(each.found(words(value)) for each in kind_names.MR_TYPES.values())


def _is_display_scale(mapping: Dataset) -> bool:
    """Philips repeats the rescale as a mapping with no unit, in ordinary images too."""
    units = codes(items(mapping, "MeasurementUnitsCodeSequence"), "CodeValue")
    return (
        text(mapping, "LUTLabel").upper() == "PHILIPS"
        and units == {"1"}
        and not items(mapping, "QuantityDefinitionSequence")
    )
