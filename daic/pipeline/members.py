"""Reads just enough of an object to place it in its series, and to know what it protects."""

from contextlib import suppress
from pathlib import Path
from typing import IO

from pydicom import uid

from daic.dicom.derivation import is_result, predecessor_of
from daic.dicom.reading import Source, open_source, parsing
from daic.dicom.references import is_image_class, protected_uids
from daic.dicom.values import text
from daic.errors import ImageError
from daic.pipeline.scope.repeats import TIME_POINTS, acquisition_of
from daic.pipeline.series import Member, Standing


def survey(file: IO[bytes], *, sources: bool = False, scratch: Path | None = None) -> Member:
    """With `sources`, a derived image protects those that it was made from."""
    try:
        with open_source(file, scratch) as source:
            return member_of(source, sources=sources)
    except ImageError:
        return Member()


def origin_of(file: IO[bytes]) -> tuple[Standing | None, str]:
    """What a stored object shows its series to be, and the UID that it was acquired with."""
    try:
        with open_source(file) as source, parsing():
            header = source.header
            standing = Standing(lossy=is_result(header)) if source.pixel_data else None
            return standing, predecessor_of(header)
    except ImageError:
        return None, ""


def member_of(source: Source, *, sources: bool) -> Member:
    sop_class = text(source.meta, "MediaStorageSOPClassUID")
    acquisition = ""
    try:
        header = source.identifiers()
        with parsing():
            sop_class = text(header, "SOPClassUID") or sop_class
            keywords = ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID")
            study, series, instance = (text(header, each) for each in keywords)
            frame = text(header, "FrameOfReferenceUID")
        with suppress(ImageError), parsing():
            if text(header, "Modality").upper() in TIME_POINTS:
                # A classic image has enough among the identifiers, which are quicker to read.
                classic = sop_class in (uid.CTImageStorage, uid.MRImageStorage)
                acquisition = acquisition_of(header if classic else source.header)
    except ImageError:
        study = series = instance = frame = ""
    references = frozenset(protected_uids(source, sop_class, sources=sources))
    return Member(
        study, series, instance, frame, is_image_class(sop_class), references, acquisition
    )
