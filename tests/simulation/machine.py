"""The events that the node's histories and a migration's have in common."""

from collections import Counter
from pathlib import Path

from hypothesis import currently_in_test_context, note
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

from tests.simulation import invariants
from tests.simulation.images import SLICES, STUDIES
from tests.simulation.world import KNOWLEDGE, World

DAY = 86400
#: For how long originals are kept. Twice this is past the rule on age.
KEEP_DAYS = 30
studies, slices = st.sampled_from(STUDIES), st.sampled_from(SLICES)
sites = st.fixed_dictionaries(
    {"overwrites": st.booleans(), "knowledge": st.sampled_from(KNOWLEDGE)}
)


def policy_file(by_age):
    return str(Path(__file__).with_name("by-age.toml")) if by_age else "default"


class Machine(RuleBasedStateMachine):
    """People's events change only the PACS and the model, so the checks follow daic's steps."""

    def __init__(self, process, tally: Counter, orthanc=None):
        """`tally` counts the histories, and what they came to."""
        super().__init__()
        self._process, self.tally, self._orthanc = process, tally, orthanc
        self.world = None
        self._has_failed = self.was_killed = False

    def open(self, site):
        self.world = World(self._process, self._orthanc, **site)
        self.model, self.people = self.world.model, self.world.people

    def teardown(self):
        if self.world:
            try:
                if not self._has_failed:
                    self.finish()
                    self.tally["histories"] += 1
            finally:
                self.stop()
                self.world.close()

    def finish(self):
        """With no more faults, daic must bring the history to a good end."""

    def stop(self):
        """Lets go of whatever daic has open."""

    def step(self, action, fault, *, may_purge=lambda one: False):
        """Runs daic, and checks what must hold however that ended. Gives the run and the files."""
        world, self._has_failed = self.world, True
        before, keys = world.view(), dict(self.model.keys)
        present = set(self.model.facts)
        with world.running(fault) as run:
            action()
        if run.killed:
            self.was_killed = True
            self.stop()
            world.bury()
        now = world.view()
        tell = note if currently_in_test_context() else print
        tell(f"# exit {run.status}, fault struck: {run.struck}\n{run.said}{now}")
        invariants.no_other_study_is_harmed(run, could_know=world.knowledge != "hidden")
        invariants.nothing_is_lost(self.model, now, world.server)
        invariants.needed_originals_stay(self.model, now, keys)
        invariants.originals_go_rightly(
            self.model,
            now,
            may_purge=may_purge,
            killed=run.killed,
            present=present,
            results=lambda one: self.results(now, one),
        )
        invariants.nothing_is_misfiled(self.model, before, now)
        invariants.nothing_comes_back(self.model, now)
        self._count(run, before, now)
        world.disk.back_up(self.database)
        self._has_failed = False
        return run, now

    def require(self, check, *arguments, **options):
        self._has_failed = True
        result = check(*arguments, **options)
        self._has_failed = False
        return result

    def _count(self, run, before, now):
        found = {"steps", *([run.fault.kind] if run.struck else [])}
        for one in self.model.living():
            old, new = ({e.pixels for e in view.in_pacs(one)} for view in (before, now))
            if old and new and not old & new:
                found.add(f"{min(old)} replaced by {min(new)}")
            if before.has_exact(one) and not now.has_exact(one):
                found.add("purged")
        self.tally.update(found)

    @rule(study=studies, merged=st.booleans())
    def correct_patient(self, study, merged):
        (self.people.merge if merged else self.people.correct)(study)

    @rule(one=slices, whole_study=st.booleans())
    def delete(self, one, whole_study):
        self.people.delete(one.study, None if whole_study else one)

    @rule(images_free=st.sampled_from([0, 0.6, 1.1, 2]), recycles=st.booleans())
    def hit_quota(self, images_free, recycles):
        if self.world.knowledge != "roomy":
            self.world.fill(images_free, recycles=recycles)

    @rule(number=st.sampled_from(range(len(SLICES))), in_pacs=st.booleans())
    def damage_file(self, number, in_pacs):
        if in_pacs:
            self.rot(SLICES[number])
        else:
            self.world.damage(number)

    def rot(self, one):
        self.world.rot(one)

    def has_more_to_send(self):
        return len(self.model.facts) < len(SLICES)

    def label_all(self):
        for one in self.model.living():
            self.people.label(one)
