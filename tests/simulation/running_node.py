"""The real node, with its stages taking turns, and with files in place of associations."""

import os
import threading
import time
from contextlib import ExitStack
from unittest.mock import patch

from daic.batch import executors
from daic.cli.options import load_policy
from daic.runtime.isolation import Workers
from daic_service.node.commitment.scp import Answerer
from daic_service.node.context import Parts, Setup
from daic_service.node.folders import Archive
from daic_service.node.monitor.status import read_status
from daic_service.node.recovery import opening
from daic_service.node.server import _Node
from daic_service.node.settings import Config
from daic_service.node.stage import Loop
from tests.simulation.invariants import require

_MOST_ROUNDS, _RETRIES = 30, 3


class RunningNode:
    def __init__(self, settings, on_answer):
        """`on_answer` is given the asker and the UIDs of each Storage Commitment success."""

        def report(_, request, reasons):
            on_answer(request.sender, [uid for (_, uid), why in reasons.items() if not why])

        self.settings, config = settings, Config.model_validate(settings)
        setup = Setup(config, load_policy(config.policy))
        self._archive = Archive(config.archive, 0)
        with ExitStack() as stack:
            stack.enter_context(patch.object(Answerer, "_report", report))
            stack.enter_context(self._archive.owned())
            self.ledger = stack.enter_context(opening.for_node(self._archive))
            engine = stack.enter_context(executors.local(1))
            parts = Parts(setup, self._archive, self.ledger, engine, Workers())
            node = _Node(parts, threading.Event())
            with patch.object(Loop, "start", lambda _: None):
                node._adopt(setup)
            loops = (*node._stages, *node._senders.values(), *node._chores)
            self._steps = [each._step for each in loops if "asking" not in each.name]
            self._condition = node.condition
            self.close = stack.pop_all().close

    def archive_arrivals(self):
        """Only intake and compression have their turns, so all that they queue is still there."""
        for _ in range(_RETRIES):
            time.sleep(0.01)
            for step in self._steps[:2]:
                step()

    def drain(self):
        """Until it has nothing to do, and has had the time to try again what failed."""
        for _ in range(_RETRIES):
            for _ in range(_MOST_ROUNDS):
                time.sleep(0.01)
                if not any([step() for step in self._steps]):  # noqa: C419 - each has its turn
                    break
            else:
                require(False, "stuck", "the node never comes to rest")
            status = read_status(self._archive, self.ledger, condition=self._condition())
            if not (status.waiting or status.queued):
                break
            time.sleep(301)
        return status


def hand_in(root, data):
    """As the listener leaves an object that it has acknowledged."""
    (incoming := Archive(root).incoming).mkdir(parents=True, exist_ok=True)
    time.sleep(0.001)
    (path := incoming / f"{time.time_ns():020}-sent").write_bytes(data)
    os.utime(path, (time.time(), time.time()))
