"""daic with one of its rules taken out. Each names the machine that must then find a violation."""

from collections import defaultdict
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest.mock import patch

from daic.errors import DaicError
from daic_service.files import header
from daic_service.migration.record_files import RecordFiles
from daic_service.node.commitment import custody
from daic_service.node.deliver import destination
from daic_service.node.deliver.replacing import Replacer
from daic_service.node.recovery import survey
from daic_service.replacement.copies import Copy, Reader
from daic_service.replacement.exchange import Exchange
from daic_service.replacement.quota import Quota
from daic_service.replacement.references import References
from daic_service.replacement.series import Replacement
from tests.simulation.migration import Migration
from tests.simulation.node import Node
from tests.simulation.process import replaced


def _nothing(*arguments, **options):
    return None


def _unknown_is_absent():
    def held(self):
        try:
            return real(self)
        except DaicError:
            return defaultdict(list)

    real = Replacement._held
    yield patch.object(Replacement, "_held", held)


def _deletes_without_comparing():
    yield patch.object(Exchange, "confirm", _nothing)


def _trusts_its_upload():
    def upload(self, file, series, uid):
        self._send(file)
        stored = self.site.pacs.locate(self.change.study, series, uid)
        copy = Copy(stored[0] if stored else self.copies[0].instance, file)
        self.copies.append(copy)
        self._uploaded.append(copy)
        return copy

    yield patch.object(Exchange, "_upload", upload)


def _ignores_new_references():
    yield patch.object(References, "update", _nothing)


def _keeps_its_own_header():
    yield replaced(header.with_header_of, lambda held, ours, folder: ours)


def _accepts_other_pixels():
    yield patch.object(Reader, "recognise", _nothing)


def _absent_is_never_deleted():
    def start(self, site, change, *more):
        swaps = [replace(each, confirmed=False) for each in change.swaps]
        real(self, site, replace(change, swaps=swaps), *more)

    real = Replacement.__init__
    yield patch.object(Replacement, "__init__", start)


def _replaces_what_it_cannot_see():
    def run(self, site, change, rows, *, withdraw, asked):
        return real(self, site, change, rows, withdraw=withdraw, asked=True)

    real = Replacer._run
    yield patch.object(Replacer, "_run", run)
    yield replaced(destination.look_before_loss, _nothing)


def _counts_the_askers_copy():
    yield patch.object(custody, "_is_another", lambda *_: True)


def _trusts_an_older_database():
    yield patch.object(RecordFiles, "reconcile", lambda _: 0)


def _trusts_an_older_ledger():
    yield replaced(survey.ledger_fault, _nothing)


def _ignores_the_quota():
    yield patch.object(Quota, "check", _nothing)


MUTATIONS = {
    "unknown is not absent": (Migration, _unknown_is_absent),
    "compare before deleting": (Migration, _deletes_without_comparing),
    "check that the replacement is there": (Migration, _trusts_its_upload),
    "look for new references": (Migration, _ignores_new_references),
    "the PACS owns the header": (Migration, _keeps_its_own_header),
    "other pixels stop a change": (Migration, _accepts_other_pixels),
    "verified and absent means deleted": (Migration, _absent_is_never_deleted),
    "no replacement that cannot be compared": (Node, _replaces_what_it_cannot_see),
    "the asker's copy does not count": (Node, _counts_the_askers_copy),
    "files are the truth": (Migration, _trusts_an_older_database),
    "an older ledger is noticed": (Node, _trusts_an_older_ledger),
    "stay under the quota": (Migration, _ignores_the_quota),
}


@contextmanager
def without(rule):
    with ExitStack() as stack:
        for each in MUTATIONS[rule][1]():
            stack.enter_context(each)
        yield
