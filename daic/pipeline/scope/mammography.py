"""Recognises projection and tomosynthesis images of the breast, in any SOP class."""

import re

from pydicom import Dataset

from daic.dicom.values import items, macros, number, text
from daic.pipeline.scope.descriptions import Vocabulary, descriptions, words
from daic.pipeline.scope.markers import codes, image_types
from daic.pipeline.scope.part_names import PARTS

_NO_X_RAYS = ("MR", "US", "PT", "NM")
# SNOMED CT, and the SNOMED RT codes that older objects use.
_BREAST_CODES = {"76752008", "80248007", "73056007", "63762007"}
#: PS3.16 CID 4014, without the two lateral views, which limbs have too.
_VIEW_CODES = {
    *("399162004", "399368009", "399099002", "399196006", "399188001", "441555000"),
    *("399192008", "399101009", "399265009"),
    *("R-10242", "R-10226", "R-10230", "R-10244", "R-102D0", "R-40AAA"),
    *("R-1024A", "R-1024B", "R-102CF", "Y-X1770", "Y-X1771"),
}
_VIEWS = re.compile(r"[LR]?[ _-]?(X?CC[LM]?|MLO|LMO|SIO|FB)([ _-]?ID)?")
_TYPES = Vocabulary(r"tomo generated_2_d (pre|post)_(fire|biopsy|marker) dbt", r"tomosyn mammo")
_MAMMOGRAPHY = Vocabulary(
    r"mammo mamo mmg dbt ffdm cesm cedm [lr]?_mlo [lr]_cc [lr]?_xcc[lm] c_view",
    r"tomos[iy]nt tomossint galactogra galaktogra ductogra senogra mastogra томосинтез",
    r"mamm?ogra mamm?ogr[ay]f маммогра мамогра μαστογραφ マンモ 乳房撮影 トモシンセシス 钼靶 鉬靶"
    r" 유방촬영",
)
_BREAST = Vocabulary(
    r"breasts? mamm?a[es]? mammell[ae] seins? senos? brust borst(en)? meme piersi sutka prsu brost",
    r"mamari[ao] mammaire молочн",
    r"乳房 乳腺 유방",
)
_MODELS = Vocabulary(r"selenia amulet pristina giotto lorad micro_dose", r"senograph mammo")
#: Mammography stays under 50 kV, and radiography of the trunk and CT start well above it.
_HIGHEST_KV = 55


def is_mammogram(header: Dataset) -> bool:
    if text(header, "Modality").upper() in _NO_X_RAYS:
        return False
    return _by_anatomy(header) or _by_technique(header) or _by_description(header)


def _by_anatomy(header: Dataset) -> bool:
    places = [header, *macros(header, "FrameAnatomySequence")]
    keywords = ("AnatomicRegionSequence", "PrimaryAnatomicStructureSequence")
    regions = [item for place in places for each in keywords for item in items(place, each)]
    named = codes([header], "BodyPartExamined") | codes([header], "OrganExposed")
    return any(
        code in _BREAST_CODES or code.startswith("T-04") for code in codes(regions, "CodeValue")
    ) or any(
        _BREAST.found(name) or _MAMMOGRAPHY.found(name)
        for name in map(words, named | codes(regions, "CodeMeaning"))
    )


def _by_technique(header: Dataset) -> bool:
    return bool(
        _VIEWS.fullmatch(text(header, "ViewPosition").upper())
        or codes(items(header, "ViewCodeSequence"), "CodeValue") & _VIEW_CODES
        or number(header, "CompressionForce")
        or text(header, "PaddleDescription")
        or text(header, "BreastImplantPresent")
        or text(header, "PositionerType").upper() == "MAMMOGRAPHIC"
        or text(header, "AnodeTargetMaterial").upper() in ("MOLYBDENUM", "RHODIUM")
        or _TYPES.found(*map(words, image_types(header)))
        or _MODELS.found(words(text(header, "ManufacturerModelName")))
    )


def _by_description(header: Dataset) -> bool:
    procedures = codes(items(header, "ProcedureCodeSequence"), "CodeMeaning")
    for keyword in ("AcquisitionDeviceProcessingDescription", "PerformedProcedureStepDescription"):
        procedures |= codes([header], keyword)
    said = descriptions(header)
    everything = [*said, *map(words, procedures)]
    if _MAMMOGRAPHY.found(*everything):
        return True
    # "Breast" alone may be the reason for a scan of something else.
    if (number(header, "KVP") or 0) > _HIGHEST_KV:
        return False
    other_part = text(header, "BodyPartExamined") or any(
        names.found(each) and not (part == "chest" and re.search(r"brust|borst", each))
        for part, names in PARTS.items()
        for each in said
        if part in ("chest", "abdomen", "spine")
    )
    # A breast series under another part's tag is a reader's default, if it is no CT.
    if other_part:
        return text(header, "Modality").upper() != "CT" and _BREAST.found(said.series)
    return _BREAST.found(*everything)
