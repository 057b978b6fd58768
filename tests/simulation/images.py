"""The few small images that every history uses, and the model's own reading of a file."""

import io
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import pydicom
from pydicom import uid

from tests.support.images import ct, head, image, item, referrer, to_bytes

#: What damage writes into a file's pixels.
ROT = b"ROTTEN.."
STUDY_DATE = "20300101"
_SHAPE, _LARGEST_ERROR = (48, 48), 150
_CACHED = 50_000


@dataclass(frozen=True, order=True)
class Slice:
    """One image, in whatever form. Its Image Comments name it, since its UID changes."""

    study: str
    series: str
    uid: str
    #: A CT becomes lossy under a new UID. Anything else becomes lossless under its own.
    is_ct: bool
    late: bool = False

    def __repr__(self):
        return f"<image {self.uid}>"


@dataclass(frozen=True, order=True)
class Header:
    patient: str
    name: str


SLICES = (
    Slice("1.1", "1.1.1", "1.1.1.1", True),
    Slice("1.1", "1.1.1", "1.1.1.2", True),
    Slice("1.1", "1.1.1", "1.1.1.3", True, late=True),
    Slice("1.2", "1.2.1", "1.2.1.1", False),
    Slice("1.2", "1.2.1", "1.2.1.2", False, late=True),
    Slice("1.2", "1.2.2", "1.2.2.1", True),
)
STUDIES = ("1.1", "1.2")
_BY_UID = {each.uid: each for each in SLICES}


@dataclass(frozen=True)
class Seen:
    """What a file is."""

    study: str
    uid: str
    header: Header
    #: None for a key image.
    slice: Slice | None
    #: "exact", "lossy" or "damaged".
    pixels: str = ""
    is_compressed: bool = False
    refers_to: str = ""

    @property
    def is_stand_in(self):
        return self.uid != self.slice.uid and self.pixels == "exact" and not self.slice.is_ct

    def __repr__(self):
        who = f"{self.header.patient}/{self.header.name}"
        return f"<{self.pixels or 'key'} {self.uid[:12]} {who}>"


def first_header(study):
    return Header(f"P{study}", "Name0")


@cache
def acquired(one, header):
    make = ct if one.is_ct else image
    number = SLICES.index(one)
    return to_bytes(
        make(
            _pixels(one),
            **_identity(one.study, one.series, one.uid, header),
            ImageComments=one.uid,
            InstanceNumber=number + 1,
            ImagePositionPatient=[0, 0, 5 * number],
        )
    )


@cache
def key_image(one, target, header):
    """It refers to the image by the UID `target`."""
    sop_class = uid.CTImageStorage if one.is_ct else uid.SecondaryCaptureImageStorage
    key = referrer(item(SOPClassUID=sop_class, SOPInstanceUID=target, StudyInstanceUID=one.study))
    key.update(_identity(one.study, f"{one.study}.9", f"{one.uid}.9", header))
    return to_bytes(key)


@lru_cache(_CACHED)
def corrected(data, header):
    dataset = pydicom.dcmread(io.BytesIO(data))
    dataset.PatientID, dataset.PatientName = header.patient, header.name
    return to_bytes(dataset)


def damaged(data):
    return data[:-60] + ROT + data[-60 + len(ROT) :]


@lru_cache(_CACHED)
def read(data):
    """With pydicom alone. None if it is neither one of the images nor a key image of one."""
    if data[128:132] != b"DICM":
        return None
    found = pydicom.dcmread(io.BytesIO(data))
    header = Header(str(found.PatientID), str(found.PatientName))
    names = str(found.StudyInstanceUID), str(found.SOPInstanceUID), header
    if found.Modality == "KO":
        target = found.ContentSequence[0].ReferencedSOPSequence[0].ReferencedSOPInstanceUID
        is_note = found.get("Manufacturer") == "daic"
        return None if is_note else Seen(*names, None, refers_to=str(target))
    one = _BY_UID[found.ImageComments]
    return Seen(*names, one, _judged(found, one), found.file_meta.TransferSyntaxUID.is_compressed)


def _judged(found, one):
    if ROT in found.PixelData:
        return "damaged"
    values = found.pixel_array + float(found.get("RescaleIntercept", 0))
    if not (error := np.sqrt(np.mean((values - _pixels(one)) ** 2))):
        return "exact"
    is_marked = found.get("LossyImageCompression") == "01" and found.SOPInstanceUID != one.uid
    return "lossy" if is_marked and error < _LARGEST_ERROR else "damaged"


@cache
def _pixels(one):
    pixels = head(SLICES.index(one), _SHAPE)
    return pixels if one.is_ct else np.abs(pixels).astype(np.uint16)


def _identity(study, series, instance, header):
    return {
        "StudyInstanceUID": study,
        "SeriesInstanceUID": series,
        "SOPInstanceUID": instance,
        "StudyDate": STUDY_DATE,
        "PatientID": header.patient,
        "PatientName": header.name,
    }
