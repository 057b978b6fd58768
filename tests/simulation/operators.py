"""What the node's administrator does to its flags and its queue, as events of a history."""

from functools import partial

from hypothesis.stateful import RuleBasedStateMachine, rule

from daic_service.commands.flags import flags
from daic_service.node.commands.queue import queue
from tests.simulation.faults import FAULTS
from tests.simulation.invariants import require
from tests.simulation.machine import studies


class Operator(RuleBasedStateMachine):
    """A part of `Node`."""

    @rule(fault=FAULTS)
    def clear_flags(self, fault):
        """It may turn the page green, and must change no image."""
        if had := self._flagged():
            before = self.world.view()
            self._command(partial(flags, "clear", archive=self._root), None)
            require(not self._flagged(), "untrue success", "a flag was not cleared")
            now = self.world.view()
            same = now.files == before.files and len(now.disk) == len(before.disk)
            require(same, "untrue success", "clearing changed an image")
            self.tally["cleared"] += 1
            # What a person has accepted is no longer the node's to report.
            self._accepted |= {each.study_uid for each in had}
            self._run(fault)

    @rule(study=studies, fault=FAULTS)
    def cancel_and_retry(self, study, fault):
        """A study arrives, and is cancelled once it is queued. The node runs on before `retry`."""
        if not self._send(study):
            return
        self._command(self._queue_only, None)
        self._command(partial(queue, "cancel", archive=self._root, study=study), None)
        self._command(lambda: self._start() or self._node.drain(), None)
        self._give_word()
        self._command(partial(queue, "retry", archive=self._root, study=study), None)
        self.tally["cancelled"] += 1
        self._run(fault)

    @rule(study=studies, fault=FAULTS)
    def resend(self, study, fault):
        """To the reading PACS, where nobody corrects or deletes."""
        if self._setup["reading"] and self.model.living(study):
            again = partial(queue, "resend", archive=self._root, study=study, destination="reading")
            self.tally["resent"] += self._command(again, fault).status == 0
            self._run(None)

    def _flagged(self):
        return self._node.ledger.flags.raised(None) if self._node else []

    def _queue_only(self):
        self._start()
        self._node.archive_arrivals()
