"""Where another system is, and how to prove who is calling."""

import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Protocol
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, ValidationInfo

from daic.errors import PolicyError
from daic.runtime.settings import Settings
from daic_service.net.retry import Retry

_PEER = re.compile(r"(.+)@(?:\[([\w:.%]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*\.?)):([0-9]+)")


def check_title(text: str) -> str:
    if not re.fullmatch(r"[ -\[\]-~]{1,16}", text.strip()):
        raise ValueError("an AE title is 1 to 16 ASCII characters, with no backslash")
    return text.strip()


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = info.context or Path()
    return folder / path


File = Annotated[Path, AfterValidator(_beside_file)]


class Peer(NamedTuple):
    """A DIMSE service."""

    title: str
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.title}@{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


@dataclass(frozen=True)
class Service:
    """A web service."""

    kind: Literal["dicomweb", "orthanc"]
    url: str

    def __str__(self) -> str:
        return f"{self.kind}+{self.url}"


def parse_peer(value: Any) -> Peer:
    match = _PEER.fullmatch(str(value).strip())
    if not match or not 0 < int(match[4]) < 1 << 16 or "://" in match[1]:
        raise ValueError("write it as AE@HOST:PORT, such as PACS@10.0.0.5:104")
    return Peer(check_title(match[1]), match[2] or match[3], int(match[4]))


def parse_address(value: Any) -> Peer | Service:
    """A URL with no prefix is DICOMweb's. No error quotes the text, which may hold a password."""
    text = str(value).strip()
    if "://" not in text:
        return parse_peer(text)
    match = re.fullmatch(r"(?:(dicomweb|orthanc)\+)?(https?)(://[^\s?#]+)", text, re.IGNORECASE)
    try:
        parts = urlsplit(match[2] + match[3]) if match else None
        usable = parts and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not (match and parts and usable):
        raise ValueError("write it as orthanc+http://HOST:PORT or dicomweb+http://HOST:PORT/PATH")
    if "@" in parts.netloc:
        raise ValueError("a password in a URL would reach the logs; give it as credentials instead")
    is_orthanc = (match[1] or "").lower() == "orthanc"
    return Service("orthanc" if is_orthanc else "dicomweb", parts.geturl().rstrip("/"))


class Tls(Settings):
    certificate: File | None = Field(
        None,
        description="A PEM file with daic's own certificate. It is required for listening. In the "
        "node's `[tls]` table, a change needs a restart.",
    )
    key: File | None = Field(
        None,
        description="A PEM file with the private key of `certificate`, with no passphrase. Leave "
        "it out if the certificate's file holds the key. In the node's `[tls]` table, "
        "a change needs a restart.",
    )
    ca: File | None = Field(
        None,
        description="A PEM file with the certificate authority that signs the other side's "
        "certificate. When daic calls and this is not set, it trusts the system's "
        "authorities. When daic listens and this is set, each caller must show a "
        "client certificate. In the node's `[tls]` table, a change needs a restart.",
    )

    def context(self, table: str, *, listens: bool = False) -> ssl.SSLContext:
        if listens and not self.certificate:
            raise PolicyError(f"{table}.certificate: this key is required")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if listens else ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        try:
            if self.certificate:
                context.load_cert_chain(self.certificate, self.key, password="")
            if self.ca:
                context.load_verify_locations(self.ca)
                context.verify_mode = ssl.CERT_REQUIRED
            elif not listens:
                context.load_default_certs()
        except OSError as error:
            files = ", ".join(str(each) for _, each in self if each)
            raise PolicyError(
                f"{table}: cannot load {files} ({error.strerror}); give PEM files, "
                "and a key that matches the certificate and has no passphrase"
            ) from None
        return context


class Login(Protocol):
    def header(self, refused: str | None = None) -> str: ...


@dataclass(frozen=True, repr=False)
class Caller:
    """This side of the connections to one server."""

    title: str = "DAIC"
    tls: ssl.SSLContext | None = None
    credentials: Login | None = None
    #: In seconds.
    patience: float = 120
    retry: Retry = field(default_factory=Retry, compare=False)
