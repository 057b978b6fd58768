"""Runs the node's parts side by side until a signal, then drains them."""

import json
import logging
import signal
import sqlite3
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial

from daic.batch import executors
from daic.policy.schema import Policy
from daic.runtime.isolation import Workers
from daic_service import web
from daic_service.node.archive import Archive
from daic_service.node.config import Config
from daic_service.node.forwarding import Forwarder
from daic_service.node.intake import Intake
from daic_service.node.ledger import Ledger
from daic_service.node.listener import Listener
from daic_service.node.originals import Originals
from daic_service.node.processing import Processor
from daic_service.node.status import read_status

_log = logging.getLogger("daic.node")
_AFTER_FAILURE_SECONDS = 2


class _Loop(threading.Thread):
    """Repeats a step, at once if it found work and after a pause if not. No error ends it."""

    def __init__(self, name: str, step: Callable[[], bool], pause: float) -> None:
        super().__init__(name=name, daemon=True)
        self._step, self._pause = step, pause
        self._finishing, self._cancelled = threading.Event(), False
        self.trouble: str | None = None

    def run(self) -> None:
        while not self._cancelled:
            last = self._finishing.is_set()
            if not self._try():
                if last:
                    return
                self._finishing.wait(_AFTER_FAILURE_SECONDS if self.trouble else self._pause)

    def finish(self, deadline: float) -> None:
        """Lets it run until it has no work, or until the deadline."""
        self._finishing.set()
        self.join(max(deadline - time.monotonic(), 0))
        self._cancelled = True

    def _try(self) -> bool:
        try:
            busy, self.trouble = self._step(), None
        except Exception as error:  # noqa: BLE001 - all work is on disk, and is tried again
            # Any other message might quote a header.
            cause = error if isinstance(error, OSError | sqlite3.Error) else type(error).__name__
            trouble = f"{self.name} is held up ({cause})"
            if trouble != self.trouble and not self._cancelled:
                _log.error("%s; it will be tried again", trouble)
            busy, self.trouble = False, trouble
        return busy


def run(config: Config, policy: Policy) -> None:
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    archive = Archive(config.archive, config.limits.min_free_mb)
    with ExitStack() as stack:
        stack.enter_context(archive.owned())
        ledger = stack.enter_context(closing(Ledger(archive.ledger)))
        loops = _loops(config, policy, archive, ledger, stack)

        def troubles() -> list[str]:
            found = [loop.trouble for loop in loops if loop.trouble]
            found += [] if archive.has_room() else ["the archive's disk is nearly full"]
            return found + (["the node is stopping"] if stop.is_set() else [])

        if config.http_port is not None:
            _monitor(config.http_host, config.http_port, archive, troubles, stack)
        listener = Listener(config, archive)
        ledger.record_settings(
            policy=policy.id,
            rules=json.dumps([rule.name for rule in policy.rules]),
            forward=config.forward and str(config.forward),
            shadow="on" if config.shadow else None,
        )
        for thread in (*loops, threading.Thread(target=listener.serve_forever, daemon=True)):
            thread.start()
        host, port = listener.server_address[:2]
        mode = " in shadow mode" if config.shadow else ""
        _log.info(
            "%s listens on %s port %s, with %s%s", config.ae_title, host, port, policy.id, mode
        )

        while not stop.wait(1):
            pass
        _log.info("Draining, for at most %g s", config.drain_seconds)
        deadline = time.monotonic() + config.drain_seconds
        listener.drain(deadline)
        for loop in loops:
            loop.finish(deadline)
    _log.info("Stopped. What is still waiting or queued carries on at the next start.")


def _loops(
    config: Config, policy: Policy, archive: Archive, ledger: Ledger, stack: ExitStack
) -> list[_Loop]:
    """In the order in which an object passes through them."""
    workers = stack.enter_context(Workers())
    engine = stack.enter_context(executors.local(config.jobs))
    intake, originals = Intake(archive, ledger, workers, policy), Originals(archive, ledger)
    processor = Processor(config, policy, archive, ledger, engine, lambda: intake.complete_until)
    loops = [
        _Loop("intake", intake.step, 0.2),
        _Loop("compression", processor.step, 0.2),
        _Loop("restoring", originals.restore_wanted, 0.5),
    ]
    if config.forward:
        forwarder = Forwarder(config, config.forward, archive, ledger, workers)
        loops.append(_Loop("forwarding", forwarder.step, 0.5))
    pause = min(max(config.keep_days * 86400, 1), 60)
    return [*loops, _Loop("purging", partial(originals.purge, config.keep_days), pause)]


def _monitor(
    host: str, port: int, archive: Archive, troubles: Callable[[], list[str]], stack: ExitStack
) -> None:
    from daic_service.node.monitoring import application

    # Its own connection, so that a scrape never holds the node up.
    ledger = stack.enter_context(closing(Ledger(archive.ledger)))
    listener = stack.enter_context(web.bind(host, port))
    server = web.server(application(partial(read_status, archive, ledger), troubles))
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    stack.callback(thread.join)
    stack.callback(setattr, server, "should_exit", True)
    _log.info("Status at %s", web.address(listener))
