"""What a transfer syntax tells of the pixels that it holds."""

from pydicom import uid
from pydicom._uid_dict import UID_dictionary

#: How the UIDs of the JPEG and video transfer syntaxes begin.
JPEG_FAMILY = "1.2.840.10008.1.2.4."
DCT_SYNTAXES = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit)
#: Lossless, repacked JPEG, and any kind. pydicom 3.0 does not know them.
XL_LOSSLESS, XL_REPACKED, XL_ANY = XL_SYNTAXES = tuple(
    uid.UID(f"{JPEG_FAMILY}{number}") for number in (110, 111, 112)
)

_EXACT_SYNTAXES = (
    uid.JPEGLossless,
    uid.JPEGLosslessSV1,
    uid.JPEGLSLossless,
    uid.JPEG2000Lossless,
    uid.JPEG2000MCLossless,
    uid.HTJ2KLossless,
    uid.HTJ2KLosslessRPCL,
    XL_LOSSLESS,
)


def is_lossy_syntax(syntax: str) -> bool:
    return syntax.startswith(JPEG_FAMILY) and syntax not in _EXACT_SYNTAXES


# Without these entries, a caller could not save a data set that daic has given it.
for _syntax, _name in zip(XL_SYNTAXES, (" Lossless", " JPEG Recompression", ""), strict=True):
    _keyword = f"JPEGXL{_name.replace(' ', '')}"
    UID_dictionary.setdefault(_syntax, (f"JPEG XL{_name}", "Transfer Syntax", "", "", _keyword))
