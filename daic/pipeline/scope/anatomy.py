"""Which body part an image shows, as far as its header tells."""

import re
import unicodedata

from pydicom import Dataset

from daic.dicom.values import items, macros, text
from daic.pipeline.scope.descriptions import descriptions
from daic.pipeline.scope.part_names import BEYOND_HEAD, OTHER, PARTS, STANDARD_PARTS
from daic.policy.matching import canonical_body_part

# SNOMED CT, and the SNOMED RT codes that older objects use.
_CODES = {
    **dict.fromkeys(("69536005", "12738006", "89546000", "T-D1100", "T-A0100", "T-11100"), "head"),
    **dict.fromkeys(("45048000", "T-D1600"), "neck"),
    **dict.fromkeys(("51185008", "816094009", "T-D3000"), "chest"),
    **dict.fromkeys(("113345001", "818981001", "T-D4000"), "abdomen"),
    **dict.fromkeys(("12921003", "816092008", "T-D6000"), "pelvis"),
}
# Without accents, since descriptions are often typed without them.
_HEAD = re.compile(
    r"\b(head|brain|skull|cranial|cranium|cerebral|cerebrum|cct|kopf|schadel|schaedel|hirn|gehirn"
    r"|tete|crane|cerveau|cerebrale|encephale|cabeza|craneo|craneal|cerebro|cabeca|cranio|encefalo"
    r"|testa|hoofd|hersenen|schedel|głowa|głowy|glowa|glowy|mozg|mozgu|huvud|hjarna|hode|hoved"
    r"|beyin|hlava|mozek|голова|головы|мозг|мозга)\b|頭部|头部|头颅|颅脑"
)
# A head beside any of these is either another bone's head or not the head alone.
_NOT_ONLY_HEAD = re.compile(
    r"\b(neck|cervic\w*|carotid\w*|hals\w*|cou|cuello|pescoco|collo|nek|szyj\w*|szyi|ше[яи]"
    r"|\w?spine|spinal|hws|bws|lws|wirbel\w*|rachi\w*|col[ou]nn?[ae]|columna|kregos\w*|cw[kz]"
    r"|\w*body|whole(?! brain| head)|wb|ganzk\w*|corps|cuerpo|corpo|polytrauma|panscan|cap"
    r"|chest|thora\w*|tora\w*|lungs?|abd\w*|pelvi\w*|becken|toes?|feet|foot|thighs?|pancrea\w*"
    r"|femur|femor\w*|hum[ae]r\w*|radius|radial\w*|fibul\w*|hips?|shoulder|elbow|knee)\b|頸|颈|頚"
)
_DESCRIPTIONS = ("StudyDescription", "SeriesDescription", "ProtocolName")


def body_part(header: Dataset) -> str | None:
    """In lower case. None if nothing in the header names one.

    It is the head only if `stated_part` says so and no description casts doubt on that.
    """
    tagged = _tagged(header)
    if tagged not in (None, "head"):
        return tagged
    stated, said = stated_part(header), descriptions(header)
    # A study of several parts has a series for each, and this one says twice that it is the head.
    doubting = (said.series, said.protocol) if tagged and _HEAD.search(said.series) else said
    parts = {part for part, names in PARTS.items() if names.found(*doubting)}
    if BEYOND_HEAD.found(*doubting):
        return OTHER
    if not parts:
        named = STANDARD_PARTS.found(*doubting) or any(map(_NOT_ONLY_HEAD.search, doubting))
        return OTHER if named else stated
    alone = len(parts) == 1 and not tagged and not any(map(_HEAD.search, said))
    return parts.pop() if alone else OTHER


def stated_part(header: Dataset) -> str | None:
    """By the tags, or else by a short list of whole words. Only this can bring an image into a
    model's scope, so a longer list here would make existing policies lose more."""
    if tagged := _tagged(header):
        return tagged
    words = _words(" ".join(text(header, keyword) for keyword in _DESCRIPTIONS))
    if _NOT_ONLY_HEAD.search(words):
        return OTHER
    return "head" if _HEAD.search(words) else None


def _tagged(header: Dataset) -> str | None:
    regions = items(header, "AnatomicRegionSequence")
    for anatomy in macros(header, "FrameAnatomySequence"):
        regions += items(anatomy, "AnatomicRegionSequence")
    named = {canonical_body_part(text(header, "BodyPartExamined"))} - {""}
    coded = {_CODES.get(code, OTHER) for region in regions if (code := text(region, "CodeValue"))}
    if named and "head" not in named:
        return named.pop()
    if parts := named | coded:
        return parts.pop() if len(parts) == 1 else OTHER
    return None


def _words(description: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", description)
    letters = unicodedata.normalize("NFKD", spaced.lower())
    words = re.sub(r"[\W\d_]+", " ", "".join(c for c in letters if not unicodedata.combining(c)))
    return re.sub(r"\b(head|feet) first\b", "", words)  # How the patient lay.
