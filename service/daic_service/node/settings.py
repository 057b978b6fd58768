"""The node's settings, from a TOML file and from flags."""

from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from daic.errors import PolicyError
from daic.packs.places import Place, place_of
from daic.packs.s3 import S3Path
from daic.policy import terms
from daic.policy.matching import Match
from daic.runtime.formats import DocumentFormat
from daic.runtime.hours import Hours
from daic.runtime.settings import AnyCase, Number, OneOrMany, Settings, explain, read_toml
from daic_service.net.addresses import (
    Caller,
    File,
    Peer,
    Service,
    Tls,
    check_title,
    parse_address,
    parse_peer,
)
from daic_service.net.credentials import Credentials
from daic_service.replacement.quota import parse_quota

FORMAT = DocumentFormat("node settings")
MB = 1_000_000
#: The name of the destination that `forward` stands for.
FORWARD = "forward"


def _network(text: str) -> str:
    return str(ip_network(text.strip(), strict=False))


def _withdrawal(value: Any) -> Any:
    text = str(value).strip()
    if text.lower() in ("iocm", "none"):
        return "iocm" if text.lower() == "iocm" else None
    if "://" not in text:
        raise ValueError('write "iocm", or Orthanc\'s address as orthanc+http://HOST:PORT')
    return parse_address(text if "+" in text.split("://")[0] else f"orthanc+{text}")


def _packs(value: Any, info: ValidationInfo) -> Place:
    if not isinstance(value, str | Path | S3Path):
        raise ValueError("write a folder, or s3://BUCKET/PREFIX, in quotes")
    place = place_of(value)
    return Path(info.context or "", place) if isinstance(place, Path) else place


def _tables(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


Title = Annotated[str, AfterValidator(check_title)]
Port = Annotated[int, Field(ge=0, lt=1 << 16)]
Dimse = Annotated[Peer, PlainValidator(parse_peer)]


class Destination(Settings):
    name: Annotated[str, AnyCase, Field(min_length=1, max_length=64)]
    address: Annotated[Peer | Service, PlainValidator(parse_address)]
    send: Annotated[Literal["original", "result"], AnyCase] = "result"
    match: Match = Match()
    tls: Tls | None = None
    credentials: File | None = None
    #: By default it is asked for wherever it is offered.
    commitment: bool | None = None
    withdraw: Annotated[Literal["iocm"] | Service | None, PlainValidator(_withdrawal)] = None
    #: True to send nothing of a series while a rule on age may still change it.
    final_only: bool = False
    #: For an Orthanc that does not tell its own.
    quota: Annotated[int, PlainValidator(parse_quota)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.commitment and not isinstance(self.address, Peer):
            raise ValueError("commitment needs a DIMSE address, AE@HOST:PORT")
        if self.send == "original" and (self.withdraw or self.final_only):
            raise ValueError('withdraw and final_only are for send = "result"')
        if isinstance(self.withdraw, Service) and self.withdraw.kind != "orthanc":
            raise ValueError("DICOMweb cannot withdraw; give orthanc+http://HOST:PORT or iocm")
        return self


class Access(Settings):
    """An empty list lets everyone in."""

    titles: Annotated[tuple[Title, ...], OneOrMany] = ()
    addresses: Annotated[tuple[Annotated[str, AfterValidator(_network)], ...], OneOrMany] = ()

    def admits(self, host: str) -> bool:
        address = ip_address(host)
        address = getattr(address, "ipv4_mapped", None) or address
        return not self.addresses or any(address in ip_network(each) for each in self.addresses)


class Query(Settings):
    """Who may query and retrieve."""

    titles: Annotated[tuple[Title, ...], Field(min_length=1), OneOrMany]
    #: Where a C-MOVE may send, besides the DIMSE destinations and `commit_to`.
    move_to: Annotated[tuple[Dimse, ...], OneOrMany] = ()


class Limits(Settings):
    associations: int = Field(32, ge=1, le=256)
    object_mb: Number = Field(4096, gt=0)
    idle_seconds: Number = Field(120, gt=0, le=86400)
    #: By default a tenth of the disk, and at most 5 GB.
    min_free_mb: Annotated[Number, Field(ge=0)] | None = None


class Config(Settings):
    version: Literal[1] = 1
    archive: File
    host: str = Field("127.0.0.1", min_length=1)
    port: Port = 11112
    ae_title: Title = "DAIC"
    forward: Dimse | None = None
    destinations: Annotated[tuple[Destination, ...], BeforeValidator(_tables)] = ()
    #: A study is urgent once one of its objects meets any of these.
    urgent: Annotated[tuple[Match, ...], BeforeValidator(_tables)] = (
        Match(priority=("stat", "high")),
    )
    #: Where those who ask for Storage Commitment listen for the answer.
    commit_to: Annotated[tuple[Dimse, ...], OneOrMany] = ()
    #: The senders whose corrected headers are accepted without asking.
    accept_corrections_from: Annotated[tuple[Title, ...], OneOrMany] = ()
    log: Annotated[Literal["text", "json"], AnyCase] = "text"
    http_host: str = Field("127.0.0.1", min_length=1)
    http_port: Port | None = None

    policy: str = "default"
    shadow: bool = False
    jobs: Annotated[int, Field(ge=1)] | None = None
    settle: Number = Field(60, ge=0)
    keep_days: Number = Field(30, ge=0)
    #: Where originals go after that, instead of being deleted.
    packs: Annotated[Place, PlainValidator(_packs)] | None = None
    #: With none, what is archived is never taken up again.
    review_hours: Annotated[Hours, PlainValidator(Hours.parse)] | None = None
    prune_days: Annotated[Number, Field(ge=0)] | None = None
    prune_disk_percent: Annotated[Number, Field(gt=1, lt=100)] | None = None
    #: The time that one pass of reading every file back takes. With 0 there is none.
    scrub_days: Number = Field(30, ge=0)
    hold_after: int = Field(6, ge=2, le=1000)
    drain_seconds: Number = Field(60, ge=0, le=86400)
    longest_retry_seconds: Number = Field(300, gt=0, le=86400)

    access: Access = Field(default_factory=Access)
    query: Query | None = None
    limits: Limits = Field(default_factory=Limits)
    tls: Tls | None = None
    forward_tls: Tls | None = None

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        for key in ("name", "address"):
            found = [(str(getattr(each, key)), each.send) for each in self.targets]
            for index, (value, send) in enumerate(found):
                earlier = [each[1] for each in found[:index] if each[0] == value]
                if earlier and key == "name":
                    raise ValueError(f"destinations: two are called '{value}'")
                if set(earlier) - {send} and not any(
                    each.match != Match() for each in self.targets
                ):
                    raise ValueError(
                        f"destinations: {value} would get originals and their lossy copies; "
                        "send it one or the other"
                    )
        return self

    @model_validator(mode="after")
    def _ends(self) -> Self:
        if self.review_hours is None and any(each.final_only for each in self.destinations):
            raise ValueError("final_only would wait for ever; set review_hours too")
        return self

    @model_validator(mode="after")
    def _admitted(self) -> Self:
        for title in self.query.titles if self.query and self.access.titles else ():
            if title not in self.access.titles:
                raise ValueError(f"query.titles: add {title} to access.titles too")
        return self

    @property
    def targets(self) -> tuple[Destination, ...]:
        """The destinations, with the one that `forward` stands for."""
        if self.forward is None:
            return self.destinations
        short = Destination.model_construct(
            name=FORWARD, address=self.forward, tls=self.forward_tls
        )
        return (short, *self.destinations)

    @property
    def warnings(self) -> list[str]:
        """Conditions that are allowed, but unlikely to match any object."""
        matches = [(f"destination {each.name}", each.match) for each in self.destinations]
        return [
            f"{where}: {key}: {doubt}"
            for where, match in matches + [("urgent", each) for each in self.urgent]
            for key in terms.KNOWN
            for doubt in terms.doubts(key, getattr(match, key))
        ]

    def caller(self, destination: Destination) -> Caller:
        """Reads the destination's files, so it finds what is wrong with them."""
        table = "forward_tls" if destination.name == FORWARD else f"destination {destination.name}"
        tls = destination.tls.context(table) if destination.tls else None
        login = Credentials.in_file(destination.credentials) if destination.credentials else None
        return Caller(self.ae_title, tls, login, self.limits.idle_seconds)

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
