"""Chooses the presentation contexts that the node accepts."""

from collections.abc import Container, Sequence

from pynetdicom import NonPatientObjectPresentationContexts, build_context
from pynetdicom.presentation import PresentationContext

from daic_service.net.association import VERIFICATION
from daic_service.net.commitment import COMMITMENT
from daic_service.net.negotiation import put_exact_first

#: pynetdicom's unrestricted storage leaves these out.
_OTHERS = {
    VERIFICATION,
    COMMITMENT,
    *(each.abstract_syntax for each in NonPatientObjectPresentationContexts),
}


def is_only_commitment(contexts: Sequence[PresentationContext]) -> bool:
    return all(each.abstract_syntax in (COMMITMENT, VERIFICATION) for each in contexts)


def steer(
    contexts: Sequence[PresentationContext], also: Container[str] = ()
) -> list[PresentationContext]:
    """Puts the best syntax of each first, which pynetdicom takes. Gives the contexts to support.

    `also` are services that this caller may use.
    """
    others: dict[str, list[str]] = {}
    put_exact_first(contexts)
    for context in contexts:
        if context.abstract_syntax in _OTHERS or str(context.abstract_syntax) in also:
            others.setdefault(str(context.abstract_syntax), []).extend(context.transfer_syntax)
    supported = [build_context(*each) for each in others.items()]
    for context in supported:
        if context.abstract_syntax == COMMITMENT:
            context.scu_role = context.scp_role = True
    return supported
