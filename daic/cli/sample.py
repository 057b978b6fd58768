"""The sample study of `daic demo -o`: a drawn head CT and its localiser.

The tutorials show real output for it, so a change to its bytes means a change to those pages.
"""

import io
import uuid
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset
from scipy import ndimage

from daic.dicom.writing import IMPLEMENTATION_UID
from daic.errors import UsageError
from daic.runtime.files import write_atomically

Plane = NDArray[np.float64]

SLICES = 8
_SIDE, _PIXEL_MM, _SLICE_MM = 512, 0.45, 5
_CORNER_MM = -115.2
#: The half-axes of the brain: left to right, front to back, and foot to head.
_BRAIN_MM = 65, 82, 68
_SKULL_MM, _SCALP_MM = 6.5, 11.5
_NAMESPACE = uuid.UUID("6f1d0c52-93b7-4a0e-8d35-c2a47be91f68")


def write_sample(folder: Path) -> dict[Path, bytes]:
    """Returns the files. An earlier sample may be in the folder, but nothing else."""
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is a file; give -o a new or empty folder")
    files = {folder / "localiser.dcm": _localiser()}
    files |= {folder / f"head-{n}.dcm": _slice(n) for n in range(1, SLICES + 1)}
    for path in sorted(folder.iterdir()) if folder.exists() else ():
        if not (path in files and path.is_file() and path.read_bytes() == files[path]):
            raise UsageError(
                f"{folder} holds {path.name}, which is not part of the sample study; "
                "give -o a new or empty folder"
            )
    for path, data in files.items():
        if not path.exists():
            write_atomically(path, data)
    return files


@cache
def _slice(number: int) -> bytes:
    z = _SLICE_MM * (number - 1)
    return _instance(
        _head(z) + 4 * _noise(number, 0.8),
        SeriesNumber=2,
        InstanceNumber=number,
        SeriesDescription="Head 5 mm",
        ImageType=["ORIGINAL", "PRIMARY", "AXIAL"],
        ImagePositionPatient=[_CORNER_MM, _CORNER_MM, z],
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        SliceThickness=_SLICE_MM,
        WindowCenter=40,
        WindowWidth=80,
    )


@cache
def _localiser() -> bytes:
    return _instance(
        _side_view() + 4 * _noise(0, 0.6),
        SeriesNumber=1,
        InstanceNumber=1,
        SeriesDescription="Localiser",
        ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"],
        ImagePositionPatient=[0, _CORNER_MM, -_CORNER_MM],
        ImageOrientationPatient=[0, 1, 0, 0, 0, -1],
        SliceThickness=None,
        WindowCenter=150,
        WindowWidth=300,
    )


def _grid() -> tuple[Plane, Plane]:
    """Each pixel's distance from the centre in mm, downwards and to the right."""
    steps = _CORNER_MM + _PIXEL_MM * np.arange(_SIDE, dtype=np.float64)
    down, across = np.meshgrid(steps, steps, indexing="ij")
    return down, across


@cache
def _noise(seed: int, blur: float) -> Plane:
    """Correlated noise with a deviation of 1, since a CT's kernel spreads noise over pixels."""
    # NumPy promises the same numbers in every release for RandomState, but not for Generator.
    white = np.random.RandomState(seed).standard_normal((_SIDE, _SIDE))
    grain: Plane = ndimage.gaussian_filter(white, blur)
    return grain / float(grain.std())


def _head(z: float) -> Plane:
    """An axial slice in HU, `z` mm above the centre of the brain."""
    y, x = _grid()
    a, b, c = _BRAIN_MM
    shrink = np.sqrt(1 - (z / c) ** 2)
    # Roughly the distance in mm outside the brain. The forehead is narrower than the back.
    outside = (np.hypot(x / (a + 0.06 * y), y / b) - shrink) * (a + b) / 2
    folds = np.abs(np.cos(z / 20) * _noise(100, 9) + np.sin(z / 20) * _noise(101, 9))
    bend = np.abs(x) - 5 - y**2 / 110
    ventricles = np.hypot(bend / 5.5, y / 32) < 1.1 - z / 40
    fissure = (np.abs(x) < 0.7) & (np.abs(y) > 30 - z)
    tissues: list[tuple[NDArray[np.bool_], Any]] = [
        (outside > _SCALP_MM, -1000),  # air
        (outside > _SCALP_MM - 2, 45),  # skin
        (outside > _SKULL_MM, -70),  # fat
        (np.abs(outside - _SKULL_MM / 2) < 1, 750 + 90 * _noise(102, 2)),  # diploë
        (outside > 0, 1400),  # compact bone
        ((outside > -1.2) | ventricles | fissure | (folds < 0.2 + outside / 70), 7),  # CSF
        ((outside > -5) | (folds < 1.1 + outside / 22), 38),  # grey matter
    ]
    values = np.select([where for where, _ in tissues], [value for _, value in tissues], 28.0)
    blurred: Plane = ndimage.gaussian_filter(values, 1.1)
    return blurred


def _side_view() -> Plane:
    """The mm of water that would absorb as much as the head does, from left to right."""
    z, y = _grid()

    def chord(margin: float) -> Plane:
        a, b, c = (half + margin for half in _BRAIN_MM)
        length: Plane = 2 * a * np.sqrt(np.maximum(1 - (y / b) ** 2 - (z / c) ** 2, 0))
        return length

    return chord(_SCALP_MM) + 2 * (chord(_SKULL_MM) - chord(0))


def _uid(name: str) -> uid.UID:
    return uid.UID(f"2.25.{uuid.uuid5(_NAMESPACE, name).int}")


def _instance(hounsfield: Plane, **attributes: Any) -> bytes:
    series, number = attributes["SeriesNumber"], attributes["InstanceNumber"]
    common: dict[str, Any] = {
        "SOPClassUID": uid.CTImageStorage,
        "SOPInstanceUID": _uid(f"instance {series} {number}"),
        "SeriesInstanceUID": _uid(f"series {series}"),
        "StudyInstanceUID": _uid("study"),
        "FrameOfReferenceUID": _uid("frame of reference"),
        "PatientName": "SAMPLE^NOT A PATIENT",
        "PatientID": "DAIC-SAMPLE",
        "PatientBirthDate": "19600101",
        "PatientSex": "O",
        "PatientPosition": "HFS",
        "StudyDate": "20100104",
        "StudyTime": "090000",
        "StudyID": "1",
        "StudyDescription": "CT head, drawn by daic",
        "AccessionNumber": "SAMPLE1",
        "ReferringPhysicianName": "",
        "Modality": "CT",
        "Manufacturer": "daic",
        "BodyPartExamined": "HEAD",
        "PositionReferenceIndicator": "",
        "AcquisitionNumber": series,
        "KVP": 120,
        "PixelSpacing": [_PIXEL_MM, _PIXEL_MM],
        "RescaleIntercept": -1024,
        "RescaleSlope": 1,
    }
    dataset = Dataset()
    for keyword, value in (common | attributes).items():
        setattr(dataset, keyword, value)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    # Left to pydicom, these would hold its version, and the bytes would change with it.
    dataset.file_meta.ImplementationClassUID = uid.UID(IMPLEMENTATION_UID)
    dataset.file_meta.ImplementationVersionName = "DAIC_SAMPLE"
    stored = np.clip(np.rint(hounsfield) + 1024, 0, 4095).astype("<u2")
    dataset.set_pixel_data(stored, "MONOCHROME2", 12, generate_instance_uid=False)
    dataset.save_as(file := io.BytesIO(), enforce_file_format=True)
    return file.getvalue()
