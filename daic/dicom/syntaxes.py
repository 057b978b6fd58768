"""What a transfer syntax tells of the pixels that it holds."""

from pydicom import uid

#: How the UIDs of the JPEG and video transfer syntaxes begin.
JPEG_FAMILY = "1.2.840.10008.1.2.4."
DCT_SYNTAXES = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit)

_EXACT_SYNTAXES = (
    uid.JPEGLossless,
    uid.JPEGLosslessSV1,
    uid.JPEGLSLossless,
    uid.JPEG2000Lossless,
    uid.JPEG2000MCLossless,
    uid.HTJ2KLossless,
    uid.HTJ2KLosslessRPCL,
    "1.2.840.10008.1.2.4.110",  # JPEG XL Lossless
)


def is_lossy_syntax(syntax: str) -> bool:
    return syntax.startswith(JPEG_FAMILY) and syntax not in _EXACT_SYNTAXES
