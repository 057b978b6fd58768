"""Turns a source's header into that of its lossy result (PS3.3 C.7.6.1.1.5, C.12.4)."""

import re
import uuid
from dataclasses import dataclass

from pydicom import DataElement, Dataset
from pydicom.config import IGNORE
from pydicom.datadict import dictionary_VR
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag
from pydicom.valuerep import format_number_as_ds

from daic.dicom.values import items, macros, number, text, texts
from daic.version import __version__

_NAMESPACE = uuid.UUID("800e7f5b-64c5-4f0e-9d0b-1a6f3d2c9a1b")
_LONGEST_DESCRIPTION = 1024


@dataclass(frozen=True)
class Loss:
    #: None, with the ratio, for an exact image that is only renamed with its series.
    method: str | None
    ratio: float | None
    description: str
    #: Of the new pixel bytes. None keeps the source's UID.
    digest: str | None
    #: True if it moves to a series of its own, which all results of its series share.
    own_series: bool = False


def derive(header: Dataset, loss: Loss) -> None:
    source = new_item(
        ReferencedSOPClassUID=text(header, "SOPClassUID"),
        ReferencedSOPInstanceUID=text(header, "SOPInstanceUID"),
    )
    if loss.digest is not None:
        _add_source(header, source, loss)
        name = derived_uid(source.ReferencedSOPInstanceUID, loss.digest)
        header.add_new("SOPInstanceUID", "UI", name)
    if loss.own_series and (series := text(header, "SeriesInstanceUID")):
        header.add_new("SeriesInstanceUID", "UI", own_series_uid(series))

    if loss.method:
        header.add_new("LossyImageCompression", "CS", "01")
        # A source with any earlier ratio or method is already lossy, and never comes here.
        header.add_new("LossyImageCompressionRatio", "DS", f"{loss.ratio:.2f}")
        header.add_new("LossyImageCompressionMethod", "CS", loss.method)
    elif not header.dir("LossyImageCompression"):
        header.add_new("LossyImageCompression", "CS", "00")
    _mark_derived(header)
    _describe(header, loss.description)
    _append(header, "DerivationCodeSequence", _how(loss))
    equipment = new_item(
        Manufacturer="daic",
        ManufacturerModelName="daic",
        SoftwareVersions=__version__,
        PurposeOfReferenceCodeSequence=[_code("109102", "Processing Equipment")],
    )
    _append(header, "ContributingEquipmentSequence", equipment)


def derived_uid(source: str, digest: str) -> str:
    """From the source's UID and a digest of the new pixel bytes."""
    return f"2.25.{uuid.uuid5(_NAMESPACE, f'{source}/{digest}').int}"


def own_series_uid(series: str) -> str:
    return f"2.25.{uuid.uuid5(_NAMESPACE, f'series/{series}').int}"


def is_result(header: Dataset) -> bool:
    """Whether `derive` has been at work on it."""
    equipment = items(header, "ContributingEquipmentSequence")
    return any(text(each, "Manufacturer") == "daic" for each in equipment)


def predecessor_of(header: Dataset) -> str:
    """The UID that it had when it was acquired."""
    sources = items(header, "SourceImageSequence")
    own = text(header, "SOPInstanceUID")
    renamed = sources and own.startswith("2.25.") and is_result(header)
    return text(sources[-1], "ReferencedSOPInstanceUID") if renamed else own


def can_shift(header: Dataset) -> bool:
    """Whether a shift of the stored values can be undone by the rescale alone."""
    mapped = macros(header, "RealWorldValueMappingSequence")
    mapped += items(header, "RealWorldValueMappingSequence")
    return not mapped and bool(_rescales(header))


def shift_rescale(header: Dataset, shift: int) -> None:
    """Each stored value has grown by `shift`."""
    for rescale in _rescales(header) if shift else ():
        slope, intercept = number(rescale, "RescaleSlope"), number(rescale, "RescaleIntercept")
        value = (intercept or 0.0) - shift * (slope or 1.0)
        written = f"{value:.0f}" if value.is_integer() else format_number_as_ds(value)
        rescale.add_new("RescaleIntercept", "DS", written)


def _rescales(header: Dataset) -> list[Dataset]:
    holders = [header, *macros(header, "PixelValueTransformationSequence")]
    return [holder for holder in holders if "RescaleIntercept" in holder]


def _how(loss: Loss) -> Dataset:
    if loss.method:
        return _code("113040", "Lossy Compression")
    return _code("EXACT", "Exact copy in a lossy series", "99DAIC")


def _add_source(header: Dataset, source: Dataset, loss: Loss) -> None:
    def predecessor(**more: object) -> Dataset:
        return new_item(
            **{each.keyword: each.value for each in source},
            **more,
            PurposeOfReferenceCodeSequence=[_code("121320", "Uncompressed predecessor")],
        )

    def derivation(**more: object) -> Dataset:
        return new_item(
            DerivationCodeSequence=[_how(loss)],
            SourceImageSequence=[predecessor(**more)],
        )

    _append(header, "SourceImageSequence", predecessor())
    if shared := items(header, "SharedFunctionalGroupsSequence"):
        # PS3.3 C.7.6.16.2.6. A macro is either shared or in every frame's group, never both.
        groups = items(header, "PerFrameFunctionalGroupsSequence")
        if any("DerivationImageSequence" in group for group in groups):
            for frame, group in enumerate(groups, 1):
                _append(group, "DerivationImageSequence", derivation(ReferencedFrameNumber=frame))
        else:
            _append(shared[0], "DerivationImageSequence", derivation())
        # PS3.3 C.8.13.2: an enhanced object lists, with study and series, all that it derives from.
        series = new_item(
            SeriesInstanceUID=text(header, "SeriesInstanceUID"), ReferencedSOPSequence=[source]
        )
        study = new_item(
            StudyInstanceUID=text(header, "StudyInstanceUID"), ReferencedSeriesSequence=[series]
        )
        _append(header, "SourceImageEvidenceSequence", study)


def _mark_derived(header: Dataset) -> None:
    header.add(
        element("ImageType", ["DERIVED", *(texts(header, "ImageType")[1:] or ["SECONDARY"])])
    )
    groups = items(header, "SharedFunctionalGroupsSequence")
    for group in groups + items(header, "PerFrameFunctionalGroupsSequence"):
        for macro in group.dir("FrameTypeSequence"):
            for item in items(group, macro):
                item.add(element("FrameType", ["DERIVED", *texts(item, "FrameType")[1:]]))


def _describe(header: Dataset, description: str) -> None:
    """Works on bytes, so that earlier text survives in any character set."""
    tag = Tag("DerivationDescription")
    earlier = header.get_item(tag, keep_deferred=True)
    value = (earlier.value or b"").rstrip(b" \0") if isinstance(earlier, RawDataElement) else b""
    added = b"; " * bool(value) + re.sub(r"[^ -\[\]-}]", "?", description).encode()
    value += added[: max(_LONGEST_DESCRIPTION - len(value), 0)]
    value += b" " * (len(value) % 2)
    header[tag] = RawDataElement(tag, "ST", len(value), value, 0, False, True)


def _append(header: Dataset, keyword: str, item: Dataset) -> None:
    header.add_new(keyword, "SQ", [*items(header, keyword), item])


def _code(value: str, meaning: str, scheme: str = "DCM") -> Dataset:
    return new_item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)


def new_item(**attributes: object) -> Dataset:
    item = Dataset()
    for keyword, value in attributes.items():
        item.add(element(keyword, value))
    return item


def element(keyword: str, value: object) -> DataElement:
    """Unchecked, since a value copied from the source must stay as it was even if malformed."""
    return DataElement(keyword, dictionary_VR(keyword), value, validation_mode=IGNORE)
