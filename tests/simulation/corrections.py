"""Priors and accepted corrections, as events of the node's histories."""

from functools import partial

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule

from daic_service.commands.flags import flags
from tests.simulation.faults import FAULTS
from tests.simulation.invariants import require
from tests.simulation.machine import studies
from tests.simulation.model import View
from tests.simulation.running_node import hand_in


class Corrections(RuleBasedStateMachine):
    """A part of `Node`."""

    @rule(study=studies, fault=FAULTS, when=FAULTS)
    def correct_and_accept(self, study, fault, when):
        self.send_again(study, True, None)
        living, header = self.model.living(study), self.model.headers[study]
        for fact in living.values():
            fact.owed.add(header)
        self._give_word()
        accept = partial(flags, "accept", archive=self._root, study=study)
        if (said := self._command(accept, when)).killed:
            said = self._command(accept, None)
        run, now, is_green = self._run(fault)
        if said.status == 0 and is_green and not run.is_disturbed and not self._accepted:
            self.tally["corrected"] += 1
            for one in self.model.living(study) if self._setup["way"] == "deletes" else ():
                held = [each.header for each in now.in_pacs(one)]
                self.require(require, held == [header], "untrue success", f"{one} has {held}")

    @precondition(lambda self: self._setup["reading"])
    @rule(study=studies, aged_out=st.booleans(), fault=FAULTS)
    def send_prior(self, study, aged_out, fault):
        """The PACS sends its lossy copies through the node."""
        now, reading = self.world.view(), self.world.reading
        lossy = [k for k, e in now.pacs.items() if e.slice and e.slice.study == study]
        lossy = [key for key in lossy if now.pacs[key].pixels == "lossy"]
        promised = any(one.study == study for _, one in self._promises)
        if (
            not lossy
            or promised
            or self.model.excuses
            or any(e.is_stand_in for e in now.pacs.values())
        ):
            return
        before = View(reading, ())
        for key, each in before.pacs.items() if aged_out else ():
            if each.slice and each.slice.study == study:
                reading.remove(key)
        for key in lossy:
            hand_in(self._root, now.files[key])
        self.model.excuses.add("a prior may have been corrected")
        run, _, _ = self._run(fault)
        for one in (now.pacs[key].slice for key in lossy):
            forms = {each.uid for each in View(reading, ()).in_pacs(one)}
            self.require(require, len(forms) <= 1, "doubled", f"the reading PACS has {forms}")
            arrived = forms or run.is_disturbed or one not in self.model.living()
            self.require(require, arrived, "untrue success", f"the prior {one} was swallowed")
        self.tally["priors"] += 1
