"""What the stages of a running node share."""

import socket
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import ip_address
from pathlib import Path

from daic.batch import jobs
from daic.batch.executors import Engine
from daic.batch.jobs import Job
from daic.errors import PolicyError
from daic.policy.matching import Match
from daic.policy.schema import Policy
from daic.runtime.isolation import Workers
from daic_service.files.envelope import Decoder
from daic_service.net.addresses import Caller, Peer
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Route, Stored
from daic_service.node.log import Story
from daic_service.node.monitor.condition import Reporter
from daic_service.node.routing import Dispatcher
from daic_service.node.settings import Config, Destination

#: A retained original is seldom read again, and this is as small in a fifth of the time.
QUICK_CODEC = "jpeg-ls"


@dataclass(frozen=True)
class Setup:
    """All that a reload can change. Making one finds whatever is wrong with it."""

    config: Config
    policy: Policy
    callers: dict[str, Caller] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for each in self.config.targets:
            if isinstance(each.address, Peer) and _is_own(each.address, self.config):
                raise PolicyError(
                    f"{each.name}: {each.address} is this node itself; give the PACS's address"
                )
            self.callers[each.name] = self.config.caller(each)
        _ = self.reporter

    @cached_property
    def packed_policy(self) -> bytes:
        return jobs.pack(self.policy)

    @cached_property
    def reporter(self) -> Caller:
        """For calling `commit_to` and `query.move_to`."""
        tls = self.config.forward_tls
        return Caller(self.config.ae_title, tls.context("forward_tls") if tls else None, None, 30)

    @property
    def routes(self) -> list[Route]:
        return list(map(_route, self.config.targets))

    def move_destination(self, title: str) -> tuple[Peer, Caller] | None:
        """The address that the settings give for an AE title, and how to call it."""
        config = self.config
        known = [(each, self.reporter) for each in (config.query.move_to if config.query else ())]
        known += [
            (to.address, self.callers[to.name])
            for to in config.targets
            if isinstance(to.address, Peer)
        ]
        known += [(each, self.reporter) for each in config.commit_to]
        return next((each for each in known if each[0].title == title), None)

    def backoff(self, attempts: int) -> float:
        return min(2.0 ** min(attempts, 20), self.config.longest_retry_seconds)


@dataclass
class Parts:
    setup: Setup
    archive: Archive
    ledger: Ledger
    #: For compression. It yields the processor to everything else.
    engine: Engine
    #: For whatever must not wait behind compression.
    workers: Workers
    story: Story = field(default_factory=Story)
    #: Everything acknowledged before this time is in the ledger.
    complete_until: float = 0.0

    @cached_property
    def dispatcher(self) -> Dispatcher:
        return Dispatcher(self.archive, self.ledger, self.story)

    @cached_property
    def condition(self) -> Reporter:
        return Reporter(self.archive, self.setup.config.limits.min_free_mb)

    @cached_property
    def decoder(self) -> Decoder:
        return Decoder(self.workers, self.archive.scratch)

    def job(self, row: Stored, source: Path, setup: Setup, *, keep_original: bool) -> Job:
        quick = not (setup.config.shadow or setup.policy.lossless_codec)
        return Job(
            source,
            setup.packed_policy,
            self.archive.scratch,
            referenced=self.ledger.objects.is_referenced(row.source_uid),
            sender=row.sender,
            keep_original=keep_original,
            original_codec=QUICK_CODEC if quick else None,
        )


def _route(to: Destination) -> Route:
    title = to.address.title if isinstance(to.address, Peer) else None
    conditional, withdraws = to.match != Match(), to.withdraw is not None
    return Route(to.name, str(to.address), to.send, title, conditional, withdraws, to.final_only)


def _is_own(peer: Peer, config: Config) -> bool:
    if peer.port != config.port:
        return False
    ours = _addresses(config.host)
    for address in _addresses(peer.host):
        if address in ours or ip_address(address).is_unspecified:
            return True
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        if any(ip_address(each).is_unspecified for each in ours):
            with suppress(OSError), socket.socket(family) as probe:
                probe.bind((address, 0))  # Only an address of this machine can be bound.
                return True
    return False


def _addresses(host: str) -> set[str]:
    try:
        return {str(each[4][0]) for each in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        return set()
