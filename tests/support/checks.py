"""Compares an output with its input, through decoders that daic does not use."""

import imagecodecs
import numpy as np
from pydicom import uid
from pydicom.encaps import generate_frames
from pydicom.pixels import pixel_array

from tests.support import oracle
from tests.support.images import read

_DESCRIBE_THE_CODING = {
    "PixelData",
    "PlanarConfiguration",
    "PhotometricInterpretation",
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
}
_RECORD_THE_LOSS = {
    "SOPInstanceUID",
    "ImageType",
    "DerivationDescription",
    "DerivationCodeSequence",
    "SourceImageSequence",
    "ContributingEquipmentSequence",
    "LossyImageCompression",
    "LossyImageCompressionRatio",
    "LossyImageCompressionMethod",
    "SmallestImagePixelValue",
    "LargestImagePixelValue",
    "PixelPaddingValue",
    "PixelPaddingRangeLimit",
}
_SHIFTED_FOR_JPEG = {"BitsStored", "HighBit", "PixelRepresentation", "RescaleIntercept"}


def decoded(dataset):
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit = dataset.original_encoding[0]
        syntax = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = syntax
    syntax = dataset.file_meta.TransferSyntaxUID
    plugin = "pylibjpeg" if syntax.is_compressed and syntax != uid.RLELossless else ""
    return pixel_array(dataset, raw=True, decoding_plugin=plugin)


def values(dataset):
    return decoded(dataset) * float(dataset.RescaleSlope) + float(dataset.RescaleIntercept)


def assert_faithful(source, output, action):
    """Takes both files' bytes."""
    assert len(output) <= len(source) or action == "renamed"
    if action == "unchanged":
        assert output == source
        return
    before, after = read(source), read(output)
    assert after.file_meta.MediaStorageSOPInstanceUID == after.SOPInstanceUID
    free = _DESCRIBE_THE_CODING
    if action == "lossless":
        np.testing.assert_array_equal(decoded(after), decoded(before))
        colour = before.PhotometricInterpretation
        assert after.PhotometricInterpretation in (colour, colour.replace("RGB", "YBR_RCT"))
    elif action == "renamed":
        np.testing.assert_array_equal(decoded(after), decoded(before))
        assert (after.ImageType[0], after.LossyImageCompression) == ("DERIVED", "00")
        assert after.SourceImageSequence[-1].ReferencedSOPInstanceUID == before.SOPInstanceUID
        free = free | _RECORD_THE_LOSS
    else:
        assert action == "lossy"
        jpeg = after.LossyImageCompressionMethod == "ISO_10918_1"
        free = free | _RECORD_THE_LOSS | (_SHIFTED_FOR_JPEG if jpeg else set())
        if jpeg or after.LossyImageCompressionMethod == "ISO_15444_15":
            # These decoders round their own way, so the rules are held to daic's.
            decode = imagecodecs.jpeg8_decode if jpeg else imagecodecs.htj2k_decode
            ours = decode(next(generate_frames(after.PixelData)))
            assert np.abs(ours.astype(int) - decoded(after)).max() <= 1
            result = ours * float(after.RescaleSlope) + float(after.RescaleIntercept)
        else:
            result = values(after)
        assert oracle.broken_rules(values(before), result, "jpeg" if jpeg else "jpeg2000") == []
    assert_same_elements(before, after, free, big=not before.original_encoding[1])


def assert_same_elements(before, after, free=(), big=False):
    def kept(dataset):
        return {e.tag: e for e in dataset if e.tag.element and e.keyword not in free}

    ours, theirs = kept(after), kept(before)
    assert ours.keys() == theirs.keys()
    for tag, element in theirs.items():
        if element.VR == "SQ":
            for first, second in zip(element.value, ours[tag].value, strict=True):
                assert_same_elements(first, second, big=big)
        elif big and element.VR == "OW":
            assert np.frombuffer(element.value, "u2").byteswap().tobytes() == ours[tag].value
        else:
            assert ours[tag].value == element.value, tag
