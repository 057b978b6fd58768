"""Brings a pydicom data set onto the path that files take."""

import copy
import io
from collections.abc import Sequence

from pydicom import Dataset, dcmwrite, uid
from pydicom.charset import convert_encodings
from pydicom.dataelem import RawDataElement
from pydicom.dataset import FileMetaDataset
from pydicom.multival import MultiValue
from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR

from daic.dicom.elements import ITEM
from daic.dicom.reading import PIXEL_DATA
from daic.dicom.values import text
from daic.dicom.writing import file_meta
from daic.errors import ImageError

_UTF_8 = "ISO_IR 192"


def as_file(dataset: Dataset) -> io.BytesIO:
    if not isinstance(dataset, Dataset):
        raise TypeError("expected a pydicom Dataset; read a file with pydicom.dcmread")
    # Writing converts elements and settles ambiguous VRs in place.
    body = copy.deepcopy(dataset)
    meta = getattr(body, "file_meta", None) or FileMetaDataset()
    # DICOM JSON has no place for the file meta information but among the other elements.
    for tag in [tag for tag in body.keys() if tag.group == 2]:  # noqa: SIM118 - iterating converts
        if tag not in meta:
            meta.add(body[tag])
        del body[tag]
    if _is_encapsulated(body):
        if not text(meta, "TransferSyntaxUID"):
            raise ImageError(
                "the pixel data is compressed, and the data set does not name its transfer syntax; "
                "set file_meta.TransferSyntaxUID, or pass the data set as pydicom.dcmread gave it"
            )
        if text(meta, "TransferSyntaxUID") not in uid.UncompressedTransferSyntaxes:
            body[PIXEL_DATA].VR, body[PIXEL_DATA].is_undefined_length = "OB", True
    implicit, little = dataset.original_encoding
    usual = uid.ExplicitVRBigEndian if little is False else uid.ExplicitVRLittleEndian
    syntax = text(meta, "TransferSyntaxUID") or (uid.ImplicitVRLittleEndian if implicit else usual)
    if syntax == uid.DeflatedExplicitVRLittleEndian:
        syntax = uid.ExplicitVRLittleEndian
    file = io.BytesIO()
    try:
        # pydicom reads bytes with no character set as Latin-1, and writes the same bytes back.
        if not _text_fits(body, ["ascii" if implicit is None else "latin_1"]):
            _to_utf_8(body)
        file.write(file_meta(meta, text(body, "SOPClassUID"), text(body, "SOPInstanceUID"), syntax))
        body.file_meta, body.preamble = FileMetaDataset(), None
        implicit, little = syntax == uid.ImplicitVRLittleEndian, syntax != uid.ExplicitVRBigEndian
        dcmwrite(file, body, implicit_vr=implicit, little_endian=little)
    except (AttributeError, OSError, TypeError, ValueError) as error:
        raise ImageError("pydicom cannot encode the data set", type(error).__name__) from error
    return file


def _is_encapsulated(dataset: Dataset) -> bool:
    """Goes by the value, an offset table and then a fragment: JSON keeps no undefined length."""
    value = dataset.get_item(PIXEL_DATA).value if PIXEL_DATA in dataset else None
    if not isinstance(value, bytes) or not value.startswith(ITEM):
        return False
    return value.startswith(ITEM, 8 + int.from_bytes(value[4:8], "little"))


def _text_fits(dataset: Dataset, encodings: Sequence[str]) -> bool:
    """pydicom would write a question mark for each character that does not."""
    if declared := dataset.get("SpecificCharacterSet"):
        encodings = convert_encodings(declared)
    for element in dataset.values():
        if isinstance(element, RawDataElement):
            continue
        if element.VR == "SQ" and not all(_text_fits(each, encodings) for each in element.value):
            return False
        if element.VR in CUSTOMIZABLE_CHARSET_VR:
            values = element.value if isinstance(element.value, MultiValue) else [element.value]
            # U+FFFD stands for bytes that were already unreadable.
            letters = {letter for each in values for letter in str(each)} - {"\ufffd"}
            if not all(any(e.encode(name, "ignore") for name in encodings) for e in letters):
                return False
    return True


def _to_utf_8(dataset: Dataset) -> None:
    for element in dataset.iterall():  # This decodes every value under the old character set.
        if element.VR == "PN" and element.value:  # A name remembers its old bytes.
            names = element.value if element.VM > 1 else [element.value]
            element.value = "\\".join(map(str, names))
    for element in dataset.iterall():
        if element.keyword == "SpecificCharacterSet":
            element.value = _UTF_8
    dataset.SpecificCharacterSet = _UTF_8
