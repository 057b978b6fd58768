"""A series as the programs that people open it with see it."""

import shutil

import numpy as np
import SimpleITK

from tests.support.tools import run


def volumes(paths, scratch):
    """Size, spacing, origin and direction, as dcm2niix and ITK each see them."""

    def geometry(volume):
        placing = (*volume.GetSpacing(), *volume.GetOrigin(), *volume.GetDirection())
        return volume.GetSize(), np.round(placing, 4).tolist()

    for name in ("dicom", "nifti"):
        shutil.rmtree(scratch / name, ignore_errors=True)
        (scratch / name).mkdir(parents=True)
    for number, path in enumerate(paths):
        shutil.copy(path, scratch / "dicom" / f"{number}.dcm")
    run("dcm2niix", "-b", "n", "-f", "v", "-o", scratch / "nifti", scratch / "dicom")
    made = sorted((scratch / "nifti").glob("*.nii"))
    # The header's dimensions, spacing and both of its affine transforms.
    headers = [path.read_bytes()[:348] for path in made]
    niftis = [(each[40:56], each[76:92], each[252:328]) for each in headers]
    names = SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(str(scratch / "dicom"))
    return niftis, geometry(SimpleITK.ReadImage(names))
