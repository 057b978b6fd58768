"""Readers of JPEG 2000 that share no code with OpenJPEG."""

import numpy as np


def ffmpeg(data, frame):
    """Stored values by FFmpeg's own decoder."""
    import av

    decoder = av.CodecContext.create("jpeg2000", "r")
    (picture,) = [*decoder.decode(av.Packet(data)), *decoder.decode(None)]
    unsigned = picture.to_ndarray().astype(np.int32)
    return (unsigned >> (picture.format.components[0].bits - frame.bits_stored)) + frame.limits[0]


def is_valid(data, codec):
    from jpylyzer import boxvalidator

    options = {"validationFormat": "j2c" if codec == "jpeg2000" else "jhc"}
    options |= {"verboseFlag": False, "nullxmlFlag": False, "packetmarkersFlag": False}
    return boxvalidator.BoxValidator(options, "contiguousCodestreamBox", data).validate().isValid
