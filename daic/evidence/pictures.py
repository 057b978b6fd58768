"""Ordinary 8-bit images: the form in which views are rated, compared and shown."""

import io
from pathlib import Path

import numpy as np
from PIL import Image

from daic.backends import Grey
from daic.errors import ImageError


def read_picture(path: Path) -> Grey:
    try:
        with Image.open(path) as image:
            if image.mode.startswith(("I", "F")):
                raise ImageError(
                    f"{path} has more than 8 bits; window it first, or use the DICOM file"
                )
            return np.array(image.convert("L"))
    except (OSError, SyntaxError, Image.DecompressionBombError):
        raise ImageError(f"cannot read {path} as DICOM or as an image such as a PNG") from None


def png(pixels: Grey) -> bytes:
    data = io.BytesIO()
    Image.fromarray(pixels).save(data, "PNG")
    return data.getvalue()
