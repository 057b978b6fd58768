"""Asks a destination what it accepts. It stores nothing there and deletes nothing."""

import socket
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

from cryptography import x509
from pydicom import uid
from pynetdicom import build_context

from daic.errors import DaicError
from daic.runtime.isolation import Workers
from daic_service.files.envelope import PLAIN, Decoder
from daic_service.net.addresses import Caller, Peer, Service, Tls
from daic_service.net.association import VERIFICATION, associate
from daic_service.net.commitment import COMMITMENT
from daic_service.net.errors import UnreachableError, UnsupportedError
from daic_service.node.doctor import Result, expiry
from daic_service.node.settings import Destination
from daic_service.pacs.backends import pacs_at
from daic_service.pacs.query import Query

_PATIENCE = 20
_SERVICES = {
    "C-FIND": "1.2.840.10008.5.1.4.1.2.2.1",
    "C-MOVE": "1.2.840.10008.5.1.4.1.2.2.2",
    "C-GET": "1.2.840.10008.5.1.4.1.2.2.3",
}
_CLASSES = {"CT": uid.CTImageStorage, "MR": uid.MRImageStorage}
_SYNTAXES: dict[str, str] = {
    "Explicit VR Little Endian": uid.ExplicitVRLittleEndian,
    "Implicit VR Little Endian": uid.ImplicitVRLittleEndian,
    "JPEG Baseline": uid.JPEGBaseline8Bit,
    "JPEG Extended": uid.JPEGExtended12Bit,
    "JPEG Lossless": uid.JPEGLosslessSV1,
    "JPEG-LS Lossless": uid.JPEGLSLossless,
    "JPEG 2000 Lossless": uid.JPEG2000Lossless,
    "JPEG 2000": uid.JPEG2000,
    "HTJ2K Lossless": uid.HTJ2KLossless,
    "HTJ2K": uid.HTJ2K,
    "JPEG XL Lossless": "1.2.840.10008.1.2.4.110",
}
#: No study has it, so a query for it returns no patient's data.
_NO_STUDY = "2.25.0"


def probe(to: Destination, caller: Caller, written: set[str]) -> Iterator[Result]:
    """`written` are the transfer syntaxes of the policy's results."""
    caller = replace(caller, patience=min(caller.patience, _PATIENCE))
    withdrawal = [to.withdraw] if isinstance(to.withdraw, Service) else []
    for address in dict.fromkeys([to.address, *withdrawal]):
        try:
            yield from _certificate(to.name, address, caller)
            if isinstance(address, Peer):
                yield from _negotiate(to, address, caller, written)
            yield _query(to.name, address, caller)
        except DaicError as error:
            yield Result(to.name, "error", str(error))


def echo(subject: str, peer: Peer, caller: Caller) -> Result:
    try:
        line = associate(peer, replace(caller, patience=_PATIENCE), [build_context(VERIFICATION)])
    except UnreachableError as error:
        return Result(subject, "error", str(error))
    status = line.send_c_echo().get("Status") if line.is_established else None
    line.release()
    if status == 0:
        return Result(subject, "ok", f"{peer} answers C-ECHO")
    return Result(subject, "warning", f"{peer} is up, but does not answer C-ECHO")


def _negotiate(to: Destination, peer: Peer, caller: Caller, written: set[str]) -> Iterator[Result]:
    if (echoed := echo(to.name, peer, caller)).level == "error":
        raise UnreachableError(echoed.text)
    yield echoed
    images = [build_context(c, syntax) for c in _CLASSES.values() for syntax in _SYNTAXES.values()]
    services = [build_context(each, list(PLAIN)) for each in (COMMITMENT, *_SERVICES.values())]
    line = associate(peer, caller, [*images, *services])
    accepted = {(str(e.abstract_syntax), str(e.transfer_syntax[0])) for e in line.accepted_contexts}
    line.release()
    for modality, sop_class in _CLASSES.items():
        names = [name for name, each in _SYNTAXES.items() if (sop_class, each) in accepted]
        lacking = [n for n, each in _SYNTAXES.items() if each in written and n not in names]
        text = f"takes {modality} as {', '.join(names)}"
        if not names:
            yield Result(to.name, "warning", f"takes no {modality} images; allow that SOP class")
        elif lacking and to.send == "result":
            fix = "so such results go to it decoded and save no space; allow it, or change codec"
            yield Result(to.name, "warning", f"{text}. It refuses {' and '.join(lacking)}, {fix}")
        else:
            yield Result(to.name, "ok", text)
    offered = {each for each, _ in accepted}
    if COMMITMENT in offered:
        yield Result(to.name, "ok", "offers Storage Commitment")
    elif to.commitment:
        fix = "turn it on there, or remove `commitment = true`"
        yield Result(to.name, "error", f"does not offer Storage Commitment; {fix}")
    else:
        yield Result(to.name, "ok", "does not offer Storage Commitment")
    queries = ", ".join(name for name, each in _SERVICES.items() if each in offered)
    yield Result(to.name, "ok", f"offers Study Root {queries}" if queries else "offers no queries")


def _query(name: str, address: Peer | Service, caller: Caller) -> Result:
    """A server can offer queries in the negotiation, and still refuse them to this caller."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        Workers() as workers,
        closing(pacs_at(address, caller, Decoder(workers, Path(scratch)))) as pacs,
    ):
        try:
            pacs.check(may_delete=False)
            next(iter(pacs.find(Query(uid=_NO_STUDY))), None)
        except DaicError as error:
            if isinstance(address, Service) and _is_down(error):
                raise
            limit = "daic can deliver there, but cannot look before it replaces or purges"
            return Result(name, "warning", f"{error}. So {limit}")
    unasked = "" if isinstance(address, Peer) else ". HTTP cannot ask which syntaxes it takes"
    return Result(name, "ok", f"{address} answers queries{unasked}")


def _is_down(error: DaicError) -> bool:
    return isinstance(error, UnreachableError) and not isinstance(error, UnsupportedError)


def _certificate(name: str, address: Peer | Service, caller: Caller) -> Iterator[Result]:
    if isinstance(address, Peer):
        context, host, port = caller.tls, address.host, address.port
    else:
        url = urlsplit(address.url)
        context = (caller.tls or Tls().context(name)) if url.scheme == "https" else None
        host, port = str(url.hostname), url.port or 443
    if context is None:
        return
    try:
        with (
            socket.create_connection((host, port), _PATIENCE) as plain,
            context.wrap_socket(plain, server_hostname=host) as secure,
        ):
            found = x509.load_der_x509_certificate(secure.getpeercert(binary_form=True) or b"")
    except ssl.SSLCertVerificationError as error:
        why = f"the certificate of {address} is refused ({error.verify_message})"
        raise UnreachableError(f"{why}; renew it, or name its authority as `ca`") from None
    except OSError:
        return  # The next step says that it cannot be reached.
    yield expiry(name, "its own certificate", found)
