"""What other people do to the PACS. Each event also tells the model what it now may expect."""

from contextlib import contextmanager
from dataclasses import replace

from tests.simulation import images
from tests.simulation.images import SLICES, STUDIES
from tests.simulation.model import Fact, View

LABEL = "teaching"
_PATIENTS = (*(f"P{each}" for each in STUDIES), "MERGED")


class People:
    def __init__(self, model, server):
        self._model, self._server = model, server

    def store(self, study, *, late=False, again=False):
        """Straight into the PACS."""
        header = self._model.headers[study]
        for one in self.to_send(study, late=late, again=again):
            there = self._view().in_pacs(one)
            if self._put(images.acquired(one, header)):
                self._model.facts[one] = Fact({header}, sent_twice=bool(there))
                if there:  # Nobody can tell which of two headers that people gave it is the newer.
                    self._model.excuses.add("sent twice")

    def to_send(self, study, *, late, again):
        known = self._model.facts
        own = [each for each in SLICES if each.study == study]
        return [e for e in own if (e in known if again else e not in known and e.late <= late)]

    def rename(self, study):
        """At the hospital's desk alone. Whatever is sent from now on has the new name."""
        old = self._model.headers[study]
        self._model.headers[study] = replace(old, name=f"Name{int(old.name[4:]) + 1}")

    def correct(self, study):
        self.rename(study)
        self._rewrite(study)

    def merge(self, study):
        old = self._model.headers[study]
        patient = _PATIENTS[(_PATIENTS.index(old.patient) + 1) % len(_PATIENTS)]
        self._model.headers[study] = replace(old, patient=patient)
        self._rewrite(study)

    def delete(self, study, only=None):
        view = self._view()
        for key, seen in view.pacs.items():
            if seen.study == study and only in (None, seen.slice):
                self._server.remove(key)
                if seen.slice:
                    self._model.facts[seen.slice].deleted = True
                    self._model.excuses.add("deleted")
        for one in [e for e in self._model.keys if e.study == study and only in (None, e)]:
            del self._model.keys[one]

    def add_key_image(self, one, *, as_acquired):
        """A scanner refers to the UID that it gave, and a radiologist to the one that is shown."""
        if data := self.key_image(one, as_acquired=as_acquired):
            self._put(data)

    def key_image(self, one, *, as_acquired):
        shown = [each for each in self._view().in_pacs(one) if not each.is_stand_in]
        is_first = all(each.series != one.series for each in self._model.keys)
        if not (shown and is_first and one in self._model.living()):
            return None
        target = self._model.keys[one] = one.uid if as_acquired else shown[-1].uid
        self._model.excuses.add("key image")
        return images.key_image(one, target, self._model.headers[one.study])

    def label(self, one):
        for key in self._view().keys_of(one):
            self._server.label(key, LABEL)
            self._model.facts[one].labelled = True

    def _rewrite(self, study):
        """As Orthanc's /modify does when it is told to keep the UIDs."""
        view, header = self._view(), self._model.headers[study]
        own = {key: seen for key, seen in view.pacs.items() if seen.study == study}
        labels = {key: self._server.labels(key) for key in own}
        with self._room(sum(len(view.files[key]) for key in own)):
            for key in own:
                self._server.remove(key)
            for key, seen in own.items():
                self._server.put(images.corrected(view.files[key], header))
                if seen.slice:
                    fact = self._model.facts[seen.slice]
                    fact.headers = {header}
                    fact.sent_twice |= any(each.patient != header.patient for each in fact.owed)
                    self._model.excuses.add("corrected")
        for key, seen in self._view().pacs.items():
            if any(labels[old] for old in own if own[old].uid == seen.uid):
                self._server.label(key, LABEL)

    def _put(self, data):
        with self._room(len(data)):
            return self._server.put(data)

    @contextmanager
    def _room(self, most):
        """The quota grows by what people add, so that only daic can cross it."""
        if not getattr(self._server, "quota", 0):
            yield
            return
        free = self._server.quota - self._server.used
        self._server.quota += most + 1000
        yield
        self._server.quota = self._server.used + free

    def _view(self):
        return View(self._server, ())
