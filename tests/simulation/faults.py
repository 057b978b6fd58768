"""What goes wrong while daic runs, and the PACS connection through which it does."""

from collections import Counter
from dataclasses import dataclass

from hypothesis import strategies as st

from daic_service.net.errors import RefusedError, UnreachableError, UnsupportedError
from daic_service.pacs.interface import Pacs
from tests.simulation.images import STUDIES
from tests.support.memory_pacs import MemoryPacs


class Killed(BaseException):
    """It ends daic's code. What that does on its way out is undone."""


@dataclass(frozen=True)
class Fault:
    """There is at most one in a step, since daic cannot see a change that a kill then hides."""

    kind: str
    #: It comes just before the `nth` of these, counting from 0.
    at: str
    nth: int
    study: str = ""


#: What other people do between two of daic's requests.
CHANGES = ("correct", "merge", "delete", "key image", "late image")
_MOST = {"request": 50, "look-up": 12, "store": 4, "withdraw": 4, "write": 40}
_REQUESTS = ("request", "look-up", "store", "withdraw")


def _faults(kinds, places, studies=("",)):
    return st.sampled_from(places).flatmap(
        lambda at: st.builds(
            Fault,
            st.sampled_from(kinds),
            st.just(at),
            st.sampled_from(range(_MOST[at])),
            st.sampled_from(studies),
        )
    )


FAULTS = st.one_of(
    st.none(),
    _faults(["kill"], (*_REQUESTS, "write", "write")),
    _faults(["502 once", "500 once", "down", "outage"], _REQUESTS),
    _faults(["lost answer", "refuse", "script deletes"], ("store", "store", "withdraw")),
    _faults(CHANGES, _REQUESTS, STUDIES),
)


class Run:
    """One step of daic's, and the fault that waits for it."""

    def __init__(self, fault, world):
        self.fault, self._world = fault, world
        self.struck = self.killed = False
        self._counts = Counter()
        #: How many of its uploads made the PACS delete a patient.
        self.recyclings = 0
        #: Its exit status, and all that it printed.
        self.status, self.said = None, ""

    @property
    def is_disturbed(self):
        return self.struck and self.fault.kind in CHANGES

    def write(self):
        """Just before a durable write."""
        if self._is_due("write"):
            self._kill()

    def request(self, name, send):
        now = self._is_due("request") | self._is_due(name)
        kind = self.fault.kind if self.struck else None
        if now and kind == "kill":
            self._kill()
        if self.killed:
            raise Killed
        if now and kind in CHANGES:
            self._world.interfere(self.fault)
        if kind == "down" or (now and kind == "502 once"):
            raise UnreachableError("the PACS answered with HTTP 502")
        self._counts["since"] += kind == "outage"
        if kind == "outage" and self._counts["since"] <= 4:
            raise UnreachableError("the PACS answered with HTTP 503", passing=True)
        if now and kind == "500 once":
            raise RefusedError("the PACS answered with HTTP 500", passing=True)
        if kind == "refuse" and name == self.fault.at:
            raise RefusedError("a proxy answered with HTTP 413")
        before = self._world.server.files() if kind == "script deletes" else None
        answer = send()
        if now and kind == "lost answer":
            raise UnreachableError("the PACS does not answer")
        if before is not None:
            self._world.delete_by_script(self._world.server.files().keys() - before.keys())
        return answer

    def _is_due(self, at):
        self._counts[at] += 1
        due = bool(self.fault and (self.fault.at, self.fault.nth + 1) == (at, self._counts[at]))
        self.struck |= due
        return due

    def _kill(self):
        self.killed = True
        self._world.freeze()


def _passed_on(method, name):
    def ask(self, *arguments, **options):
        if name == "look-up" and not self._answers:
            raise UnsupportedError("the PACS cannot be queried")
        return self._request(name, lambda: getattr(self._inner, method)(*arguments, **options))

    return ask


class Line(Pacs):
    """daic's connection. Every request is one at which a fault can strike."""

    lists_all = True

    def __init__(self, inner, world, *, answers=True, deletes=True):
        """Without `answers` it can only be stored to, and without `deletes` it is sent notes."""
        self._inner, self._world, self._answers, self.deletes = inner, world, answers, deletes

    instances, locate = _passed_on("instances", "look-up"), _passed_on("locate", "look-up")
    download = _passed_on("download", "look-up")
    copy_notes, check = _passed_on("copy_notes", "other"), _passed_on("check", "other")
    storage, patients = _passed_on("storage", "other"), _passed_on("patients", "other")
    sender, jobs = _passed_on("sender", "other"), _passed_on("jobs", "other")
    size_on_disk = _passed_on("size_on_disk", "other")
    ping = _passed_on("ping", "other")
    fetch = MemoryPacs.fetch
    _look = _passed_on("look", "look-up")

    def find(self, query):
        found = self._request("other", lambda: list(self._inner.find(query)))
        return map(self._world.settled, found)

    def look(self, study):
        return (found := self._look(study)) and self._world.settled(found)

    def store(self, envelope, upcoming=(), *, plain=False):
        def send():
            with self._world.upload(envelope.file.read_bytes()):
                self._inner.store(envelope, upcoming, plain=plain)

        self._request("store", send)

    def withdraw(self, instances, sibling, *, exact):
        """An archive that is sent a rejection note removes whatever has those UIDs."""

        def send():
            uids, held = {e.uid for e in instances}, self._inner.instances
            named = (
                instances
                if self.deletes
                else [e for e in held(instances[0].study) if e.uid in uids]
            )
            self._inner.withdraw(named, sibling, exact=exact)

        self._request("withdraw", send)

    def close(self):
        self._inner.close()

    def _request(self, name, send):
        return self._world.run.request(name, send)
