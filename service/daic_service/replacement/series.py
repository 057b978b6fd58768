"""Changes a series in a PACS: all of it, or else none of it.

Every pass starts from what the PACS holds now, never from a record of progress. So the same call
starts a change, and finishes one that was interrupted at any point.
"""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from daic.errors import ImageError
from daic.reasons import ReasonCode
from daic.runtime.wording import counted
from daic_service.net.errors import RefusedError, UnreachableError
from daic_service.pacs.interface import Instance
from daic_service.replacement.change import Change, Form, ObstacleError, Outcome, Swap
from daic_service.replacement.copies import Copy, Reader
from daic_service.replacement.exchange import Exchange, MovedError, Site
from daic_service.replacement.references import References

#: How often a study may change under daic's hands before it gives up for now.
_LOOKS = 3


class Replacement:
    """An UnreachableError leaves the change where it was. Run it again later."""

    def __init__(
        self,
        site: Site,
        change: Change,
        references: References,
        fetched: Mapping[Instance, Path] | None = None,
    ) -> None:
        """`fetched` has files that were read a moment ago, and spares the first look."""
        self._site, self._change, self._references = site, change, references
        self._fetched = fetched or {}
        references.seen |= {uid for swap in change.swaps for uid in swap.uids}
        self._deleted: set[str] = set()
        self._changed: set[str] = set()
        #: Whether the last look found the change begun, or it has been begun since.
        self._begun: bool | None = None
        self._stuck = False

    def inspect(self) -> Outcome:
        """What `run` would find. It changes nothing."""
        try:
            with self._look() as exchanges:
                self._check(exchanges, optional=self._change.optional)
                self._site.quota.planned += self._check_room(exchanges, _forward)
                self._changed = {e.swap.uid for e in exchanges if not e.is_only_in(e.swap.new)}
        except RefusedError as error:
            return self._outcome(error)
        return self._outcome()

    def verify(self) -> Outcome:
        """Whether the PACS holds each instance once, in a form that daic knows. For purging."""
        try:
            with self._look() as exchanges:
                _check_recognised(exchanges)
                if self._deleted:
                    raise self._deletion()
                if any(len(each.copies) > 1 for each in exchanges):
                    raise RefusedError("the PACS holds an instance of it twice")
                self._check_references(_replaced(e for e in exchanges if e.is_in(e.swap.new)))
        except RefusedError as error:
            return self._outcome(error)
        return self._outcome()

    def run(self, *, withdraw: bool = True) -> Outcome:
        """Without `withdraw`, the old forms stay beside the new ones."""
        optional = self._change.optional
        # A rejection note is for good, so there is no going back by one.
        reversible = self._site.pacs.deletes and withdraw
        try:
            error = self._attempt(lambda: self._go_forward(optional, withdraw=withdraw))
        except UnreachableError as outage:
            # A proxy may hang up on one large upload alone. That upload may also still arrive.
            if not (self._begun and reversible) or self._attempt(self._go_back):
                raise
            return replace(self._outcome(RefusedError(str(outage), passing=True)), whole=False)
        if not error or self._begun is False:
            return self._outcome(error)
        if self._begun is None or not reversible:
            return replace(self._outcome(error), whole=False)
        if not (stuck := self._attempt(self._go_back)):
            return self._outcome(error)
        # The old forms may no longer fit. A whole series matters more than an optional step's rule.
        if optional and not self._attempt(lambda: self._go_forward(False, withdraw=True)):
            return self._outcome()
        return replace(self._outcome(RefusedError(f"{error}, and then {stuck}")), whole=False)

    def _attempt(self, direction: Callable[[], None]) -> RefusedError | None:
        for _ in range(_LOOKS):
            try:
                direction()
            except MovedError:
                continue
            except RefusedError as error:
                return error
            finally:
                self._fetched = {}
            return None
        return MovedError()

    def _go_forward(self, optional: bool, *, withdraw: bool) -> None:
        with self._look() as exchanges:
            self._check(exchanges, optional=optional, withdraw=withdraw)
            self._check_room(exchanges, _forward)
            rejected = []
            for each in exchanges:
                with self._turn(each, each.swap.new):
                    if not withdraw:
                        each.send(each.swap.new)
                        continue
                    heir = each.store(each.swap.new, carry=not optional)
                    others = [copy for copy in each.copies if copy is not heir]
                    if self._site.pacs.deletes:
                        each.remove(others, heir)
                    else:
                        rejected += [(each, copy, heir) for copy in others]
            self._site.quota.audit(self._site.pacs)
            if withdraw and (self._changed or rejected):
                self._check_afterwards(exchanges)
            if rejected:
                self._reject(rejected)

    def _reject(self, rejected: list[tuple[Exchange, Copy, Copy]]) -> None:
        """One note for the series."""
        for each, copy, heir in rejected:
            each.confirm(copy, heir)
            if copy.instance.uid == heir.instance.uid:  # A note names a UID, and would take both.
                raise ObstacleError(ReasonCode.HEADERS_DISAGREE, heir.instance.uid)
        each, copy, heir = rejected[0]
        old = [copy.instance for _, copy, _ in rejected]
        self._site.pacs.withdraw(old, heir.envelope, exact=copy.instance.uid == each.swap.uid)

    def _go_back(self) -> None:
        with self._look() as exchanges:
            due = [each for each in reversed(exchanges) if each.is_begun]
            held = {copy.instance.uid for each in due for copy in each.copies}
            self._check_references(held - {form.uid for each in due for form in each.swap.old})
            self._check_room(due, _back)
            for each in due:
                with self._turn(each, _back(each.swap)):
                    heir = each.store(_back(each.swap))
                    # A copy that a sender has put there is not daic's to take back.
                    theirs = {form.uid for form in each.swap.old[1:]} - {heir.instance.uid}
                    ours = (e for e in each.copies if e.instance.uid not in theirs)
                    each.remove([copy for copy in ours if copy is not heir], heir)

    @contextmanager
    def _look(self) -> Iterator[list[Exchange]]:
        """Those that have not been deleted, the smallest first, since it needs the least room."""
        site, change = self._site, self._change
        with tempfile.TemporaryDirectory(dir=site.scratch) as name:
            folder, held, found = Path(name), self._held(), []
            reader = Reader(site.pacs, site.decoder, folder, self._fetched)
            try:
                for swap in change.swaps:
                    there = [each for uid in sorted(swap.uids) for each in held[uid]]
                    if len(copies := reader.copies(there)) < len(there):
                        raise MovedError
                    found.append(Exchange(site, change, reader, folder, swap, copies))
                self._deleted = {e.swap.uid for e in found if e.swap.confirmed and not e.copies}
                self._begun = any(each.is_begun for each in found)
                self._stuck = any(each.is_stuck for each in found)
                left = [each for each in found if each.swap.uid not in self._deleted]
                yield sorted(left, key=lambda e: (not e.copies, _size(e.swap.new)))
            except ImageError as error:
                raise RefusedError(f"an instance of it cannot be rewritten: {error}") from None

    def _held(self) -> dict[str, list[Instance]]:
        site, held = self._site, defaultdict(list)
        instances = site.pacs.instances(self._change.study)
        self._references.update(instances, site.pacs, site.decoder, site.scratch)
        for each in instances:
            held[each.uid].append(each)
        return held

    @contextmanager
    def _turn(self, exchange: Exchange, form: Form) -> Iterator[None]:
        quota = self._site.quota
        try:
            with quota.claim(0 if exchange.is_in(form) else quota.cost(exchange.file_of(form))):
                yield
        finally:
            if exchange.changed:
                self._begun = True
                self._changed.add(exchange.swap.uid)

    def _check(self, exchanges: list[Exchange], *, optional: bool, withdraw: bool = True) -> None:
        _check_recognised(exchanges)
        if optional and self._deleted:
            raise self._deletion()
        if optional and any(each.is_corrected for each in exchanges):
            raise ObstacleError(ReasonCode.CORRECTED_IN_PACS)
        for each in exchanges:
            each.check_headers()
            if each.would_lose:
                raise RefusedError(f"daic's exact copy of {each.swap.uid} is missing or damaged")
        if withdraw and (optional or not all(e.is_only_in(e.swap.new) for e in exchanges)):
            self._check_references(_replaced(exchanges))

    def _check_references(self, going: set[str]) -> None:
        if found := going & self._references.uids:
            raise ObstacleError(ReasonCode.REFERENCED_IN_PACS, min(found))

    def _check_room(self, exchanges: list[Exchange], goal: Callable[[Swap], Form]) -> int:
        """Gives the bytes by which the PACS will have grown."""
        quota = self._site.quota
        if not (due := [each for each in exchanges if not each.is_in(goal(each.swap))]):
            return 0
        quota.measure(self._site.pacs)
        growth = peak = largest = 0
        for each in due:  # For a moment, each instance is there in both forms.
            new = quota.cost(each.file_of(goal(each.swap)))
            peak, largest = max(peak, growth + new), max(largest, new)
            growth += new - sum(quota.cost(copy.file) for copy in each.copies)
        quota.check(peak, largest)
        return growth

    def _check_afterwards(self, exchanges: list[Exchange]) -> None:
        """A key image may have come meanwhile, and a script may have deleted the uploads."""
        held = self._held()
        if gone := [each.swap.new.uid for each in exchanges if not held[each.swap.new.uid]]:
            raise ObstacleError(ReasonCode.UPLOAD_VANISHED, gone[0])
        self._check_references(_replaced(exchanges))
        # An old copy that moved to another patient just before its deletion has escaped it.
        counts = (sum(len(held[uid]) for uid in each.swap.uids) for each in exchanges)
        if self._site.pacs.deletes and max(counts, default=0) > 1:
            raise MovedError

    def _deletion(self) -> ObstacleError:
        return ObstacleError(ReasonCode.DELETED_IN_PACS, counted(len(self._deleted), "instance"))

    def _outcome(self, error: RefusedError | None = None) -> Outcome:
        deleted, changed = frozenset(self._deleted), frozenset(self._changed)
        return Outcome(error, deleted, not self._stuck, changed, self._change.optional)


def _forward(swap: Swap) -> Form:
    return swap.new


def _back(swap: Swap) -> Form:
    return swap.old[0]


def _replaced(exchanges: Iterable[Exchange]) -> set[str]:
    """The UIDs that nothing may refer to, since the PACS will be left without them."""
    going: set[str] = set()
    for each in exchanges:
        going |= each.swap.uids - {each.swap.new.uid} | each.change.protected
    return going


def _check_recognised(exchanges: Iterable[Exchange]) -> None:
    for each in exchanges:
        if each.obstacle:
            raise each.obstacle


def _size(form: Form) -> int:
    return form.file.stat().st_size if form.file else 0
