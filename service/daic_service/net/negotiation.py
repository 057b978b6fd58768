"""Chooses among the transfer syntaxes that a sender offers in one presentation context."""

from collections.abc import Iterable

from pydicom import uid
from pynetdicom.presentation import PresentationContext

from daic.dicom.frames import DECODABLE
from daic.dicom.syntaxes import is_lossy_syntax

#: A sender may lose in order to reach these, though it need not.
_MAYBE_LOSSY = (uid.JPEG2000, uid.HTJ2K, uid.JPEGLSNearLossless)


def put_exact_first(contexts: Iterable[PresentationContext]) -> None:
    """pynetdicom takes the first syntax of each."""
    for context in contexts:
        context.transfer_syntax.sort(key=_rank)


def _rank(syntax: uid.UID) -> int:
    """The sender's order holds within a rank. One that offers video cannot decode it."""
    if syntax in uid.MPEGTransferSyntaxes:
        return 0
    if syntax not in DECODABLE:
        return 2
    return int(is_lossy_syntax(syntax) or syntax in _MAYBE_LOSSY)
