"""Reading a file's elements, and writing them again in each form."""

import io
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pydicom
from pydicom import uid

from daic.dicom.elements import encode
from daic.dicom.expansion import expand
from daic.dicom.reading import open_source
from daic.dicom.writing import around_pixels
from daic.errors import ImageError
from tests.support.images import code, image, item


def seeds() -> Iterator[bytes]:
    for syntax in (*uid.UncompressedTransferSyntaxes, uid.RLELossless):
        dataset = image(np.arange(4, dtype=np.int16).reshape(2, 2))
        dataset.SpecificCharacterSet = "ISO_IR 192"
        dataset.ProcedureCodeSequence = [item(ContentSequence=[code("1", "DCM", "One")])]
        dataset["ProcedureCodeSequence"].is_undefined_length = True
        dataset.IconImageSequence = [item(Rows=1, Columns=2, BitsAllocated=8, PixelData=b"ab")]
        dataset.private_block(0x0011, "ACME", create=True).add_new(1, "SQ", [item(Rows=1)])
        dataset.add_new("PixelPaddingValue", "SS", -2000)
        dataset.add_new("DataSetTrailingPadding", "OB", b"\0\0")
        if syntax == uid.RLELossless:
            dataset.compress(syntax, encoding_plugin="pydicom")
            dataset.IconImageSequence[0]["PixelData"] = dataset["PixelData"]
        dataset.file_meta.TransferSyntaxUID = syntax
        pydicom.dcmwrite(file := io.BytesIO(), dataset, enforce_file_format=True)
        yield file.getvalue()
        yield file.getvalue()[144 + int.from_bytes(file.getvalue()[140:144], "little") :]


def check(data: bytes) -> None:
    with suppress(ImageError):
        expand(io.BytesIO(data), io.BytesIO(), uid.ImplicitVRLittleEndian)
    try:
        with open_source(io.BytesIO(data)) as source:
            source.identifiers()
            encode(source.header, implicit=True)
            around_pixels(source, source.parse(), uid.ExplicitVRLittleEndian)
    except ImageError:
        pass
