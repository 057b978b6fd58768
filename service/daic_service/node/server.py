"""Runs the node's stages side by side, reloads them on SIGHUP, and drains them at the end."""

import json
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import asdict
from datetime import date
from functools import partial

from daic.batch import executors
from daic.batch.warming import warm
from daic.errors import DaicError
from daic.policy.schema import Policy
from daic.runtime.isolation import Workers
from daic_service.net import http_server
from daic_service.net.addresses import Peer
from daic_service.node.archive.age_rules import Reviewer
from daic_service.node.archive.compress import Processor
from daic_service.node.archive.corrections import accept_from_trusted
from daic_service.node.archive.pruning import Housekeeper
from daic_service.node.archive.restore import Restorer
from daic_service.node.archive.retention import Purger
from daic_service.node.commitment.scp import Answerer
from daic_service.node.commitment.scu import Asker
from daic_service.node.context import Parts, Setup
from daic_service.node.deliver.forwarder import Forwarder
from daic_service.node.erasure.eraser import Eraser
from daic_service.node.erasure.pause import paused, unless_paused
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.log import log
from daic_service.node.monitor.condition import Condition
from daic_service.node.query.indexer import Indexer
from daic_service.node.query.scp import Provider
from daic_service.node.receive.intake import Intake
from daic_service.node.receive.storage_scp import Listener
from daic_service.node.recovery import opening
from daic_service.node.recovery.record_files import write_records
from daic_service.node.recovery.scrub import Scrubber
from daic_service.node.settings import FORWARD, Config
from daic_service.node.stage import Loop

_NEED_RESTART = (
    *("archive", "host", "port", "ae_title", "http_host", "http_port"),
    *("jobs", "limits", "tls", "log"),
)
_COMPRESSION_NICENESS = 10
Load = Callable[[], tuple[Config, Policy]]


def run(setup: Setup, load: Load) -> None:
    stop, reload = threading.Event(), threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    signal.signal(signal.SIGHUP, lambda *_: reload.set())
    config = setup.config
    archive = Archive(config.archive, config.limits.min_free_mb)
    with ExitStack() as stack:
        stack.enter_context(archive.owned())
        ledger = stack.enter_context(opening.for_node(archive))
        workers = stack.enter_context(Workers())
        workers.warm()
        engine = stack.enter_context(executors.local(config.jobs, niceness=_COMPRESSION_NICENESS))
        node = _Node(Parts(setup, archive, ledger, engine, workers), stop)
        node.start(stack)
        while not stop.wait(0.2):
            if reload.is_set():
                reload.clear()
                node.reload(load)
            node.condition()
        node.drain()
    log.info("Stopped. Waiting and queued instances continue at the next start.")


class _Node:
    def __init__(self, parts: Parts, stop: threading.Event) -> None:
        self._parts, self._stop = parts, stop
        if parts.archive.erasures.is_unfinished():
            with paused(parts.archive):
                Eraser(parts.archive, parts.ledger).forget_erased()
        self._intake, self._answerer = Intake(parts), Answerer(parts)
        self._restorer, housekeeper = Restorer(parts.archive, parts.ledger), Housekeeper(parts)
        housekeeper.sweep()
        self._indexer = Indexer(parts)
        #: In the order in which an object passes through them.
        self._stages = [
            Loop("intake", self._intake.step, 0.1),
            Loop("compression", Processor(parts).step, 0.2),
            Loop("restoring", self._restorer.restore_wanted, 0.5),
        ]
        self._senders: dict[str, Loop] = {}
        #: Nothing waits for these at the end.
        self._chores = [
            Loop("answering commitment", self._answerer.step, 0.2),
            Loop("reviewing", self._unless_held(Reviewer(parts).step), 1),
            Loop("purging", self._unless_held(Purger(parts).step), 1),
            Loop("pruning", self._unless_held(housekeeper.prune), 1),
            Loop("emptying the outbox", housekeeper.empty_outbox, 3),
            Loop("writing record files", self._write_records, 0.5),
            Loop("verifying", Scrubber(parts).step, 1),
            Loop("correcting", self._unless_held(partial(accept_from_trusted, parts)), 1),
            Loop("indexing", self._indexer.step, 0.2, close=self._indexer.close),
            Loop("logging", parts.story.flush, 0.5),
        ]
        for loop in (*self._stages, *self._chores):
            loop.guard(partial(unless_paused, parts.archive))
        self._bad_reload: str | None = None

    def start(self, stack: ExitStack) -> None:
        setup = self._parts.setup
        config = setup.config
        self.condition()
        warming = warm(setup.packed_policy, self._parts.engine)
        self._intake.warm()
        for each in warming:
            each.result()
        if config.http_port is not None:
            self._monitor(config.http_host, config.http_port, stack)
        provider = stack.enter_context(closing(Provider(self._parts, self._indexer)))
        self._listener = Listener(self._parts, self._answerer, provider)
        self._adopt(setup)
        serving = threading.Thread(target=self._listener.serve_forever, daemon=True)
        for thread in (*self._stages, *self._chores, serving):
            thread.start()
        host, port = self._listener.server_address[:2]
        mode = f"{setup.policy.id}{' in shadow mode' * config.shadow}"
        log.info("%s listens on %s port %s, with %s", config.ae_title, host, port, mode)

    def reload(self, load: Load) -> None:
        old = self._parts.setup.config
        try:
            config, policy = load()
            kept = {
                k: getattr(old, k) for k in _NEED_RESTART if getattr(config, k) != getattr(old, k)
            }
            setup = Setup(config.model_copy(update=kept), policy)
        except (DaicError, OSError) as error:
            self._bad_reload = f"The old settings stay, since the new ones are wrong: {error}"
            log.error("%s", self._bad_reload)
            return
        self._bad_reload = None
        self._adopt(setup)
        if kept:
            log.warning("A change to %s takes a restart", ", ".join(kept))
        log.info("Reloaded, with %s", policy.id)

    def drain(self) -> None:
        seconds = self._parts.setup.config.drain_seconds
        log.info("Draining, for at most %g s", seconds)
        deadline = time.monotonic() + seconds
        self.condition()
        self._listener.drain(deadline)
        for loop in self._chores:
            loop.cancel()
        for loop in (*self._stages, *self._senders.values()):
            loop.finish(deadline)
        self._parts.story.flush(everything=True)

    def _adopt(self, setup: Setup) -> None:
        with self._parts.ledger.transaction():
            _record(setup, self._parts.ledger)
            self._parts.setup = setup
        old, new = self._senders, {}
        for loop in old.values():
            loop.cancel()
        for to in setup.config.targets:
            forwarder, name = Forwarder(self._parts, setup, to), f"forwarding to {to.name}"
            new[name] = Loop(name, forwarder.step, 0.1, after=old.get(name), close=forwarder.close)
            if isinstance(to.address, Peer):
                asker, name = (
                    Asker(self._parts, setup, to, to.address),
                    f"asking {to.name} to commit",
                )
                new[name] = Loop(name, asker.step, 0.5, after=old.get(name))
        for loop in new.values():
            loop.guard(partial(unless_paused, self._parts.archive))
            loop.start()
        self._senders = new
        for warning in setup.config.warnings:
            log.warning("%s", warning)
        on_age = any(rule.match.days_until_change(-1) for rule in setup.policy.rules)
        if on_age and setup.config.review_hours is None:
            log.warning(
                "A rule on age is applied on arrival only; set review_hours to apply it later"
            )

    def _unless_held(self, step: Callable[[], bool]) -> Callable[[], bool]:
        return lambda: not self._parts.archive.are_files_held() and step()

    def _write_records(self) -> bool:
        write_records(self._parts.archive, self._parts.ledger, 0.1)
        return False  # The pause leaves most of the time to the other stages.

    def condition(self) -> Condition:
        """It is written down first, so `daic status` is never behind the page."""
        loops = (*self._stages, *self._senders.values(), *self._chores)
        found = [loop.trouble for loop in loops if loop.trouble]
        found += ["the node is stopping"] if self._stop.is_set() else []
        return self._parts.condition.report(found, [self._bad_reload] if self._bad_reload else [])

    def _monitor(self, host: str, port: int, stack: ExitStack) -> None:
        from daic_service.node.monitor.routes import application

        # Its own connection, so that a scrape never holds the node up.
        archive = self._parts.archive
        ledger = stack.enter_context(closing(Ledger(archive.ledger)))
        listener = stack.enter_context(http_server.bind(host, port))
        server = http_server.server(application(archive, ledger, self.condition))
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(setattr, server, "should_exit", True)
        log.info("Status at %s", http_server.address(listener))


def _record(setup: Setup, ledger: Ledger) -> None:
    """Brings the ledger in line with new settings."""
    config, policy, deliveries = setup.config, setup.policy, ledger.deliveries
    before, routes = {each.name: each for each in ledger.routes()}, setup.routes
    names, results = {each.name for each in routes}, [e for e in routes if e.send == "result"]
    for old in before.values():  # A destination that has only been renamed keeps its queue.
        heirs = [each for each in results if each.name not in before]
        same = [
            e
            for e in routes
            if e.name not in before and (e.address, e.send) == (old.address, old.send)
        ]
        heir = same or (heirs if old.name == FORWARD and len(heirs) == 1 else [])
        if old.name not in names and heir:
            deliveries.rename(old.name, heir[0].name)
    if ledger.setting("policy") != policy.id:
        ledger.objects.review_all(str(date.today()))
    if not any(each.final_only for each in routes):
        deliveries.undefer()
    for name in names:
        deliveries.update_target(name, commits=max(deliveries.target(name).commits, 0))
    deliveries.retry()
    ledger.record_settings(
        policy=policy.id,
        rules=json.dumps([rule.name for rule in policy.rules]),
        forward=results[0].address if results else None,
        destinations=json.dumps(list(map(asdict, routes))),
        shadow="on" if config.shadow else None,
    )
