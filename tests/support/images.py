"""Images and DICOM objects made for a test."""

import io
from pathlib import Path

import numpy as np
import pydicom
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset
from scipy import ndimage

from daic.cli.demo import demo_slice
from daic.model.network import Model
from daic.pipeline.path import process
from daic.policy.schema import Policy

BUNDLED = Path(pydicom.__file__).parent / "data"
NAME, PATIENT_ID, BIRTH = "Zzyzx^Quillon", "PID-73519", "19310417"


def head(seed=0, shape=(160, 160), noise=4.0):
    """A drawn head in HU: air, scalp, skull, brain, a ventricle, and noise with CT's grain."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    radius = np.hypot(y / 0.95, x / 0.85)
    ventricle = np.hypot((y - 0.4) / 0.12, x / 0.08) < 1
    values = np.select(
        [ventricle, radius < 0.8, radius < 0.9, radius < 0.97], [6, 33, 1200, 50], -1000
    )
    grain = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 0.9)
    smooth = ndimage.gaussian_filter(values.astype(float), 1.0)
    return np.rint(smooth + noise * grain / max(grain.std(), 0.1)).astype(np.int16)


def grain(seed, shape, deviation, blur=0.7):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), blur)
    return deviation * noise / max(noise.std(), 0.1)


def trunk(seed=0, shape=(192, 192), noise=15.0):
    """A drawn chest in HU: fat, muscle and two lungs."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    radius, lung = (
        np.hypot(y / 0.8, x / 0.95),
        np.hypot((y + 0.15) / 0.35, (abs(x) - 0.4) / 0.25) < 1,
    )
    values = np.select([lung, radius < 0.85, radius < 1], [-880, 45, -100], -1000)
    smooth = ndimage.gaussian_filter(values.astype(float), 1.0)
    return np.rint(smooth + grain(seed, shape, noise)).astype(np.int16)


def body_ct(pixels=None, **attributes):
    usual = {"BodyPartExamined": "CHEST", "PixelSpacing": [1.6, 1.6]}
    return ct(trunk() if pixels is None else pixels, **usual | attributes)


def mr(seed=0, **attributes):
    usual = {
        "SOPClassUID": uid.MRImageStorage,
        "Modality": "MR",
        "ImageType": ["ORIGINAL", "PRIMARY"],
    }
    return image(np.abs(trunk(seed) + 1000).astype(np.uint16), 12, **usual | attributes)


def air():
    """A slice above the head, which no window shows."""
    return np.full((160, 160), -1000, np.int16)


def real_slice():
    """The head CT slice that ships inside pydicom, in HU."""
    return hounsfield(pydicom.dcmread(demo_slice())).astype(np.int16)


def hounsfield(dataset):
    return dataset.pixel_array * float(dataset.RescaleSlope) + float(dataset.RescaleIntercept)


def item(**attributes):
    dataset = Dataset()
    dataset.update(attributes)
    return dataset


def instance(sop_class, modality, **attributes):
    dataset = item(
        SOPClassUID=sop_class,
        SOPInstanceUID=uid.generate_uid(),
        StudyInstanceUID="1.2.3",
        SeriesInstanceUID="1.2.3.4",
        StudyDate="20200102",
        StudyTime="101500",
        StudyID="1",
        SeriesNumber=1,
        InstanceNumber=1,
        Modality=modality,
        PatientName=NAME,
        PatientID=PATIENT_ID,
        PatientBirthDate=BIRTH,
    )
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return changed(dataset, **attributes)


def changed(dataset, **attributes):
    """None deletes an attribute."""
    for keyword, value in attributes.items():
        dataset.pop(keyword, None) if value is None else setattr(dataset, keyword, value)
    return dataset


def image(pixels, bits=None, photometric="MONOCHROME2", **attributes):
    """An image that the bundled model does not cover."""
    dataset = instance(uid.SecondaryCaptureImageStorage, "OT")
    dataset.set_pixel_data(pixels, photometric, bits or 8 * pixels.itemsize)
    return changed(dataset, **attributes)


def ct(pixels=None, bits=16, **attributes):
    """An original axial head CT image."""
    usual = {
        "SOPClassUID": uid.CTImageStorage,
        "Modality": "CT",
        "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
        "BodyPartExamined": "HEAD",
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "ImagePositionPatient": [0, 0, 0],
        "PixelSpacing": [0.5, 0.5],
        "SliceThickness": 5,
        "RescaleSlope": 1,
        "RescaleIntercept": 0,
    }
    return image(head() if pixels is None else pixels, bits, **usual | attributes)


def enhanced_ct(frames, intercepts):
    """`frames` are in HU, and each is stored under its own intercept."""
    stored = np.stack([f - i for f, i in zip(frames, intercepts, strict=True)]).astype(np.uint16)
    kind = ["ORIGINAL", "PRIMARY", "VOLUME", "NONE"]
    rescales = (item(RescaleIntercept=i, RescaleSlope=1, RescaleType="HU") for i in intercepts)
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
        CTImageFrameTypeSequence=[item(FrameType=kind)],
        FrameAnatomySequence=[item(AnatomicRegionSequence=[code("12738006", "SCT", "Brain")])],
    )
    return image(
        stored,
        SOPClassUID=uid.EnhancedCTImageStorage,
        Modality="CT",
        ImageType=kind,
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=[
            item(PixelValueTransformationSequence=[r]) for r in rescales
        ],
    )


def code(value, scheme, meaning):
    return item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)


def referrer(target, sop_class=uid.KeyObjectSelectionDocumentStorage, modality="KO"):
    reference = item(
        ReferencedSOPClassUID=target.SOPClassUID, ReferencedSOPInstanceUID=target.SOPInstanceUID
    )
    return instance(
        sop_class,
        modality,
        StudyInstanceUID=target.StudyInstanceUID,
        SeriesInstanceUID="1.2.3.9",
        ContentSequence=[item(ReferencedSOPSequence=[reference])],
    )


def to_bytes(dataset):
    file = io.BytesIO()
    pydicom.dcmwrite(file, dataset, enforce_file_format=True)
    return file.getvalue()


def save(dataset, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(to_bytes(dataset))
    return path


def slices(count, **attributes):
    """One small head CT series."""
    return [
        ct(
            head(n, (96, 96)),
            InstanceNumber=n + 1,
            ImagePositionPatient=[0, 0, 5 * n],
            **attributes,
        )
        for n in range(count)
    ]


def uids(datasets):
    return sorted(each.SOPInstanceUID for each in datasets)


def series(folder, count, **options):
    slices = (ct(head(n, **options), ImagePositionPatient=[0, 0, n]) for n in range(count))
    return [save(dataset, folder / f"{n:02}.dcm") for n, dataset in enumerate(slices)]


def read(data):
    return pydicom.dcmread(io.BytesIO(data), force=True)


def through(source, policy=None, circumstances=None):
    """The decision and the bytes written, for a data set or a file's bytes."""
    data, target = source if isinstance(source, bytes) else to_bytes(source), io.BytesIO()
    decision = process(io.BytesIO(data), target, policy or Policy(), circumstances)
    return decision, target.getvalue()


def model_with(**changes):
    return Model(**Model.load().model_dump() | changes)
