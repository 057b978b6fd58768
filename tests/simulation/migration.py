"""Histories of `daic migrate`."""

import re
import time
from functools import partial

from hypothesis import strategies as st
from hypothesis.stateful import initialize, precondition, rule

from daic_service.migration.command import migrate
from tests.simulation import invariants
from tests.simulation.backup import BacksUp
from tests.simulation.checking import MigrationChecks
from tests.simulation.faults import FAULTS
from tests.simulation.images import STUDIES
from tests.simulation.invariants import require
from tests.simulation.machine import DAY, KEEP_DAYS, Machine, policy_file, sites, slices, studies


class Migration(MigrationChecks, BacksUp, Machine):
    where = "state"
    _has_rehearsed = False

    @initialize(site=sites, by_age=st.booleans(), first=st.sampled_from([1, 2]), fault=FAULTS)
    def begin(self, site, by_age, first, fault):
        self.open(site)
        self.database = self.world.disk.root / "migration.sqlite"
        self._policy = policy_file(by_age)
        #: When each image was first in the PACS, before which daic cannot have kept its original.
        self._since = {}
        #: The images that daic has been seen to replace, and not to put back.
        self._replaced = set()
        #: The series of which daic has said, with a failure, that they stay split.
        self._told_split = set()
        for study in STUDIES[-first:] if by_age else STUDIES[:first]:
            self.people.store(study)
        self.label_all()
        self.replace(fault)

    @precondition(Machine.has_more_to_send)
    @rule(study=studies, late=st.booleans())
    def store(self, study, late):
        self.people.store(study, late=late)

    @rule(study=studies, corrected=st.booleans())
    def send_again(self, study, corrected):
        if corrected:
            self.people.rename(study)
        self.people.store(study, again=True)

    @rule(one=slices, as_acquired=st.booleans())
    def add_key_image(self, one, as_acquired):
        self.people.add_key_image(one, as_acquired=as_acquired)

    @rule(steps=st.sampled_from([1, 2, 3]))
    def restore_older_database(self, steps):
        if self.database.exists():
            self.world.disk.roll_back(self.database, steps)

    @rule(fault=FAULTS)
    def replace_later(self, fault):
        self.world.process.wait(2 * KEEP_DAYS * DAY)
        self.replace(fault)

    @rule(fault=FAULTS)
    def replace(self, fault):
        self._replace(fault)

    def _replace(self, fault):
        keys = dict(self.model.keys)
        run, now = self._run(fault, source=self.world.address, replace=True)
        if run.status == 0 and not run.is_disturbed:
            for fact in self.model.facts.values():
                fact.sent_twice = False
            split = self.require(invariants.nothing_is_doubled, self.model, now) - self._told_split
            self.require(require, not split, "untrue success", f"series {split} is part lossy")
            self.require(invariants.references_hold, self.model, now, keys)
        elif run.status == 0:
            self.require(invariants.nothing_is_doubled, self.model, now)
        return run

    @rule(study=st.none() | studies, fault=FAULTS)
    def undo(self, study, fault):
        gone = {
            e for e in self._replaced if self.model.facts[e].deleted and study in (None, e.study)
        }
        run, now = self._run(fault, undo=True, study=study and [study])
        if run.status == 0:
            self.require(invariants.nothing_is_doubled, self.model, now, study)
            self.require(require, not gone, "untrue success", f"{gone} cannot have been put back")
            for one in () if run.is_disturbed else self.model.living(study):
                lossy = [each for each in now.in_pacs(one) if each.pixels == "lossy"]
                self.require(require, not lossy, "untrue success", f"{one} is still lossy")

    @rule(keep_days=st.sampled_from([0, KEEP_DAYS]), fault=FAULTS)
    def purge(self, keep_days, fault):
        def is_due(one):
            return time.time() - self._since.get(one, time.time()) >= keep_days * DAY

        run, now = self._run(fault, is_due, purge=True, keep_days=keep_days)
        if run.status == 0 and not (keep_days or run.is_disturbed):
            for one in self.model.living():
                is_lossy = all(each.pixels == "lossy" for each in now.in_pacs(one))
                left = is_lossy and now.on_disk(one)
                self.require(require, not left, "untrue success", f"{left} was not purged")

    @precondition(lambda self: not self._has_rehearsed)
    @rule(job=st.sampled_from(["replace", "undo", "purge"]))
    def rehearse(self, job):
        self._has_rehearsed = True
        source, before = self.world.address if job == "replace" else None, self.world.view()
        _, now = self._run(None, source=source, dry_run=True, keep_days=0, **{job: True})
        self.require(
            require, now.files == before.files, "untrue success", "a dry run changed the PACS"
        )

    def finish(self):
        if self._replace(None).status and not self.model.excuses:
            require(not self._replace(None).status, "stuck", "nothing explains why every run fails")

    def results(self, now, one):
        return now.in_pacs(one)

    def _run(self, fault, may_purge=lambda one: False, **flags):
        world = self.world
        began = time.time()
        flags |= {"state": world.disk.root, "policy": self._policy, "jobs": 1, "wait": 2}
        if world.stated_quota:
            flags["quota"] = world.stated_quota
        run, now = self.step(partial(migrate, **flags), fault, may_purge=may_purge)
        self._since = dict.fromkeys(self.model.facts, began) | self._since
        if run.status != 0:  # A reference that nothing can mend any more is reported once.
            self.model.keys = {e: uid for e, uid in self.model.keys.items() if now.has_exact(e)}
        if run.status != 0:
            self._told_split |= set(re.findall(r"/([\d.]+)/\S+ lossy: a late image", run.said))
        if run.status == 0 and not flags.get("dry_run"):
            self.model.end_purges()
        if run.recyclings and not run.is_disturbed:  # It cannot miss a patient that it never saw.
            self.require(require, run.status != 0, "untrue success", "a patient was pushed out")
        for one, fact in () if flags.get("dry_run") else self.model.living().items():
            fact.replaced |= run.status == 0 and any(e.is_compressed for e in now.in_pacs(one))
            is_lossy = any(each.pixels == "lossy" for each in now.in_pacs(one))
            (self._replaced.add if is_lossy and run.status == 0 else self._replaced.discard)(one)
        return run, now
