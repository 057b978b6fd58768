"""Finds the images that key images, presentation states, reports and the like point at."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from pydicom import uid

from daic.dicom.reading import Source, open_source
from daic.dicom.values import text
from daic.errors import ImageError

# Referenced SOP Instance UID (0008,1155) and its length, in each way of writing them.
_LITTLE = re.compile(rb"\x08\0\x55\x11(?:UI(.)\0|(?:UN\0\0)?(.)\0\0\0)", re.DOTALL)
_BIG = re.compile(rb"\0\x08\x11\x55(?:UI\0(.)|UN\0\0\0\0\0(.))", re.DOTALL)
_CHUNK, _LONGEST = 1 << 20, 12 + 255


def referenced_uids(file: IO[bytes], scratch: Path | None = None) -> set[str]:
    """Nothing for an ordinary image, a DICOMDIR or a file that is not DICOM.

    It searches the bytes rather than parsing them, so that a damaged report and a sequence of
    unknown VR still protect their images. A false match only keeps an image lossless.
    """
    try:
        with open_source(file, scratch) as source:
            return set(_scan(source)) if refers_to_images(_sop_class(source)) else set()
    except ImageError:
        return set()


def refers_to_images(sop_class: str) -> bool:
    name = uid.UID(sop_class).name
    return "Image Storage" not in name and sop_class != uid.MediaStorageDirectoryStorage


def _sop_class(source: Source) -> str:
    try:
        return text(source.meta, "MediaStorageSOPClassUID") or text(source.header, "SOPClassUID")
    except ImageError:
        return ""


def _scan(source: Source) -> Iterator[str]:
    for start in range(source.start, source.size, _CHUNK):
        source.body.seek(start)
        data = source.body.read(_CHUNK + _LONGEST)
        for pattern in (_LITTLE,) if source.little_endian else (_LITTLE, _BIG):
            for match in pattern.finditer(data):
                value = data[match.end() : match.end() + ord(match[1] or match[2])]
                if match.start() < _CHUNK and (found := value.strip(b" \0")):
                    yield found.decode("latin-1")
