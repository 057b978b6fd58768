"""Stores instances that replace nothing, and reads them back where the PACS allows that."""

from collections.abc import Sequence
from contextlib import suppress

from daic_service.files.envelope import Envelope
from daic_service.net.errors import RefusedError, UnreachableError
from daic_service.pacs.interface import Instance
from daic_service.replacement.change import Form
from daic_service.replacement.exchange import Site

_PROPOSED_AT_ONCE = 64


def store_new(site: Site, study: str, forms: Sequence[Form]) -> None:
    pacs, quota, files = site.pacs, site.quota, []
    for form in forms:
        if not form.file:
            raise RefusedError(f"daic's own copy of {form.uid} is missing or damaged")
        files.append(Envelope.of(form.file))
    quota.measure(pacs)
    sizes = [quota.cost(each.file) for each in files]
    quota.check(sum(sizes), max(sizes))
    for form, envelope, size in zip(forms, files, sizes, strict=True):
        site.pace(size)
        with quota.claim(size), quota.upload(pacs, size):
            pacs.deliver(envelope, files[:_PROPOSED_AT_ONCE])
        if quota.exceeded:
            raise quota.exceeded
        if pacs.deletes:
            _read_back(site, pacs.locate(study, form.series, form.uid), envelope, needed=True)
        elif pacs.reads_quickly:
            # Nothing is deleted on the strength of it, and a login may be allowed only to store.
            with suppress(UnreachableError):
                _read_back(site, [Instance(study, form.series, form.uid)], envelope, needed=False)
    quota.audit(pacs)


def _read_back(site: Site, held: Sequence[Instance], sent: Envelope, *, needed: bool) -> None:
    if copy := held and site.pacs.download(held[-1], site.scratch):
        try:
            if not site.decoder.is_copy(copy, sent.file):
                raise RefusedError("what the server gave back differs from what it was given")
        finally:
            copy.unlink()
    elif needed:
        raise RefusedError("the server took it, and then did not have it")
