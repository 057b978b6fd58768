"""Brings a pydicom data set onto the path that files take."""

import copy
import io

from pydicom import Dataset, dcmwrite, uid
from pydicom.dataset import FileMetaDataset

from daic.dicom.values import text
from daic.dicom.writing import file_meta
from daic.errors import ImageError


def as_file(dataset: Dataset) -> io.BytesIO:
    if not isinstance(dataset, Dataset):
        raise TypeError("expected a pydicom Dataset; read a file with pydicom.dcmread")
    # Writing converts elements and settles ambiguous VRs in place.
    body = copy.deepcopy(dataset)
    meta = getattr(body, "file_meta", None) or FileMetaDataset()
    implicit, little = dataset.original_encoding
    usual = uid.ExplicitVRBigEndian if little is False else uid.ExplicitVRLittleEndian
    syntax = text(meta, "TransferSyntaxUID") or (uid.ImplicitVRLittleEndian if implicit else usual)
    if syntax == uid.DeflatedExplicitVRLittleEndian:
        syntax = uid.ExplicitVRLittleEndian
    file = io.BytesIO()
    try:
        file.write(file_meta(meta, text(body, "SOPClassUID"), text(body, "SOPInstanceUID"), syntax))
        body.file_meta, body.preamble = FileMetaDataset(), None
        implicit, little = syntax == uid.ImplicitVRLittleEndian, syntax != uid.ExplicitVRBigEndian
        dcmwrite(file, body, implicit_vr=implicit, little_endian=little)
    except (AttributeError, OSError, TypeError, ValueError) as error:
        raise ImageError("pydicom cannot encode the data set", type(error).__name__) from error
    return file
