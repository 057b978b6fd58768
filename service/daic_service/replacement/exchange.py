"""Brings one instance into one form, from whatever the PACS holds of it.

The order of writes is always the same: store, read back, read the old copy again and compare it,
and only then delete. So the PACS holds the instance at every moment, and if it holds no form of
it, someone else has deleted it.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from daic.errors import ImageError
from daic.reasons import ReasonCode
from daic.runtime.files import share, sync
from daic_service.files.envelope import Decoder, Envelope
from daic_service.files.header import headers_differ, pixel_digest, renamed, with_header_of
from daic_service.files.tree import name_of
from daic_service.net.errors import RefusedError
from daic_service.pacs.interface import Instance, Pace, Pacs
from daic_service.replacement.change import Change, Form, ObstacleError, Swap
from daic_service.replacement.copies import Copy, Reader, newest
from daic_service.replacement.quota import Quota
from daic_service.replacement.routing_probe import RoutingProbe


class MovedError(RefusedError):
    """Someone changed the instance after daic had read it, so daic must look again."""

    def __init__(self) -> None:
        super().__init__("its study keeps changing in the PACS", passing=True)


@dataclass(frozen=True)
class Site:
    """A PACS, and the means to change it."""

    pacs: Pacs
    decoder: Decoder
    scratch: Path
    quota: Quota = field(default_factory=Quota)
    #: The way to store in it, where that is another interface than the one to look through.
    uploads: Pacs | None = None
    #: True if a copy counts only in the transfer syntax in which it was sent.
    same_syntax: bool = False
    probe: RoutingProbe | None = None
    pace: Pace = lambda count: None
    #: False if the site has not allowed daic to take anything back there.
    withdraws: bool = True


@dataclass
class Exchange:
    site: Site
    change: Change
    reader: Reader
    folder: Path
    swap: Swap
    #: What the PACS holds of the instance. It is kept up to date.
    copies: list[Copy]
    changed: bool = False
    #: Set if one of the copies is in no form that daic knows. None of them is touched then.
    obstacle: ObstacleError | None = None

    def __post_init__(self) -> None:
        self._uploaded: list[Copy] = []
        self._saved = self.change.folder / f"held-{name_of(self.swap.uid)}"
        try:
            for each in self.copies:
                self.reader.recognise(self.swap, each)
            forms = {(e.instance.uid, e.pixels) for e in self.copies} if self.copies[1:] else ()
            # Someone has copied it to another patient. A correction that was forwarded does that.
            if 0 < len(forms) < len(self.copies) and self.swap.outdated is None:
                raise ObstacleError(ReasonCode.HEADERS_DISAGREE, self.copies[0].instance.uid)
        except ObstacleError as error:
            self.obstacle = error
        except ImageError as error:
            self.obstacle = ObstacleError(ReasonCode.CHANGED_IN_PACS, f"{self.swap.uid}: {error}")

    @property
    def is_begun(self) -> bool:
        """Whether the PACS holds something of it that only this change can have put there."""
        swap = self.swap
        if self.obstacle or not swap.old:
            return False
        if any(each.instance.uid == swap.stand_in for each in self.copies):
            return True
        stood = any(form.uid == swap.new.uid != swap.uid for form in swap.old)
        return not stood and self.is_in(swap.new)

    @property
    def is_stuck(self) -> bool:
        """Whether it may be begun, though an obstacle lets it go neither forward nor back."""
        own = {self.swap.stand_in, self.swap.new.uid} - {each.uid for each in self.swap.old}
        return bool(self.obstacle) and any(each.instance.uid in own for each in self.copies)

    @property
    def would_lose(self) -> bool:
        """Whether the change would delete exact pixels of which daic has no sound copy."""
        swap, held = self.swap, {each.instance.uid for each in self.copies}
        has_exact = swap.original or any(each.file for each in swap.old if each.uid == swap.uid)
        return not has_exact and swap.new.uid != swap.uid and swap.uid in held

    def check_headers(self) -> None:
        """Raises if it is not clear which header counts."""
        if self.swap.outdated is None:
            newest(self.copies, self.swap)
        else:
            self._corrected(self.swap.new)

    @property
    def is_corrected(self) -> bool:
        """Whether the header in the PACS is not the one from which the new form was made."""
        known = {each.digest for each in (self.swap.new, *self.swap.old)}
        changed = (each for each in self.copies if each.digest not in known)
        return any(headers_differ(each.file, self.file_of(self.swap.new)) for each in changed)

    def is_only_in(self, form: Form) -> bool:
        return len(self.copies) == 1 and self.is_in(form)

    def is_in(self, form: Form) -> bool:
        return any(self._has_pixels_of(each, form) for each in self.copies)

    def store(self, form: Form, *, carry: bool = True) -> Copy:
        """The copy in that form, once it has been read back. The other copies are still there."""
        file = self._corrected(form) if carry else self.file_of(form)
        named = [each for each in self.copies if each.instance.uid == form.uid]
        for each in named:
            if self._has_pixels_of(each, form) and self._has_header_of(each, file):
                return each
        if named and self.site.pacs.deletes:  # A PACS ignores an upload under a UID that it has.
            self.remove(named, self._stand_in(form, file, named))
        return self._upload(file, form.series, form.uid)

    def send(self, form: Form) -> None:
        """As `store`, where nothing is about to be deleted, and so nothing is read back."""
        if self.is_in(form):
            if self.swap.outdated is not None:
                self._overwrite(form)
            return
        pacs, envelope = self.site.pacs, self._send(self._corrected(form))
        others = [each for each in self.copies if each.instance.uid != form.uid]
        if crossed := next((e.instance for e in others if not self.reader.is_unchanged(e)), None):
            # The upload has crossed a correction or a deletion. Only a note can take it back.
            ours = pacs.locate(self.change.study, form.series, form.uid)
            if ours and self.site.withdraws and others == self.copies:
                pacs.withdraw(ours, envelope, exact=True)
            there = pacs.locate(crossed.study, crossed.series, crossed.uid)
            code = ReasonCode.CORRECTED_IN_PACS if there else ReasonCode.DELETED_IN_PACS
            raise ObstacleError(code, f"while daic was sending {form.uid}; check that instance")

    def _overwrite(self, form: Form) -> None:
        """Where daic cannot delete, it can only offer a correction under the same UID."""
        file = self._corrected(form)
        if not all(self._has_header_of(each, file) for each in self.copies):
            self._send(file)
            held = self.reader.copies(
                self.site.pacs.locate(self.change.study, form.series, form.uid)
            )
            if not all(self._has_header_of(each, file) for each in held):
                raise RefusedError(
                    "it keeps the old header; correct it there, and run `daic queue retry`"
                )

    def remove(self, copies: Sequence[Copy], heir: Copy) -> None:
        """They are compared once more, after `heir` has been read back."""
        for each in copies:
            self.confirm(each, heir)
            self.site.pacs.copy_notes(each.instance, heir.instance)
            if each is self._first_old() and not self.swap.old[0].file:
                sync(each.file)
                share(each.file, self._saved, self.folder)
                sync(self._saved.parent)
            self._delete(each, heir)

    def confirm(self, copy: Copy, heir: Copy) -> None:
        if not self.reader.is_unchanged(copy):
            # An upload that has just crossed a correction or a deletion must not outlive it.
            if heir in self._uploaded and self.site.pacs.deletes and self.reader.is_unchanged(heir):
                self._delete(heir)
            raise MovedError
        if heir not in self._uploaded and not self.reader.is_unchanged(heir):
            raise MovedError

    def file_of(self, form: Form) -> Path:
        if form.file:
            return form.file
        if there := next((e for e in self.copies if self._has_pixels_of(e, form)), None):
            return there.file
        if form is self.swap.new or not self._saved.is_file():
            raise RefusedError(f"daic's own copy of {form.uid} is missing or damaged")
        self.reader.recognise(self.swap, Copy(Instance("", form.series, form.uid), self._saved))
        return self._saved

    def _corrected(self, form: Form) -> Path:
        file = self.file_of(form)
        if self.swap.outdated is not None:
            for each in self.copies:  # A third header is someone's own correction.
                if not any(self._has_header_of(each, e) for e in (file, *self.swap.outdated)):
                    raise ObstacleError(ReasonCode.CORRECTED_IN_PACS, each.instance.uid)
            return file
        header = newest(self.copies, self.swap)
        return with_header_of(header.file, file, self.folder) if header else file

    def _first_old(self) -> Copy | None:
        old = self.swap.old[:1]
        return next((e for e in self.copies if old and self._has_pixels_of(e, old[0])), None)

    def _has_pixels_of(self, copy: Copy, form: Form) -> bool:
        if copy.instance.uid != form.uid:
            return False
        if copy.digest == form.digest:
            return True
        if not form.file:  # It has been recognised, so only a form with its UID is in question.
            rivals = [e for e in (self.swap.new, *self.swap.old) if e.file and e.uid == form.uid]
            return copy.pixels == form.pixels or not any(
                self._has_pixels_of(copy, e) for e in rivals
            )
        if copy.pixels == pixel_digest(form.file):
            return True
        return not self.site.same_syntax and self.site.decoder.same_pixels(copy.file, form.file)

    def _has_header_of(self, copy: Copy, file: Path) -> bool:
        return copy.digest == Envelope.of(file).digest() or not headers_differ(copy.file, file)

    def _stand_in(self, form: Form, file: Path, named: Sequence[Copy]) -> Copy:
        """A copy under another UID, which keeps the series, the header and the notes meanwhile."""
        for each in [each for each in self.copies if each not in named]:
            if self._has_header_of(each, file):
                return each
            if each.instance.uid == self.swap.stand_in:
                self.remove([each], named[0])
        current = [each.file for each in named if self._has_header_of(each, file)]
        smallest = min([file, *current], key=lambda each: each.stat().st_size)
        uid = self.swap.stand_in
        return self._upload(renamed(smallest, uid, self.folder), form.series, uid)

    def _send(self, file: Path) -> Envelope:
        site, envelope = self.site, Envelope.of(file)
        sender = site.uploads or site.pacs
        site.pace(file.stat().st_size)
        self.changed = True
        with ExitStack() as watch:
            if site.probe:
                watch.enter_context(site.probe.upload(site.pacs, envelope.sop_class))
            watch.enter_context(site.quota.upload(site.pacs, site.quota.cost(file)))
            (sender.store if site.same_syntax else sender.deliver)(envelope)
        return envelope

    def _upload(self, file: Path, series: str, uid: str) -> Copy:
        site, exceeded = self.site, self.site.quota.exceeded
        envelope = self._send(file)
        known = {each.instance for each in self.copies}
        stored = site.pacs.locate(self.change.study, series, uid)
        stored.sort(key=known.__contains__)
        if not (copy := next(filter(None, map(self.reader.read, stored)), None)):
            if all(map(self.reader.is_unchanged, self.copies)):
                raise ObstacleError(ReasonCode.UPLOAD_VANISHED, uid)
            raise MovedError
        fault = self._fault(copy, envelope) or (None if exceeded else site.quota.exceeded)
        if fault:
            if not all(map(self.reader.is_unchanged, self.copies)):
                raise MovedError
            if self.copies and site.pacs.deletes and copy.instance not in known:
                self._delete(copy)
            raise fault
        if site.probe:
            site.probe.survived(envelope.sop_class)
        self.copies[:] = [*(e for e in self.copies if e.instance != copy.instance), copy]
        self._uploaded.append(copy)
        return copy

    def _fault(self, copy: Copy, sent: Envelope) -> RefusedError | None:
        if self.site.same_syntax and copy.envelope.syntax != sent.syntax:
            return RefusedError("the server converts what it stores; turn IngestTranscoding off")
        if not self.site.decoder.is_copy(copy.file, sent.file):
            return RefusedError("what the server gave back differs from what it was given")
        return None

    def _delete(self, copy: Copy, heir: Copy | None = None) -> None:
        tries = count()

        def attempt() -> bool:
            """A later try compares again, since time has passed. The last one may have worked."""
            if next(tries):
                if not (now := self.reader.read(copy.instance)):
                    return True
                if now.digest != copy.digest or (heir and not self.reader.is_unchanged(heir)):
                    return False
            self.site.pacs.withdraw([copy.instance], copy.envelope, exact=True)
            return True

        self.changed = True
        if not self.site.pacs.retry(attempt):
            raise MovedError
        self.site.quota.freed(self.site.quota.cost(copy.file))
        self.copies[:] = [each for each in self.copies if each is not copy]
