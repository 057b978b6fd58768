"""Asks the scope rules about a header, without coding any pixels."""

import struct
from datetime import date
from types import SimpleNamespace

from pydicom import Dataset, uid

from daic.errors import ImageError
from daic.pipeline.scope import coverage
from tests.support.images import changed, instance, mr, read, to_bytes

#: Each private element's creator and VR.
PRIVATE = {
    0x00191017: ("GEMS_ACQU_01", "SS"),
    0x0019109C: ("GEMS_ACQU_01", "LO"),
    0x0019109E: ("GEMS_ACQU_01", "LO"),
    0x0043102F: ("GEMS_PARM_01", "SS"),
    0x00431039: ("GEMS_PARM_01", "IS"),
    0x004310A3: ("GEMS_PARM_01", "CS"),
    0x0019100A: ("SIEMENS MR HEADER", "US"),
    0x0019100C: ("SIEMENS MR HEADER", "IS"),
    0x00211175: ("SIEMENS MR SDI 02", "CS"),
    0x002111FE: ("SIEMENS MR SDI 02", "SQ"),
    0x00291010: ("SIEMENS CSA HEADER", "OB"),
    0x20011003: ("Philips Imaging DD 001", "FL"),
    0x20011013: ("Philips Imaging DD 001", "SL"),
    0x20011020: ("Philips Imaging DD 001", "LO"),
    0x20011081: ("Philips Imaging DD 001", "IS"),
    0x20051011: ("Philips MR Imaging DD 001", "CS"),
    0x00651009: ("Image Private Header", "FD"),
    0x00651050: ("Image Private Header", "DS"),
}
_NUMBERS = {"SS": int, "US": int, "SL": int, "FL": float, "FD": float}


def mr_header(**attributes):
    usual = {"ImageType": ["ORIGINAL", "PRIMARY", "OTHER"]}
    return instance(uid.MRImageStorage, "MR", **usual | attributes)


def with_private(dataset, tag, value, block=None):
    creator, vr = PRIVATE[tag]
    group, block = tag >> 16, block or tag >> 8 & 0xFF
    dataset.add_new((group, block), "LO", creator)
    dataset.add_new((group, block << 8 | tag & 0xFF), vr, _NUMBERS.get(vr, lambda v: v)(value))
    return dataset


def csa(name, value):
    """A Siemens CSA header with one entry."""
    data = value.encode() + b"\0"
    entry = struct.pack("<64si4s3i", name.encode(), 1, b"IS", 6, 1, 77)
    size = struct.pack("<4i", len(data), len(data), 77, len(data))
    return b"SV10\4\3\2\1" + struct.pack("<2I", 1, 77) + entry + size + data.ljust(8, b"\0")


def stored(dataset, syntax=uid.ImplicitVRLittleEndian):
    """As read from a file. In Implicit VR, private elements have lost their VR."""
    dataset.file_meta.TransferSyntaxUID = syntax
    return read(to_bytes(dataset))


def refusal(header, allowed=()):
    """The code of the reason why it stays exact under any judge, or None."""
    facts = coverage.facts(SimpleNamespace(header=header, meta=Dataset()), None, None, date.today())
    try:
        coverage.check_may_be_lossy(header)
        coverage.check_ordinary(header, facts, allowed)
    except ImageError as error:
        return error.code
    return None


def scan(number, slices=1, study="1.2.3", **attributes):
    """A gradient-echo series. Those of one study have the same slices, a minute apart."""
    usual = {
        "StudyInstanceUID": study,
        "SeriesInstanceUID": f"{study}.{number}",
        "SeriesDescription": "Ax T1",
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "AcquisitionTime": f"10{number:02}00",
        "ScanningSequence": "GR",
        "RepetitionTime": 4,
        "EchoTime": 1.5,
        "FlipAngle": 12,
    }
    return [
        changed(mr(number + n, ImagePositionPatient=[-90, -90, 3 * n], **usual), **attributes)
        for n in range(slices)
    ]
