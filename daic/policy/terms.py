"""The words that a policy can use, and what to say of one that is not among them."""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches

from daic.errors import suggest


def _terms(words: str) -> frozenset[str]:
    return frozenset(words.split())


#: What `allow` can name.
KINDS = _terms(
    "multi-energy perfusion attenuation-correction shared-frame planning cone-beam functional"
    " diffusion phase quality-control animals children angiography time-series parameter-series"
)
#: The usual values of Body Part Examined (PS3.16 annex L), and what daic reads from descriptions.
BODY_PARTS = _terms(
    "abdomen abdomenpelvis adrenal ankle aorta arm axilla back bladder breast bronchus buttock"
    " calcaneus calf carotid cerebellum cervix cheek chest chestabdomen chestabdpelvis"
    " circleofwillis clavicle coccyx colon coronaryartery cspine ctspine duodenum ear elbow"
    " esophagus extremity eye face femur fibula finger foot forearm gallbladder hand head headneck"
    " heart hip humerus iac ileum ilium jaw jejunum kidney knee larynx leg liver lspine lsspine"
    " lung mastoid maxilla mediastinum mouth neck neckchest neckchestabdomen neckchestabdpelv nose"
    " orbit other ovary pancreas parotid patella pelvis penis pharynx prostate radius radiusulna"
    " rectum rib sacrum scalp scapula scrotum shoulder sijoint sinus spine spleen sspine sternum"
    " stomach testis thigh thumb thymus thyroid tibia tibiafibula tlspine tmj toe tongue trachea"
    " tspine ulna ureter urethra uterus vagina vulva wholebody wrist zygoma"
)
KNOWN = {
    "modality": _terms(
        "ann ar asmt au bdus bi bmd cfm cr ct ctprotocol dg dms doc dx ecg eeg emg eog eps es fid"
        " gm hc hd io iol ivoct ivus ker ko len ls m3d mg mr nm oam oct op opm opt optbsv optenf"
        " opv oss ot pa plan pos pr pt px reg resp rf rg rtdose rtimage rtintent rtplan rtrad"
        " rtrecord rtsegann rtstruct rwv seg sm smr sr srf stain texturemap tg us va xa xaprotocol"
        " xc dr ds sc"
    ),
    "body_part": BODY_PARTS,
    "priority": _terms("stat high routine medium low"),
    "image_type": _terms(
        "original derived mixed primary secondary axial localizer volume reformatted helix angio"
        " perfusion diffusion attenuation cardiac dynamic fmri mpr mip minip none other norm phase"
        " projection subtraction addition maximum minimum mean mosaic vmi adc t1 t2"
    ),
}
#: What people say, where it looks nothing like the standard's term.
_MEANT = {"pet": "pt", "mri": "mr", "xr": "dx", "spect": "nm", "urgent": "stat", "cat": "ct"}


def check_kind(word: str) -> str:
    if word not in KINDS:
        raise ValueError(f"'{word}' is no kind of image; {suggest(word, KINDS)}")
    return word


def doubts(key: str, values: Iterable[str]) -> Iterator[str]:
    """A sentence for each value that the condition `key` is unlikely ever to meet."""
    known = KNOWN[key]
    for value in values:
        # Makers add image types of their own, so there only a near miss is suspect.
        if value in known or (key == "image_type" and not get_close_matches(value, known, 1, 0.8)):
            continue
        meant = _MEANT.get(value, "")
        nearest = meant if meant in known else get_close_matches(value, sorted(known), 1, 0)[0]
        yield f"'{value}' is not a known value, and may match nothing; did you mean '{nearest}'?"
