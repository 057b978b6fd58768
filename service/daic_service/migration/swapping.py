"""Carries out a study's steps, a series at a time, so that every slice is always there.

Each pass looks at what the server holds, so it can follow a kill at any point.
"""

import json
import shutil
from collections import defaultdict
from collections.abc import Iterator, Sequence

from daic_service.files.envelope import Envelope
from daic_service.migration.state import State, Step
from daic_service.migration.targets import Changeable, Target, stand_in_for
from daic_service.net.errors import RefusedError
from daic_service.pacs.interface import Pace

CHANGED = "its study changed meanwhile, so it is left as it was until the next run"


class Swapper:
    def __init__(self, state: State, target: Target, pace: Pace, *, in_place: bool) -> None:
        self._state, self._target, self._pace, self._in_place = state, target, pace, in_place

    def run(self, study: str) -> Iterator[tuple[Sequence[Step], str | None]]:
        """The steps of each series, and why they failed if they did."""
        by_series = defaultdict(list)
        for step in self._state.steps(study):
            by_series[step.record.series].append(step)
        self._target.open(study)
        self._expected = self._expected_in(study)
        try:
            for steps in by_series.values():
                try:
                    self._change(steps)
                    why = None
                except RefusedError as error:
                    why = str(error)
                yield steps, why
        finally:
            self._target.close()
        if not self._state.steps(study):
            shutil.rmtree(self._state.work(study), ignore_errors=True)

    def _change(self, steps: Sequence[Step]) -> None:
        target = self._target
        added = [step for step in steps if step.file and not _same_uid(step)]
        if added and not steps[0].removing:
            self._add(steps, added)
        if isinstance(target, Changeable):
            for step in added if steps[0].removing else ():  # Time has passed since they were read.
                self._put(step, ())
            for step in steps:
                record = step.record
                for series, uid, digest in step.replaces:
                    if uid != record.result_uid:
                        target.remove(series, uid, record.result_uid)
                    elif step.file and not target.overwrite(series, uid, self._file(step), digest):
                        self._state.abandon([step])
                        raise RefusedError(CHANGED)
        self._state.finish(steps)

    def _add(self, steps: Sequence[Step], added: Sequence[Step]) -> None:
        try:
            self._check_unchanged(added)
            upcoming = [Envelope.of(self._state.root / str(step.file)) for step in added[:64]]
            for step in added:
                self._put(step, upcoming)
            if self._in_place:
                self._target.open(steps[0].record.study)
                self._check_unchanged(added)
        except RefusedError:
            if self._in_place:
                self._take_back(steps, added)
            raise
        self._state.start_removing(steps)

    def _put(self, step: Step, upcoming: Sequence[Envelope]) -> None:
        record = step.record
        self._target.put(record.result_series, record.result_uid, self._file(step), upcoming)

    def _file(self, step: Step) -> Envelope:
        path = self._state.root / str(step.file)
        if not path.is_file() or (envelope := Envelope.of(path)).digest() != step.record.digest:
            raise RefusedError(f"{path} is missing or damaged")
        self._pace(path.stat().st_size)
        return envelope

    def _expected_in(self, study: str) -> set[str]:
        known, steps = self._state.study(study), self._state.steps(study)
        records = [*self._state.records(study), *(step.record for step in steps)]
        own = {uid for each in records for uid in (each.result_uid, stand_in_for(each.uid))}
        return own | set(json.loads((known and known.seen) or "[]"))

    def _check_unchanged(self, added: Sequence[Step]) -> None:
        """What has come since the plan was made may be a key image, or a late slice."""
        if self._in_place and isinstance(self._target, Changeable):
            there, olds = (
                self._target.ids.keys(),
                {old[1] for step in added for old in step.replaces},
            )
            if there - self._expected or olds - there:
                raise RefusedError(CHANGED)

    def _take_back(self, steps: Sequence[Step], added: Sequence[Step]) -> None:
        """Nothing has been removed yet, so removing the results leaves the series as it was."""
        target = self._target
        assert isinstance(target, Changeable)
        standing = {each.result_uid for each in self._state.records(steps[0].record.study)}
        for step in added:
            record = step.record
            kept = any(target.has(series, uid) for series, uid, _ in step.replaces)
            if kept and record.result_uid not in standing:
                target.remove(record.result_series, record.result_uid)
        self._state.abandon(steps)


def _same_uid(step: Step) -> bool:
    return any(uid == step.record.result_uid for _, uid, _ in step.replaces)
