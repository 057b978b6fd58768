"""Carries out the steps that are written down for a study, a series at a time."""

import json
import shutil
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from daic.errors import ImageError
from daic.pipeline.members import survey
from daic.reasons import ReasonCode
from daic_service.files.envelope import Envelope
from daic_service.migration.records import Record, Step, Study
from daic_service.migration.trip import Shared
from daic_service.net.errors import RefusedError
from daic_service.originals.store import GoneError, Originals
from daic_service.pacs.interface import Instance
from daic_service.replacement.change import Change, Form, ObstacleError, Outcome, Swap
from daic_service.replacement.exchange import Site
from daic_service.replacement.first_copy import store_new
from daic_service.replacement.references import References
from daic_service.replacement.series import Replacement

#: What would happen to the next series too.
_FATAL = (ReasonCode.PATIENT_RECYCLED, ReasonCode.UPLOAD_VANISHED)


class Steps:
    def __init__(self, shared: Shared, site: Site, originals: Originals) -> None:
        self._shared, self._state = shared, shared.state
        self._site, self._originals = site, originals

    def run(
        self,
        study: Study,
        todo: Sequence[Step],
        references: References,
        fetched: Mapping[Instance, Path] | None,
    ) -> Iterator[tuple[Sequence[Step], Outcome]]:
        """With no `fetched`, an earlier run may have begun them."""
        by_series = defaultdict(list)
        for step in todo:
            by_series[step.record.series].append(step)
        earlier = {each.uid: each for each in self._state.records(study.uid)}
        fatal = None
        for steps in by_series.values():
            if fatal and fetched is not None:
                outcome = Outcome(fatal)
            else:
                outcome = self._make(study, steps, earlier, references, fetched)
            error = self._site.quota.exceeded or outcome.error
            if isinstance(error, ObstacleError) and error.code in _FATAL:
                self._shared.budget.stop(error.code.sentence)
                fatal = error
            self._record(steps, earlier, outcome, begun=fetched is None or bool(outcome.changed))
            yield steps, outcome
        self._site.pacs.close()
        if not self._state.steps(study.uid):
            shutil.rmtree(self._state.work(study.uid), ignore_errors=True)
        self._state.purge_strays(study.uid)

    def references(self, study: Study) -> References:
        """For a study that has not just been fetched."""
        records = self._state.records(study.uid)
        uids = {uid for each in records for uid in (each.uid, each.result_uid)}
        # If something in it had references, it is read again, since it may have been deleted.
        quiet = [each for each in records if each.is_lossy or study.refers_to == "[]"]
        return References(
            (each.result_uid for each in quiet),
            self._state.referenced_outside(study.uid, uids),
            sources=self._shared.policy.protect_sources,
        )

    def change(self, study: Study, steps: Sequence[Step], earlier: Mapping[str, Record]) -> Change:
        swaps = [self._swap(each, earlier.get(each.record.uid)) for each in steps]
        # A first result is only worth storing for the header that it was made from.
        optional = self._shared.in_place and all(
            each.record.decision
            and len(each.replaces) == 1
            and each.replaces[0][1] == each.record.uid
            and not (each.record.uid in earlier and earlier[each.record.uid].is_lossy)
            for each in steps
        )
        lossy = steps[0].record.is_lossy
        protected = self.new_frames(study, swaps[0].original) if lossy else frozenset()
        return Change(study.uid, swaps, self._state.work(study.uid), optional, protected)

    def new_frames(self, study: Study, original: Path | None) -> frozenset[str]:
        """Its frame of reference, unless something shared that already when it was decided."""
        if not original:
            return frozenset()
        with original.open("rb") as file:
            frame = survey(file).frame_of_reference
        return frozenset({frame} - {"", *json.loads(study.refers_to)})

    def original_of(self, record: Record | None) -> Path | None:
        with suppress(GoneError):
            return self._originals.fetch(record.kept) if record and record.kept else None
        return None

    def _make(
        self,
        study: Study,
        steps: Sequence[Step],
        earlier: Mapping[str, Record],
        references: References,
        fetched: Mapping[Instance, Path] | None,
    ) -> Outcome:
        if not (due := [each for each in steps if each.file or not each.record.decision]):
            return Outcome()
        if any(each.replaces for each in due):
            return Replacement(
                self._site, self.change(study, due, earlier), references, fetched
            ).run()
        try:
            store_new(self._site, study.uid, [self._new_form(each) for each in due])
        except RefusedError as error:
            return Outcome(error, whole=False, changed=frozenset(e.record.uid for e in due))
        return Outcome()

    def _record(
        self, steps: Sequence[Step], earlier: Mapping[str, Record], outcome: Outcome, *, begun: bool
    ) -> None:
        if not outcome.whole and begun:
            return  # The steps stay, for the next run.
        records = []
        for record in (each.record for each in steps):
            if not outcome.error and record.uid not in outcome.deleted:
                records.append(record)
            elif begun and record.original and record.uid not in earlier:
                records.append(replace(record, decision=None))  # It may be the last exact copy.
            elif begun and self._has_the_only_original(record, earlier.get(record.uid)):
                records.append(replace(earlier[record.uid].keeping(record.kept), resent=1))
        self._state.settle(steps[0].record.study, records, steps)

    def _has_the_only_original(self, record: Record, earlier: Record | None) -> bool:
        """It has come again, and the first one has been purged or is damaged."""
        is_new = earlier is not None and record.kept not in (None, earlier.kept)
        return is_new and not self.original_of(earlier)

    def _swap(self, step: Step, earlier: Record | None) -> Swap:
        record, original = step.record, self.original_of(step.record)
        if not record.decision:
            new = Form(record.series, record.uid, original)
        else:
            new = self._new_form(step)
        # An instance that came again is compared with the original that came first.
        again = earlier is not None and len(step.replaces) > 1
        first = self.original_of(earlier) if again else original
        if earlier and earlier.resent:
            first = None
        old: list[Form] = []
        for series, uid, digest in step.replaces:
            if earlier and (uid, digest) == (earlier.result_uid, earlier.digest) and not old:
                is_original = original and Envelope.of(original).digest() == digest
                old.append(
                    Form(series, uid, original if is_original else None, digest, earlier.pixels)
                )
            elif again:
                old.append(Form(series, uid, None if first else original))
            else:
                old.append(Form(series, uid, original, digest))
        return Swap(record.uid, new, tuple(old), first, confirmed=bool(old))

    def _new_form(self, step: Step) -> Form:
        record, file = step.record, self._state.root / str(step.file)
        sound = False
        with suppress(OSError, ImageError):
            sound = Envelope.of(file).digest() == record.digest
        own = file if sound else None
        return Form(record.result_series, record.result_uid, own, record.digest, record.pixels)


def by_series(records: Iterable[Record]) -> list[list[Record]]:
    groups = defaultdict(list)
    for each in records:
        groups[each.series].append(each)
    return list(groups.values())
