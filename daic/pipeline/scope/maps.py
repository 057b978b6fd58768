"""Recognises maps: images whose values are measurements, even when they are marked ORIGINAL."""

import re

from pydicom import Dataset

from daic.dicom.values import items, macros, text
from daic.pipeline.scope import magnitude
from daic.pipeline.scope.descriptions import Vocabulary, descriptions, words
from daic.pipeline.scope.markers import codes, everywhere, mr_types
from daic.pipeline.scope.sequences import sequence_names
from daic.reasons import ReasonCode

# PS3.3 C.8.2.1.1.1, C.8.13.1.1.1 and C.8.16.1.4, and makers' spellings of the same.
_TYPES = {
    ReasonCode.MATERIAL_MAP: Vocabulary(
        r"mat_(specific|fractional|value_based) eff_atomic_num electron_density z_eff iodine"
    ),
    ReasonCode.PERFUSION_MAP: Vocabulary(r"(r|rel)?cb[fv] (r|rel)?mtt ttp ttd t_max k_trans pbv"),
    ReasonCode.MR_MAP: Vocabulary(
        r"[de]?adc fa col_fa tensor diffusion_aniso [tr]_[12]_(star_|rho_)?map b_[01]_map"
        r" (field|rho|metabolite|parameter)_map fat_frac(tion)? qsm t_test z_score temperature"
    ),
}
_WORDS = {
    ReasonCode.MATERIAL_MAP: Vocabulary(
        r"(iodine|iod|jod|iode|yodo|iodio|calcium|water|uric_acid)_(maps?|karte|density|overlay)"
        r" (mapa|carte|mappa)_(de_|d_|di_)?(iode|yodo|iodo|iodio) iodine_(no_)?water water_iodine"
        r" z_eff(ective)? eff(ective)?_z electron_density elektronendichte material_density"
    ),
    ReasonCode.PERFUSION_MAP: Vocabulary(
        r"(r|rel)?cb[fv] (r|rel)?mtt ttp t_max k_trans perfusions?_(maps?|karten?)"
        r" blood_(flow|volume) mean_transit_time time_to_peak"
    ),
    ReasonCode.MR_MAP: Vocabulary(
        r"[de]?adc apparent_diffusion fractional_aniso\w* col_fa fa(?!_\d) qsm pdff fat_fraction"
        r" ([tr]_[12]_(star_|s_|rho_)?|b_[01]_|field_)(map|maps|mapping|karte)"
    ),
}
#: These hold for MR alone. A phase map is a kind of image, which a policy can allow.
_MR_TYPES = Vocabulary(
    r"(?<!phase\s)(?<!velocity\s)map ^(ff|wf|pdff|exp|b_[01]|t_[12]|r_[12]|t_1_rho)$ [tr]_2_star"
    r" (fat|water)_frac\w* flip_angle stiffness elastogram"
)
_MR_WORDS = Vocabulary(
    r"(?<!phase\s)(maps?|mapping|karte|mappa|mapa) r_2_(star|s) ff (fat|water)_frac\w*"
    r" t_[12]_(star_)?(calc|fit)\w* t_1_rho stiffness elastogram b_1_(plus|dam|afi)",
    r"fettfra[ck]tion relaxometr",
)
_RESCALE_TYPES = {
    **dict.fromkeys(
        ("MGML", "MG/ML", "MG/CM3", "100UG/CM3", "Z_EFF", "ED", "EDW"), ReasonCode.MATERIAL_MAP
    ),
    **dict.fromkeys(
        ("PCT", "MS", "MM2/S", "MM^2/S", "ML/100G/MIN", "ML/100ML/MIN"), ReasonCode.MEASUREMENT_MAP
    ),
}
#: UCUM codes that say no more than "Hounsfield" or "arbitrary".
_NO_QUANTITY = {"[HNSF'U]", "HNSF'U", "HU", "1", "[ARB'U]", "{COUNTS}", "US"}


def reason(header: Dataset) -> ReasonCode | None:
    """Why it is never made lossy, if it is a map."""
    modality = text(header, "Modality").upper()
    types = [words(value) for value in mr_types(header)]
    series = descriptions(header).series
    for why, names in _TYPES.items():
        applies = modality == "MR" or (why != ReasonCode.MR_MAP and modality == "CT")
        if names.found(*types) or (applies and _WORDS[why].found(series)):
            return why
    if modality == "MR" and _is_mr_map(header):
        return ReasonCode.MR_MAP
    for value in sorted(
        codes(everywhere(header, "PixelValueTransformationSequence"), "RescaleType")
    ):
        if value in _RESCALE_TYPES:
            return _RESCALE_TYPES[value]
    keyword = "RealWorldValueMappingSequence"
    mappings = items(header, keyword) + macros(header, keyword)
    units = [unit for each in mappings for unit in items(each, "MeasurementUnitsCodeSequence")]
    # Every PET has units, and is no map for that.
    if modality not in ("PT", "NM") and codes(units, "CodeValue") - _NO_QUANTITY:
        return ReasonCode.MEASUREMENT_MAP
    return None


def _is_mr_map(header: Dataset) -> bool:
    types = mr_types(header) - magnitude.flavours(header)
    named = text(header, "SeriesDescription") or text(header, "ProtocolName")
    units = codes(everywhere(header, "PixelValueTransformationSequence"), "RescaleType")
    return (
        _MR_TYPES.found(*map(words, types))
        # The star is all that tells R2* from an acceleration factor.
        or _MR_WORDS.found(words(named[:64].replace("*", " star ")))
        or any(re.search(r"b[01](map|rf)|fieldmap|t[12]_?map", e) for e in sequence_names(header))
        or not units.isdisjoint(("%", "HZ", "1/S", "S", "KPA", "PPM"))
    )
