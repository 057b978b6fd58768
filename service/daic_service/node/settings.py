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
    name: Annotated[str, AnyCase, Field(min_length=1, max_length=64)] = Field(
        description="The name of the destination in commands and on the status page. Its queue is "
        "kept under this name."
    )
    address: Annotated[Peer | Service, PlainValidator(parse_address)] = Field(
        description="Where to send: `AE@HOST:PORT`, the URL of a DICOMweb service, or "
        "`orthanc+http://HOST:PORT`."
    )
    send: Annotated[Literal["original", "result"], AnyCase] = Field(
        "result",
        description="What the destination gets: `original` for each instance as it arrived, at "
        "once, or `result` for the instance after compression.",
    )
    match: Match = Field(
        Match(),
        description="Conditions, written as in a policy rule, that an instance must meet to be "
        "sent here. Each instance is tested when it arrives. Key images and reports "
        "have modalities of their own. By default, every instance is sent.",
    )
    tls: Tls | None = Field(
        None,
        description="The PEM files for TLS connections to this destination. An `https` URL is "
        "always verified, also without this table.",
    )
    credentials: File | None = Field(
        None,
        description="A file with a password, a token, or the settings for getting a token. It is "
        "used for URLs.",
    )
    commitment: bool | None = Field(
        None,
        description="With `true`, the node requires Storage Commitment, which needs a DIMSE "
        "address. With `false`, it never asks. By default, it asks if the destination "
        "offers it.",
    )
    withdraw: Annotated[Literal["iocm"] | Service | None, PlainValidator(_withdrawal)] = Field(
        None,
        description="How the node removes instances that it has replaced: `iocm` for a rejection "
        "note, or `orthanc+http://HOST:PORT` for Orthanc's REST interface. Do not use "
        "`iocm` with Orthanc, which stores the note and ignores it. By default, the "
        "node removes nothing. This is only for a `result` destination.",
    )
    final_only: bool = Field(
        False,
        description="With `true`, the node sends nothing of a series while a rule on age may "
        "still change it. This needs `review_hours`, and is only for a `result` "
        "destination.",
    )
    quota: Annotated[int, PlainValidator(parse_quota)] | None = Field(
        None,
        description="Orthanc's `MaximumStorageSize`, such as `500GB`, or `none` if it has no "
        "limit. No replacement takes the PACS over this size. By default, the node "
        "uses the limit that the PACS shows, if it shows one.",
    )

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

    titles: Annotated[tuple[Title, ...], OneOrMany] = Field(
        (), description="The calling AE titles that may connect. An empty list allows every title."
    )
    addresses: Annotated[tuple[Annotated[str, AfterValidator(_network)], ...], OneOrMany] = Field(
        (),
        description="The IP addresses or networks that may connect, such as `10.0.4.0/24`. List "
        "each destination too, so that it can send its Storage Commitment reports. An "
        "empty list allows every address.",
    )

    def admits(self, host: str) -> bool:
        address = ip_address(host)
        address = getattr(address, "ipv4_mapped", None) or address
        return not self.addresses or any(address in ip_network(each) for each in self.addresses)


class Query(Settings):
    """Who may query and retrieve."""

    titles: Annotated[tuple[Title, ...], Field(min_length=1), OneOrMany] = Field(
        description="The calling AE titles that may use C-FIND, C-MOVE and C-GET. If "
        "`access.titles` is set, it must list them too."
    )
    move_to: Annotated[tuple[Dimse, ...], OneOrMany] = Field(
        (),
        description="The systems to which a C-MOVE may send, each as `AE@HOST:PORT`. The DIMSE "
        "destinations and the systems in `commit_to` are always allowed.",
    )


class Limits(Settings):
    associations: int = Field(
        32,
        ge=1,
        le=256,
        description="The largest number of associations that the node accepts at the same time. A "
        "change needs a restart.",
    )
    object_mb: Number = Field(
        4096,
        gt=0,
        description="The size of the largest instance that the node accepts, in MB. A change "
        "needs a restart.",
    )
    idle_seconds: Number = Field(
        120,
        gt=0,
        le=86400,
        description="The seconds that the node waits for a silent sender or destination before it "
        "ends the connection. A change needs a restart.",
    )
    min_free_mb: Annotated[Number, Field(ge=0)] | None = Field(
        None,
        description="The reserve of free disk space, in MB. When only this much is free, the node "
        "refuses new instances with status A700. By default it is a tenth of the "
        "disk, and at most 5 GB. A change needs a restart.",
    )


class Config(Settings):
    version: Literal[1] = Field(1, description="The version of this file's format.")
    archive: File = Field(
        description="The folder in which the node keeps its instances and its ledger. It must be "
        "on a local disk. A change needs a restart."
    )
    host: str = Field(
        "127.0.0.1",
        min_length=1,
        description="The address on which the node listens for DICOM. With the default, only this "
        "machine can connect. Use `0.0.0.0` for every IPv4 interface. A change needs "
        "a restart.",
    )
    port: Port = Field(
        11112,
        description="The TCP port on which the node listens for DICOM. A change needs a restart.",
    )
    ae_title: Title = Field(
        "DAIC", description="The node's own AE title. A change needs a restart."
    )
    forward: Dimse | None = Field(
        None,
        description="A short way to set one `result` destination, as `AE@HOST:PORT`. That "
        "destination gets the name `forward`.",
    )
    destinations: Annotated[tuple[Destination, ...], BeforeValidator(_tables)] = Field(
        (),
        description="The systems to which the node sends instances. Write one `[[destinations]]` "
        "table for each.",
    )
    urgent: Annotated[tuple[Match, ...], BeforeValidator(_tables)] = Field(
        (Match(priority=("stat", "high")),),
        description="Conditions that make a study urgent, so that it is delivered first. Give one "
        "table of conditions or a list of them, such as `[{ sender = 'CT_ER' }, { "
        "priority = 'STAT' }]`. One matching instance makes its whole study urgent. "
        "By default, the priorities STAT and HIGH are urgent.",
    )
    commit_to: Annotated[tuple[Dimse, ...], OneOrMany] = Field(
        (),
        description="The `AE@HOST:PORT` of each sender that listens for Storage Commitment "
        "reports on a new association.",
    )
    accept_corrections_from: Annotated[tuple[Title, ...], OneOrMany] = Field(
        (),
        description="The calling AE titles whose corrected headers the node accepts without `daic "
        "flags accept`.",
    )
    log: Annotated[Literal["text", "json"], AnyCase] = Field(
        "text",
        description="The format of the log: `text`, or `json` for one record on each line. A "
        "change needs a restart.",
    )
    http_host: str = Field(
        "127.0.0.1",
        min_length=1,
        description="The address on which the node serves its status page, `/health` and "
        "`/metrics`. They have no login, and show UIDs and AE titles. A change needs "
        "a restart.",
    )
    http_port: Port | None = Field(
        None,
        description="The TCP port of the status page, `/health` and `/metrics`. Without it, the "
        "node does not serve them. A change needs a restart.",
    )

    policy: str = Field(
        "default",
        description="The compression policy: the name of a preset, or the path of a policy file.",
    )
    shadow: bool = Field(
        False,
        description="With `true`, the node archives and forwards losslessly, and records what "
        "lossy compression would have saved.",
    )
    jobs: Annotated[int, Field(ge=1)] | None = Field(
        None,
        description="The number of worker processes that compress. By default, there is one for "
        "each core. A change needs a restart.",
    )
    settle: Number = Field(
        60,
        ge=0,
        description="The node compresses a study when no instance of it has arrived for this many "
        "seconds.",
    )
    keep_days: Number = Field(
        30,
        ge=0,
        description="The number of days for which the node keeps the original of a lossy result.",
    )
    packs: Annotated[Place, PlainValidator(_packs)] | None = Field(
        None,
        description="A folder, or `s3://BUCKET/PREFIX`. After `keep_days`, originals move into "
        "packs there, and can still be restored. Without it, they are deleted.",
    )
    review_hours: Annotated[Hours, PlainValidator(Hours.parse)] | None = Field(
        None,
        description="The hours in which the node applies rules on age to archived series: a range "
        "in local time such as `22:00-06:00`, or `always`. Without it, the node "
        "decides only once, when a study arrives.",
    )
    prune_days: Annotated[Number, Field(ge=0)] | None = Field(
        None,
        description="The node removes a series from its archive this many days after every "
        "destination has it. The originals still stay for `keep_days`. Without this "
        "key and `prune_disk_percent`, nothing is pruned.",
    )
    prune_disk_percent: Annotated[Number, Field(gt=1, lt=100)] | None = Field(
        None,
        description="While the disk is fuller than this percentage, the node removes series that "
        "every destination has, without waiting for `prune_days`. The originals still "
        "stay for `keep_days`.",
    )
    scrub_days: Number = Field(
        30,
        ge=0,
        description="The node reads every file back and verifies its checksum once in this many "
        "days. 0 turns this off.",
    )
    hold_after: int = Field(
        6,
        ge=2,
        le=1000,
        description="The number of times that a destination may refuse an instance before the "
        "node holds that delivery.",
    )
    drain_seconds: Number = Field(
        60,
        ge=0,
        le=86400,
        description="At shutdown, the longest time in seconds that the node spends on open "
        "associations and unfinished work.",
    )
    longest_retry_seconds: Number = Field(
        300,
        gt=0,
        le=86400,
        description="The longest wait between two tries of a delivery, in seconds.",
    )

    access: Access = Field(
        default_factory=Access,
        description="Which AE titles and addresses may connect. By default, all may.",
    )
    query: Query | None = Field(
        None,
        description="Who may query and retrieve. Without this table, the node answers no query.",
    )
    limits: Limits = Field(
        default_factory=Limits,
        description="Limits on connections, instance size and disk space. A change needs a "
        "restart.",
    )
    tls: Tls | None = Field(
        None,
        description="The PEM files with which the node listens for DICOM over TLS. It needs "
        "`certificate`. If `ca` is set, each caller must show a client certificate. A "
        "change needs a restart.",
    )
    forward_tls: Tls | None = Field(
        None,
        description="The PEM files for TLS connections to `forward`, and to the systems in "
        "`commit_to` and `query.move_to`.",
    )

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
