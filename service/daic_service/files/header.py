"""The header belongs to the PACS, and the pixels to daic: carries corrections between two forms.

Two forms of one instance, such as an original and its lossy result, differ in the attributes that
describe their pixels and their identity. Any other difference is a correction.
"""

import hashlib
import io
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from pydicom import Dataset, uid
from pydicom.datadict import dictionary_has_tag, dictionary_VR, keyword_for_tag
from pydicom.dataelem import RawDataElement
from pydicom.tag import BaseTag, Tag
from pydicom.valuerep import STR_VR

from daic.dicom.derivation import element, is_result
from daic.dicom.elements import ITEM, element_header, encode
from daic.dicom.expansion import expand
from daic.dicom.reading import PIXEL_DATA, UNDEFINED, Source, open_source, parsing, spool
from daic.dicom.syntaxes import DCT_SYNTAXES
from daic.dicom.values import items, number, text, texts
from daic.dicom.writing import around_pixels
from daic.runtime.files import new_file


def _tags(keywords: str) -> frozenset[BaseTag]:
    return frozenset(map(Tag, keywords.split()))


#: What any transcoding may change.
_TRANSCODED = _tags(
    "SOPInstanceUID SeriesInstanceUID PlanarConfiguration IconImageSequence DataSetTrailingPadding"
)
#: What lossy compression changes besides. See daic.dicom.derivation and daic.dicom.extents.
_DERIVED = _tags(
    """DerivationDescription DerivationCodeSequence DerivationImageSequence SourceImageSequence
    SourceImageEvidenceSequence LossyImageCompression LossyImageCompressionRatio
    LossyImageCompressionMethod BitsStored HighBit PixelRepresentation PixelPaddingValue
    PixelPaddingRangeLimit SmallestImagePixelValue LargestImagePixelValue HistogramSequence
    SmallestPixelValueInSeries LargestPixelValueInSeries SmallestImagePixelValueInPlane
    LargestImagePixelValueInPlane"""
)
_TYPES = _tags("ImageType FrameType")
_GROUPS = _tags("SharedFunctionalGroupsSequence PerFrameFunctionalGroupsSequence")
_EQUIPMENT = Tag("ContributingEquipmentSequence")
_CHUNK = 1 << 20


def headers_differ(held: Path, ours: Path) -> bool:
    with _opened(held) as theirs, _opened(ours) as source:
        return _correct(theirs, source, source.parse())


def differing_attributes(held: Path, ours: Path) -> list[str]:
    """The keywords of those that a correction by `held` would change."""
    with _opened(held) as theirs, _opened(ours) as source:
        before, after = source.parse(), source.parse()
        _correct(theirs, source, after)
        changed = (
            e for e in sorted({*before.keys(), *after.keys()}) if not _same(before, after, e)
        )
        return [keyword_for_tag(each) or str(each) for each in changed]


def with_header_of(held: Path, ours: Path, folder: Path) -> Path:
    """A new file with the corrections that `held` has. If it has none, `ours` itself."""
    with _opened(held) as theirs, _opened(ours, folder) as source:
        header = source.parse()
        return _written(source, header, folder) if _correct(theirs, source, header) else ours


def renamed(file: Path, sop_instance: str, folder: Path) -> Path:
    with _opened(file, folder) as source:
        header = source.parse()
        header.add(element("SOPInstanceUID", sop_instance))
        return _written(source, header, folder)


def pixel_digest(file: Path) -> str:
    """Of the pixels' bytes alone, however they are divided into fragments."""
    digest = hashlib.sha256()
    with _opened(file) as source:
        source.parse()
        if pixels := source.pixel_data:
            source.body.seek(pixels.start)
            for length in _fragments(source.body) if pixels.encapsulated else [pixels.length]:
                for data in _chunks(source.body, length):
                    digest.update(data)
    return digest.hexdigest()


@contextmanager
def _opened(path: Path, scratch: Path | None = None) -> Iterator[Source]:
    """With a folder, in a syntax that can be written again."""
    with ExitStack() as stack, parsing():
        file = stack.enter_context(path.open("rb"))
        source = stack.enter_context(open_source(file, scratch))
        if scratch and (source.body is not file or not source.little_endian):
            plain = stack.enter_context(spool(scratch))
            expand(file, plain, uid.ExplicitVRLittleEndian, scratch)
            source = stack.enter_context(open_source(plain))
        yield source


def _fragments(body: IO[bytes]) -> Iterator[int]:
    """Each one's length, with `body` at its start. The first item is the offset table."""
    body.seek(struct.unpack("<4xI", body.read(8))[0], io.SEEK_CUR)
    while (start := body.read(8)).startswith(ITEM):
        yield int.from_bytes(start[4:], "little")


def _chunks(body: IO[bytes], length: int) -> Iterator[bytes]:
    return (body.read(min(_CHUNK, length - done)) for done in range(0, length, _CHUNK))


def _written(source: Source, header: Dataset, folder: Path) -> Path:
    head, tail = around_pixels(source, header, source.syntax)
    with new_file(folder, synced=False) as target:
        target.write(head)
        if pixels := source.pixel_data:
            length = UNDEFINED if pixels.encapsulated else pixels.length
            target.write(element_header(PIXEL_DATA, pixels.vr, length))
            source.body.seek(pixels.start)
            target.writelines(_chunks(source.body, pixels.length))
        target.write(tail)
    return Path(target.name)


def _correct(theirs: Source, ours: Source, header: Dataset) -> bool:
    """Makes the corrections in `header`, and says whether there were any."""
    own, derived = _TRANSCODED, is_result(theirs.header) or is_result(ours.header)
    if derived:
        own |= _DERIVED
        if {theirs.syntax, ours.syntax} & set(DCT_SYNTAXES):  # JPEG shifts signed values.
            own |= _tags("RescaleIntercept")
    if number(ours.header, "SamplesPerPixel") != 1:
        own |= _tags("PhotometricInterpretation")
    return _merge(theirs.parse(), header, own, derived=derived)


def _merge(
    theirs: Dataset, ours: Dataset, own: frozenset[BaseTag], *, derived: bool, nested: bool = False
) -> bool:
    changed = False
    for tag in {*theirs.keys(), *ours.keys()} - own:
        if not tag.element or tag.group == 0x7FE0 or _same(theirs, ours, tag):
            continue
        if derived and tag in _TYPES:
            changed |= _merge_type(theirs, ours, tag)
        elif derived and tag == _EQUIPMENT:
            changed |= _merge_equipment(theirs, ours)
        elif (nested or tag in _GROUPS) and (pairs := _paired_items(theirs, ours, tag)):
            for pair in pairs:
                changed |= _merge(*pair, own, derived=derived, nested=True)
        else:
            changed = True
            ours.pop(tag, None)
            if tag in theirs:
                ours[tag] = theirs.get_item(tag, keep_deferred=True)
    return changed


def _merge_type(theirs: Dataset, ours: Dataset, tag: BaseTag) -> bool:
    """Value 1 is daic's. It also supplies value 2 where there was none."""
    keyword = "ImageType" if tag == Tag("ImageType") else "FrameType"
    held, values = (texts(each, keyword) for each in (theirs, ours))
    if (held[1:] or ["SECONDARY"]) == (values[1:] or ["SECONDARY"]):
        return False
    ours.add(element(keyword, [*(values[:1] or ["DERIVED"]), *held[1:]]))
    return True


def _merge_equipment(theirs: Dataset, ours: Dataset) -> bool:
    def split(header: Dataset, *, daic: bool) -> list[Dataset]:
        found = items(header, "ContributingEquipmentSequence")
        return [each for each in found if (text(each, "Manufacturer") == "daic") == daic]

    others = split(theirs, daic=False)
    if others == split(ours, daic=False):
        return False
    ours.add_new(_EQUIPMENT, "SQ", others + split(ours, daic=True))
    return True


def _paired_items(theirs: Dataset, ours: Dataset, tag: BaseTag) -> list[tuple[Dataset, Dataset]]:
    if not all(tag in each and _vr(each, tag) == "SQ" for each in (theirs, ours)):
        return []
    one, other = theirs[tag].value, ours[tag].value
    return list(zip(one, other, strict=True)) if len(one) == len(other) else []


def _same(theirs: Dataset, ours: Dataset, tag: BaseTag) -> bool:
    """Servers change lengths, padding and the transfer syntax. None of that changes a value."""
    if tag not in theirs or tag not in ours:
        return False
    both = [each.get_item(tag, keep_deferred=True) for each in (theirs, ours)]
    one, other = both
    raw = isinstance(one, RawDataElement) and isinstance(other, RawDataElement)
    if raw and one.value == other.value:
        return True
    if pairs := _paired_items(theirs, ours, tag):
        return all(
            _same(a, b, each) for a, b in pairs for each in {*a.keys(), *b.keys()} if each.element
        )
    values = [encode(Dataset({tag: each}), implicit=True)[8:] for each in both]
    vrs = {_vr(theirs, tag), _vr(ours, tag)}
    if tag.is_private and vrs == {"SQ", "UN"}:
        return True  # A private sequence of defined length cannot be opened without its dictionary.
    return len({each.rstrip(b" \0") if vrs & STR_VR else each for each in values}) == 1


def _vr(dataset: Dataset, tag: BaseTag) -> str:
    stated = dataset.get_item(tag, keep_deferred=True).VR
    return stated or (dictionary_VR(tag) if dictionary_has_tag(tag) else "UN")
