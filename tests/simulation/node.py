"""Histories of the storage node."""

import itertools
import time
from functools import partial

from hypothesis import strategies as st
from hypothesis.stateful import initialize, precondition, rule
from pydicom import uid

from daic_service.commands.check import check
from daic_service.node.commands.queue import queue
from daic_service.node.commands.restore import restore
from tests.simulation import images, invariants
from tests.simulation.backup import BacksUp
from tests.simulation.checking import NodeChecks
from tests.simulation.corrections import Corrections
from tests.simulation.faults import FAULTS
from tests.simulation.images import STUDIES
from tests.simulation.invariants import require
from tests.simulation.machine import DAY, KEEP_DAYS, Machine, policy_file, sites, slices, studies
from tests.simulation.model import Fact, View
from tests.simulation.operators import Operator
from tests.simulation.running_node import RunningNode, hand_in

_PRUNE_DAYS = 10
_READING = {"name": "reading", "address": "READING@127.0.0.1:9", "send": "original"}
_WAYS = {
    "deletes": {},
    "takes notes": {"deletes": False},
    "cannot be queried": {"deletes": False, "answers": False},
}
setups = st.fixed_dictionaries(
    {
        "way": st.sampled_from(["deletes", "deletes", *_WAYS]),
        "by_age": st.sampled_from([True, False]),
        "reading": st.booleans(),
        "prunes": st.sampled_from([False, False, True]),
    }
)


class Node(Corrections, NodeChecks, BacksUp, Machine, Operator):
    where = "archive"
    _node = None
    #: The studies whose flags a person has cleared.
    _accepted = frozenset()

    @initialize(
        site=sites,
        setup=setups,
        first=st.sampled_from([1, 2]),
        strikes=st.sampled_from(["on arrival", "with age", "on restoring"]),
        fault=FAULTS,
    )
    def begin(self, site, setup, first, strikes, fault):
        if setup["way"] != "deletes" and site["knowledge"] == "roomy":
            # A rejection note follows the whole series, so one image of room cannot be enough.
            site = site | {"knowledge": "hidden"}
        self.open(site)
        world, self._setup = self.world, setup
        self._root = world.disk.root
        self.database = self._root / ".daic/ledger.sqlite"
        world.offers, world.keys_as_acquired = _WAYS[setup["way"]], False
        world.send_late = partial(self._send, late=True)
        #: When each image was first sent, and the header that it last had.
        self._since, self._sent = {}, {}
        #: The askers and images of each Storage Commitment success.
        self._promises = set()
        self._transactions = itertools.count()
        self.step(self._start, None)
        for study in STUDIES[:first]:
            self._send(study)
        self._run(fault if strikes == "on arrival" else None)
        if setup["way"] == "deletes":  # Only Orthanc has labels.
            self.label_all()
        if strikes == "with age" and setup["by_age"]:
            self.let_the_rule_on_age_fall_due(fault)
        elif strikes == "on restoring" and not setup["by_age"]:
            self.restore(STUDIES[0], fault)

    @precondition(Machine.has_more_to_send)
    @rule(study=studies, late=st.booleans(), fault=FAULTS)
    def store(self, study, late, fault):
        if self._send(study, late=late):
            self._run(fault)

    @rule(study=studies, corrected=st.booleans(), fault=FAULTS)
    def send_again(self, study, corrected, fault):
        if corrected:
            self.people.rename(study)
            self.model.excuses.add("sent twice")
        for one in self.people.to_send(study, late=True, again=True):
            self._hand_in(one, self.model.headers[study] if corrected else self._sent[one])
            self.model.facts[one].sent_twice |= corrected
        self._run(fault)

    @rule(one=slices)
    def add_key_image_at_the_pacs(self, one):
        if not (one in self.model.facts and self.model.facts[one].owed):
            self.people.add_key_image(one, as_acquired=False)

    @rule(one=slices, fault=FAULTS)
    def send_key_image(self, one, fault):
        if data := self.people.key_image(one, as_acquired=True):
            hand_in(self._root, data)
            self._run(fault)

    @rule(days=st.sampled_from([_PRUNE_DAYS + 1, KEEP_DAYS + 1]), fault=FAULTS)
    def let_time_pass(self, days, fault):
        time.sleep(days * DAY)
        self._run(fault)

    @rule(fault=FAULTS)
    def let_the_rule_on_age_fall_due(self, fault):
        self.let_time_pass(2 * KEEP_DAYS + 2, fault)

    @rule(study=studies, fault=FAULTS)
    def restore(self, study, fault):
        self._give_word()
        said = self._command(partial(restore, archive=self._root, study=study), fault)
        run, now, is_green = self._run(None if said.struck else fault)
        if said.status == 0 and is_green and not run.is_disturbed:
            for one, fact in self.model.living(study).items():
                lossy = not fact.owed and [e for e in now.in_pacs(one) if e.pixels == "lossy"]
                lossy = lossy and one in self._was_lossy
                self.require(require, not lossy, "untrue success", f"{one} is still lossy")

    @rule(fault=FAULTS)
    def retry(self, fault):
        self._retry()
        self._run(fault)

    @rule(study=studies, asker=st.sampled_from(["SCANNER", "READING"]), fault=FAULTS)
    def ask_for_commitment(self, study, asker, fault):
        def ask():
            self._start()
            self._node.ledger.requests.enter(f"1.9.{next(self._transactions)}", asker, wanted)

        classes = {True: uid.CTImageStorage, False: uid.SecondaryCaptureImageStorage}
        if wanted := [(classes[e.is_ct], e.uid) for e in self.model.living(study)]:
            self._command(ask, None)
            self._run(fault)

    @rule(steps=st.sampled_from([1, 2, 3, 20]), fault=FAULTS)
    def restore_older_ledger(self, steps, fault):
        """The administrator runs the repair only if the node asks for it."""
        self.stop()
        self.world.disk.roll_back(self.database, steps)
        if "--repair" in self._command(self._start, None).said:
            repair = partial(check, archive=self._root, repair=True)
            if self._command(repair, fault).killed:
                self._command(repair, None)
            self.tally["repaired"] += 1
        self._run(None)

    def finish(self):
        if not self._run(None)[2]:
            self._retry()
            run, _, is_green = self._run(None)
            is_blind = self._setup["way"] == "cannot be queried"
            require(is_green or is_blind or self.model.excuses, "stuck", run.said)

    def stop(self):
        if self._node:
            self._node.close()
            self._node = None

    def rot(self, one):
        """A site that prunes has chosen to trust the PACS with what the node has delivered."""
        super().rot(one)
        now = self.world.view()
        held = [each.uid for each in now.in_pacs(one) if each.pixels == "damaged"]
        if self._setup["prunes"] and any(each.uid in held for each in now.on_disk(one)):
            self.model.facts[one].ruined = True

    def results(self, now, one):
        return now.in_pacs(one) + now.on_disk(one)

    def _settings(self):
        world, setup = self.world, self._setup
        to = {"name": "pacs", "address": world.address}
        to["withdraw"] = world.address if setup["way"] == "deletes" else "iocm"
        if world.stated_quota:
            to["quota"] = world.stated_quota
        return {
            "archive": self._root,
            "destinations": [to, *[_READING | {"commitment": False}] * setup["reading"]],
            "policy": policy_file(setup["by_age"]),
            "review_hours": "always",
            "settle": 0,
            "keep_days": KEEP_DAYS,
            "prune_days": _PRUNE_DAYS if setup["prunes"] else None,
            "hold_after": 2,
        }

    def _start(self):
        if self._node and self._node.settings != self._settings():
            self.stop()
        self._node = self._node or RunningNode(self._settings(), self._promise)

    def _promise(self, asker, uids):
        if not self.world.run.killed:
            self._promises |= {(asker, one) for one in self.model.facts if one.uid in uids}
            self.tally["committed"] += bool(uids)

    def _send(self, study, *, late=False):
        for one in (new := self.people.to_send(study, late=late, again=False)):
            self.model.facts[one] = Fact(set())
            self._hand_in(one, self.model.headers[study])
        return new

    def _hand_in(self, one, header):
        fact = self.model.facts[one]
        fact.sent_twice |= any(each.patient != header.patient for each in fact.headers)
        fact.owed.add(header)
        self._sent[one] = header
        self._since.setdefault(one, time.time())
        hand_in(self._root, images.acquired(one, header))

    def _retry(self):
        self._give_word()
        self._command(partial(queue, "retry", archive=self._root), None)

    def _give_word(self):
        """Where daic cannot look, a person's command stands for a resend."""
        if self._setup["way"] == "cannot be queried":
            self.model.keys = {e: uid for e, uid in self.model.keys.items() if uid == e.uid}
            for one, fact in self.model.facts.items():
                fact.owed |= {images.first_header(one.study), self._sent[one]}
                fact.sent_twice |= bool(fact.headers - fact.owed)

    def _command(self, command, fault):
        before = self.world.view()
        self._was_lossy = {e.slice for e in before.pacs.values() if e.pixels == "lossy"}
        return self.step(command, fault, may_purge=self._may_purge)[0]

    def _may_purge(self, one):
        return time.time() - self._since[one] >= KEEP_DAYS * DAY

    def _run(self, fault):
        def drain():
            self._start()
            statuses.append(status := self._node.drain())
            print(status.attention, status.holds, status.errors, status.flags)

        statuses, keys = [], dict(self.model.keys)
        run, now = self.step(drain, fault, may_purge=self._may_purge)
        self.require(require, run.killed or statuses, "stuck", f"it does not start: {run.said}")
        self.require(self._promises_hold, now)
        status = None if run.killed else statuses[0]
        is_idle = bool(status) and not (status.waiting or status.queued or status.held)
        is_green = is_idle and not status.attention
        self._note_deliveries(now, is_idle=is_idle and not run.is_disturbed)
        if is_green and not (run.is_disturbed or self._accepted):
            self.require(self._all_is_well, now, keys)
        if status:
            self.model.end_purges()
        if run.recyclings and not run.is_disturbed:
            self.require(require, not is_green, "untrue success", "a patient was pushed out")
        return run, now, is_green

    def _note_deliveries(self, now, *, is_idle):
        for one, fact in self.model.facts.items():
            if fact.owed and (copies := now.in_pacs(one)):
                fact.exact = now.has_exact(one) if fact.deleted else fact.exact
                fact.deleted = False
                fact.headers = (fact.headers | fact.owed) & {each.header for each in copies}
                fact.labelled = False
            if is_idle and (fact.deleted or now.in_pacs(one)):
                fact.owed = set()

    def _all_is_well(self, now, keys):
        for one in self.model.living():
            require(now.in_pacs(one), "untrue success", f"{one} has not been delivered")
        split = invariants.nothing_is_doubled(self.model, now)
        require(not split, "untrue success", f"series {split} is part lossy")
        invariants.references_hold(self.model, now, keys)

    def _promises_hold(self, now):
        reading = View(self.world.reading, ())
        for asker, one in self._promises:
            held = now.has_exact(one) or (asker != "READING" and reading.has_exact(one))
            excused = one not in self.model.living() or "damage" in self.model.excuses
            require(held or excused, "untrue success", f"only {asker} has {one}, once committed to")
