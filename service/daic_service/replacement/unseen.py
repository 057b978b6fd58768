"""Replaces a series in a PACS from which daic cannot retrieve, so that nothing is compared."""

from contextlib import suppress

from daic_service.files.envelope import Envelope
from daic_service.net.errors import RefusedError, UnsupportedError
from daic_service.pacs.interface import Instance
from daic_service.replacement.change import Change, Outcome
from daic_service.replacement.exchange import Site

_PROPOSED_AT_ONCE = 64


def replace_unseen(site: Site, change: Change, *, store: bool, withdraw: bool) -> Outcome:
    """To withdraw, it needs a person's word. If the PACS can at least list, deletions are kept."""
    deleted: frozenset[str] = frozenset()
    try:
        with suppress(UnsupportedError):
            held = {each.uid for each in site.pacs.instances(change.study)}
            deleted = frozenset(e.uid for e in change.swaps if e.confirmed and not e.uids & held)
        swaps = [each for each in change.swaps if each.uid not in deleted]
        files = [Envelope.of(each.new.file) for each in swaps if each.new.file]
        for each in files if store else ():
            site.pacs.deliver(each, files[:_PROPOSED_AT_ONCE])
        old = [(e, form) for e in swaps for form in e.old if form.uid != e.new.uid]
        if withdraw and old:
            gone = [Instance(change.study, form.series, form.uid) for _, form in old]
            site.pacs.withdraw(gone, files[0], exact=old[0][1].uid == old[0][0].uid)
    except RefusedError as error:
        return Outcome(error, deleted, whole=False)
    return Outcome(None, deleted)
