"""The node's settings, from a TOML file and from flags."""

import re
import ssl
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, ValidationInfo

from daic.errors import PolicyError
from daic.runtime.formats import DocumentFormat
from daic.runtime.settings import Number, OneOrMany, Settings, explain, read_toml

FORMAT = DocumentFormat("node settings")
MB = 1_000_000
_DESTINATION = re.compile(r"(.+)@(?:\[([\w:.%]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*\.?)):([0-9]+)")


def _title(text: str) -> str:
    if not re.fullmatch(r"[ -\[\]-~]{1,16}", text.strip()):
        raise ValueError("an AE title is 1 to 16 ASCII characters, with no backslash")
    return text.strip()


def _network(text: str) -> str:
    return str(ip_network(text.strip(), strict=False))


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = info.context or Path()
    return folder / path


class Destination(NamedTuple):
    title: str
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.title}@{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


def _destination(value: Any) -> Destination:
    match = _DESTINATION.fullmatch(str(value).strip())
    if not match or not 0 < int(match[4]) < 1 << 16:
        raise ValueError("write it as AE@HOST:PORT, such as PACS@10.0.0.5:104")
    return Destination(_title(match[1]), match[2] or match[3], int(match[4]))


Title = Annotated[str, AfterValidator(_title)]
File = Annotated[Path, AfterValidator(_beside_file)]
Port = Annotated[int, Field(ge=0, lt=1 << 16)]


class Access(Settings):
    """An empty list lets everyone in."""

    titles: Annotated[tuple[Title, ...], OneOrMany] = ()
    addresses: Annotated[tuple[Annotated[str, AfterValidator(_network)], ...], OneOrMany] = ()

    def admits(self, host: str) -> bool:
        address = ip_address(host)
        address = getattr(address, "ipv4_mapped", None) or address
        return not self.addresses or any(address in ip_network(each) for each in self.addresses)


class Limits(Settings):
    associations: int = Field(32, ge=1, le=256)
    object_mb: Number = Field(4096, gt=0)
    idle_seconds: Number = Field(120, gt=0, le=86400)
    #: By default a tenth of the disk, and at most 5 GB.
    min_free_mb: Annotated[Number, Field(ge=0)] | None = None


class Tls(Settings):
    certificate: File | None = None
    key: File | None = None
    #: Who signs the other side's certificate. For the listener, setting it demands one.
    ca: File | None = None

    def context(self, table: Literal["tls", "forward_tls"]) -> ssl.SSLContext:
        listens = table == "tls"
        if listens and not self.certificate:
            raise PolicyError("tls.certificate: this key is required")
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


class Config(Settings):
    version: Literal[1] = 1
    archive: File
    host: str = Field("127.0.0.1", min_length=1)
    port: Port = 11112
    ae_title: Title = "DAIC"
    forward: Annotated[Destination, BeforeValidator(_destination)] | None = None
    http_host: str = Field("127.0.0.1", min_length=1)
    http_port: Port | None = None

    policy: str = "default"
    shadow: bool = False
    jobs: Annotated[int, Field(ge=1)] | None = None
    settle: Number = Field(60, ge=0)
    keep_days: Number = Field(30, ge=0)
    drain_seconds: Number = Field(60, ge=0, le=86400)
    longest_retry_seconds: Number = Field(300, gt=0, le=86400)

    access: Access = Field(default_factory=Access)
    limits: Limits = Field(default_factory=Limits)
    tls: Tls | None = None
    forward_tls: Tls | None = None

    @classmethod
    def load(cls, file: Path | None, **flags: Any) -> "Config":
        """Flags that are not None override the file. Its paths are relative to its folder."""
        settings = read_toml(file, FORMAT) if file else {}
        if file and isinstance(policy := settings.get("policy"), str) and Path(policy).suffix:
            settings["policy"] = str(file.parent / policy)
        for key, value in flags.items():
            if value is not None:
                settings[key] = value.absolute() if isinstance(value, Path) else value
        if "archive" not in settings:
            raise PolicyError("name the archive with --archive DIR, or in a --config file")
        try:
            return cls.model_validate(settings, context=file and file.parent)
        except ValidationError as error:
            raise PolicyError(f"{file or 'options'}: {explain(error, cls)}") from None
