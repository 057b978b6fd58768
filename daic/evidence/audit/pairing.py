"""Finds, for each image in one folder, its original in another."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from daic.batch.walking import files
from daic.dicom.reading import NotDicomError, open_source, parsing
from daic.dicom.values import frame_macros, items, numbers, text
from daic.errors import ImageError

_PICTURES = (".png", ".jpg", ".jpeg", ".jp2", ".j2k", ".tif", ".tiff", ".bmp", ".pgm", ".webp")


@dataclass(frozen=True)
class Pair:
    """Either side is None if nothing matches the other."""

    original: Path | None
    other: Path | None
    paired_by: str | None = None


@dataclass(frozen=True)
class _Identity:
    path: Path
    uid: str = ""
    sources: tuple[str, ...] = ()
    series: str = ""
    study: str = ""
    position: tuple[float, ...] = ()
    #: For what has no header to go by: the path below its folder, less the suffix.
    name: str = ""


def pairs(originals: Path, others: Path) -> Iterator[Pair]:
    known = list(_identities(originals))
    index: dict[object, list[_Identity]] = defaultdict(list)
    for each in known:
        for key in filter(None, (each.uid, each.position, each.name)):
            index[key].append(each)
    used = set()
    for other in _identities(others):
        original, how = _match(other, index)
        used.add(original)
        yield Pair(original, other.path, how)
    yield from (Pair(each.path, None) for each in known if each.path not in used)


def _match(
    other: _Identity, index: dict[object, list[_Identity]]
) -> tuple[Path | None, str | None]:
    # The UID comes first: an image that was derived before it was compressed has other sources.
    keys = [("UID", other.uid), *(("source reference", uid) for uid in reversed(other.sources))]
    for how, key in (*keys, ("name", other.name)):
        if found := index.get(key):
            same_name = (each for each in found if each.path.name == other.path.name)
            return next(same_name, found[0]).path, how
    here = index.get(other.position, [])
    for narrowed in (
        [each for each in here if each.series == other.series],
        [each for each in here if each.study == other.study],
        here,
    ):
        if len(narrowed) == 1:
            return narrowed[0].path, "position"
    return None, None


def _identities(folder: Path) -> Iterator[_Identity]:
    for path in files([folder]):
        name = str(path.relative_to(folder).with_suffix(""))
        try:
            if identity := _of_dicom(path):
                yield identity
        except NotDicomError:
            if path.suffix.lower() in _PICTURES:
                yield _Identity(path, name=name)
        except (ImageError, OSError):
            yield _Identity(path, name=name)


def _of_dicom(path: Path) -> _Identity | None:
    with path.open("rb") as file, open_source(file) as source, parsing():
        header = source.header
        if source.pixel_data is None:
            return None
        place = frame_macros(header, "PlanePositionSequence", 1)[0]
        sources = items(header, "SourceImageSequence")
        return _Identity(
            path,
            uid=text(header, "SOPInstanceUID"),
            sources=tuple(text(item, "ReferencedSOPInstanceUID") for item in sources),
            series=text(header, "SeriesInstanceUID"),
            study=text(header, "StudyInstanceUID"),
            position=tuple(round(each, 2) for each in numbers(place, "ImagePositionPatient")),
        )
