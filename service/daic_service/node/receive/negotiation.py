"""Chooses among the transfer syntaxes that a sender offers in one presentation context."""

from collections.abc import Container, Sequence

from pydicom import uid
from pynetdicom import NonPatientObjectPresentationContexts, build_context
from pynetdicom.presentation import PresentationContext

from daic.dicom.frames import DECODABLE
from daic.dicom.syntaxes import is_lossy_syntax
from daic_service.net.commitment import COMMITMENT

_VERIFICATION = "1.2.840.10008.1.1"
#: pynetdicom's unrestricted storage leaves these out.
_OTHERS = {
    _VERIFICATION,
    COMMITMENT,
    *(each.abstract_syntax for each in NonPatientObjectPresentationContexts),
}
#: A sender may lose in order to reach these, though it need not.
_MAYBE_LOSSY = (uid.JPEG2000, uid.HTJ2K, uid.JPEGLSNearLossless)


def is_only_commitment(contexts: Sequence[PresentationContext]) -> bool:
    return all(each.abstract_syntax in (COMMITMENT, _VERIFICATION) for each in contexts)


def steer(
    contexts: Sequence[PresentationContext], also: Container[str] = ()
) -> list[PresentationContext]:
    """Puts the best syntax of each first, which pynetdicom takes. Gives the contexts to support.

    `also` are services that this caller may use.
    """
    others: dict[str, list[str]] = {}
    for context in contexts:
        context.transfer_syntax.sort(key=_rank)
        if context.abstract_syntax in _OTHERS or str(context.abstract_syntax) in also:
            others.setdefault(str(context.abstract_syntax), []).extend(context.transfer_syntax)
    supported = [build_context(*each) for each in others.items()]
    for context in supported:
        if context.abstract_syntax == COMMITMENT:
            context.scu_role = context.scp_role = True
    return supported


def _rank(syntax: uid.UID) -> int:
    """The sender's order holds within a rank. One that offers video cannot decode it."""
    if syntax in uid.MPEGTransferSyntaxes:
        return 0
    if syntax not in DECODABLE:
        return 2
    return int(is_lossy_syntax(syntax) or syntax in _MAYBE_LOSSY)
