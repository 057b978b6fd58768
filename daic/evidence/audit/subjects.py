"""Opens what can be compared: a DICOM file or data set, an ordinary picture, or an array."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydicom import Dataset

from daic.backends import Grey
from daic.dicom.datasets import as_file
from daic.dicom.frames import Image
from daic.dicom.layout import MONOCHROME
from daic.dicom.reading import NotDicomError, open_source
from daic.dicom.values import text
from daic.errors import ImageError
from daic.evidence.pictures import read_picture
from daic.search.views import Values

Subject = Dataset | str | os.PathLike[str] | ArrayLike


class Picture:
    """Already windowed."""

    def __init__(self, path: Path) -> None:
        self.pixels: Grey = read_picture(path)
        with path.open("rb") as file:
            self.is_jpeg = file.read(2) == b"\xff\xd8"


Opened = Image | Picture | Values


def open_subject(subject: Subject, stack: ExitStack) -> Opened:
    if isinstance(subject, Dataset):
        return _monochrome(Image(stack.enter_context(open_source(as_file(subject)))))
    if not isinstance(subject, str | os.PathLike):
        return as_array(subject).astype(np.float32)
    path = Path(subject)
    try:
        source = stack.enter_context(open_source(stack.enter_context(path.open("rb"))))
        if text(source.header, "SamplesPerPixel") == "3":
            raise ImageError(_COLOUR)
        return _monochrome(Image(source))
    except NotDicomError:
        return Picture(path)
    except ImageError as error:
        raise ImageError(f"cannot assess {path}: {error}") from None
    except OSError as error:
        raise ImageError(f"cannot read {path}: {error.strerror}") from None


def as_array(values: ArrayLike) -> NDArray[Any]:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or array.ndim not in (2, 3) or not array.size:
        raise ImageError("expected an array of numbers: rows × columns, or frames × rows × columns")
    if not np.isfinite(array).all():
        raise ImageError("the array holds NaN or infinity; replace those values")
    return array


def shape_of(opened: Opened) -> tuple[int, ...]:
    """Frames, rows and columns."""
    if isinstance(opened, Image):
        return opened.layout.frames, opened.layout.rows, opened.layout.columns
    shape = opened.pixels.shape if isinstance(opened, Picture) else opened.shape
    return (1, *shape)[-3:]


def values_of(opened: Image | Values) -> Iterator[Values]:
    if isinstance(opened, Image):
        return (frame.rescale() for frame in opened.frames())
    return iter(opened.reshape(shape_of(opened)))


_COLOUR = "it is a colour image, and daic's metrics and models cover only monochrome ones"


def _monochrome(image: Image) -> Image:
    if image.layout.photometric not in MONOCHROME:
        raise ImageError(_COLOUR)
    return image
