"""Finds the images that key images, presentation states, reports and the like point at."""

import re
from collections.abc import Iterator
from contextlib import suppress

from pydicom import Dataset, uid

from daic.dicom.derivation import is_result
from daic.dicom.reading import Source, parsing
from daic.dicom.values import items, text, texts
from daic.errors import ImageError

_REFERENCED_INSTANCE = (0x00081155,)
#: Frame of Reference UID, and Referenced Frame of Reference UID.
_FRAMES_OF_REFERENCE = (0x00200052, 0x30060024)
#: Classes whose programs compute on the CT that they were planned or corrected with.
_COMPUTES = re.compile(r"\bRT\b|Radiation|Positron|\bPET\b|Nuclear Medicine")
_CHUNK, _LONGEST = 1 << 20, 12 + 255


def is_image_class(sop_class: str) -> bool:
    return "Image Storage" in uid.UID(sop_class).name


def is_rejection_note(header: Dataset) -> bool:
    """A Key Object Selection with one of the titles of IHE IOCM."""
    titles = items(header, "ConceptNameCodeSequence")
    return text(header, "SOPClassUID") == uid.KeyObjectSelectionDocumentStorage and any(
        text(each, "CodeValue") in ("113001", "113037", "113038", "113039") for each in titles
    )


def protected_uids(source: Source, sop_class: str, *, sources: bool = False) -> set[str]:
    """The images that it refers to and, for PET and radiotherapy, its frames of reference.

    Other images name their sources only as provenance, which counts only with `sources`. It
    searches the bytes rather than parsing them, so that a damaged report and a sequence of unknown
    VR still protect their images. A false match only keeps an image lossless.
    """
    if sop_class == uid.MediaStorageDirectoryStorage:
        return set()
    if _COMPUTES.search(uid.UID(sop_class).name):
        return set(_scan(source, _REFERENCED_INSTANCE + _FRAMES_OF_REFERENCE))
    if not is_image_class(sop_class) or (sources and _names_sources(source, sop_class)):
        return set(_scan(source, _REFERENCED_INSTANCE))
    return set()


def _names_sources(source: Source, sop_class: str) -> bool:
    """daic's own results name only the image that they replace."""
    with suppress(ImageError), parsing():
        original = texts(source.header, "ImageType")[:1] == ["ORIGINAL"]
        capture = "Secondary Capture" in uid.UID(sop_class).name
        return (capture or not original) and not is_result(source.header)
    return True


def _pattern(tag: int, order: str) -> re.Pattern[bytes]:
    """The tag and its length, in each way of writing them."""
    group, element = (tag >> 16).to_bytes(2), (tag & 0xFFFF).to_bytes(2)
    if order == "big":
        return re.compile(re.escape(group + element) + rb"(?:UI\0(.)|UN\0\0\0\0\0(.))", re.DOTALL)
    start = re.escape(group[::-1] + element[::-1])
    return re.compile(start + rb"(?:UI(.)\0|(?:UN\0\0)?(.)\0\0\0)", re.DOTALL)


def _scan(source: Source, tags: tuple[int, ...]) -> Iterator[str]:
    orders = ("little",) if source.little_endian else ("little", "big")
    patterns = [_pattern(tag, order) for tag in tags for order in orders]
    for start in range(source.start, source.size, _CHUNK):
        source.body.seek(start)
        data = source.body.read(_CHUNK + _LONGEST)
        for pattern in patterns:
            for match in pattern.finditer(data):
                value = data[match.end() : match.end() + ord(match[1] or match[2])]
                if match.start() < _CHUNK and (found := value.strip(b" \0")):
                    yield found.decode("latin-1")
