"""C-STORE (PS3.4 B): sends each file as it is on disk, or else decoded."""

from collections.abc import Sequence
from contextlib import suppress

from pydicom import uid
from pynetdicom import build_context
from pynetdicom.association import Association
from pynetdicom.status import code_to_category

from daic_service.files.envelope import PLAIN, Decoder, Envelope
from daic_service.net.addresses import Caller, Peer
from daic_service.net.association import MOST_CONTEXTS, associate
from daic_service.net.commitment import COMMITMENT
from daic_service.net.errors import RefusedError
from daic_service.pacs.statuses import DUPLICATE, refusal

_SLOWEST_BYTES_A_SECOND = 100_000
_Offer = tuple[str, str]


class StorageScu:
    """Keeps its association for as long as that has the contexts that are needed."""

    def __init__(self, peer: Peer, caller: Caller, decoder: Decoder) -> None:
        self._peer, self._caller, self._decoder = peer, caller, decoder
        self._association: Association | None = None
        self.offers_commitment = False
        self._offered: dict[_Offer, None] = {}
        self._accepted: set[_Offer] = set()

    def send(
        self, envelope: Envelope, upcoming: Sequence[Envelope] = (), *, plain: bool = False
    ) -> None:
        if not _is_sendable(envelope):
            raise RefusedError("its class or its transfer syntax is no valid UID")
        offers, association = _offers(envelope), self._open(envelope, upcoming)
        wanted = offers[1:] + offers[:1] if plain else offers
        if (syntax := next((each[1] for each in wanted if each in self._accepted), None)) is None:
            raise RefusedError(f"{self._peer} takes its SOP class in no syntax on offer")
        with self._decoder.as_syntax(envelope, syntax) as file:
            travel = file.stat().st_size / _SLOWEST_BYTES_A_SECOND
            association.dimse_timeout = self._caller.patience + travel
            try:
                status = association.send_c_store(file).get("Status")
            except RuntimeError:
                status = None
            except (AttributeError, ValueError):
                raise RefusedError("its UIDs are not fit to be sent") from None
        if status is None:
            raise RefusedError(f"{self._peer} broke off without an answer", passing=True)
        if status != DUPLICATE and code_to_category(status) not in ("Success", "Warning"):
            raise refusal(status, self._peer)

    def close(self) -> None:
        if self._association:
            self._association.release()
        self._association = None

    def _open(self, envelope: Envelope, upcoming: Sequence[Envelope]) -> Association:
        alike = all(
            _private(each[1]) in (None, _private(envelope.syntax)) for each in self._offered
        )
        known = alike and all(each in self._offered for each in _offers(envelope))
        if self._association and self._association.is_established and known:
            return self._association
        self.close()
        self._offered = {}
        for each in filter(_is_sendable, (envelope, *upcoming)):
            # pynetdicom cannot choose among contexts when one has a syntax that it does not know.
            if _private(each.syntax) == _private(envelope.syntax):
                more = self._offered | dict.fromkeys(_offers(each))
                self._offered = more if len(more) < MOST_CONTEXTS else self._offered
        offers = (*self._offered, (COMMITMENT, uid.ImplicitVRLittleEndian))
        self._association = associate(self._peer, self._caller, [build_context(*e) for e in offers])
        accepted = self._association.accepted_contexts
        self._accepted = {(str(each.abstract_syntax), each.transfer_syntax[0]) for each in accepted}
        self.offers_commitment = offers[-1] in self._accepted
        return self._association


def _offers(envelope: Envelope) -> list[_Offer]:
    """Its own syntax, then those that it can be decoded to."""
    return [(envelope.sop_class, syntax) for syntax in dict.fromkeys((envelope.syntax, *PLAIN))]


def _private(syntax: str) -> str | None:
    return None if uid.UID(syntax).is_transfer_syntax else syntax


def _is_sendable(envelope: Envelope) -> bool:
    with suppress(ValueError):
        return bool(envelope.sop_class and build_context(envelope.sop_class, envelope.syntax))
    return False
