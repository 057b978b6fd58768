"""`daic erase` as an event of both machines, and the invariant that an erased study stays gone."""

import gzip
import re
from functools import partial

from hypothesis import strategies as st
from hypothesis.stateful import precondition, rule

from daic_service.commands.erase import erase
from tests.simulation import images
from tests.simulation.faults import Fault
from tests.simulation.invariants import require
from tests.simulation.machine import slices, studies
from tests.simulation.migration import Migration
from tests.simulation.model import Fact
from tests.simulation.node import Node
from tests.simulation.running_node import hand_in

KILLS = st.none() | st.builds(Fault, st.just("kill"), st.just("write"), st.sampled_from(range(24)))


class _Erasing:
    """A privacy officer deletes a study from the PACS, and erases it from daic."""

    _erased = _finished = None

    def open(self, site):
        super().open(site)
        to_send = self.people.to_send
        self.people.to_send = lambda study, **more: (
            [] if study == self._erased else to_send(study, **more)
        )

    def step(self, action, fault, **more):
        run, now = super().step(action, fault, **more)
        if self._finished:
            kept = [each for each in now.disk if each.study == self._erased]
            self.require(require, not kept, "came back", f"{kept} had been erased")
        return run, now

    @precondition(lambda self: not self._erased)
    @rule(study=studies, kill=KILLS, runs_meanwhile=st.booleans())
    def erase_study(self, study, kill, runs_meanwhile):
        self.prepare()
        if not (own := [one for one in self.model.facts if one.study == study]):
            return
        self._erased = study
        self.people.delete(study)
        for one in own:  # Nothing is owed to it any more, and what is delivered has come back.
            self.model.facts[one] = Fact(set(), deleted=True, exact=False)
        command = partial(erase, **{self.where: self.world.disk.root}, study=[study], yes=True)
        run = self.command(command, kill)
        if run.killed:
            # Killed before its first write, it has done nothing, so daic may go on as before.
            if runs_meanwhile and kill.nth > 1:
                self.carry_on()
            run = self.command(command, None)
        is_unknown = "no study here" in run.said or "holds no migration" in run.said
        self.require(require, run.status == 0 or is_unknown, "stuck", run.said)
        self._finished = run.status == 0
        self.tally["erased"] += self._finished
        self.require(self._nothing_is_left, own)

    def _nothing_is_left(self, own):
        for path in filter(lambda each: each.is_file(), self.world.disk.root.rglob("*")):
            data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
            for one in own:
                # Other UIDs, such as a transfer syntax's, end in the same digits.
                found = re.search(
                    rb"(?<![\d.])" + re.escape(one.uid.encode()) + rb"(?![\d.])", data
                )
                require(not found, "untrue success", f"{path} still has {one}")


class ErasingMigration(_Erasing, Migration):
    def prepare(self):
        pass

    def command(self, command, fault):
        self._replaced = {each for each in self._replaced if each.study != self._erased}
        return self.step(command, fault)[0]

    def carry_on(self):
        self._replace(None)


class ErasingNode(_Erasing, Node):
    def prepare(self):
        self._command(self._start, None)

    def command(self, command, fault):
        return self._command(command, fault)

    def carry_on(self):
        self._run(None)

    @precondition(lambda self: self._finished)
    @rule(one=slices)
    def send_erased_image(self, one):
        if one.study == self._erased and one in self.model.facts:
            hand_in(self._root, images.acquired(one, images.first_header(one.study)))
            self._run(None)
