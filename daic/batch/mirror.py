"""The output folder of a run: what earlier runs left there, and how new results go in."""

import filecmp
import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from pathlib import Path

from daic.batch.journal import Earlier, Journal
from daic.batch.roster import Group, Listed
from daic.batch.walking import walk
from daic.pipeline.decision import Decision
from daic.pipeline.series import Standing
from daic.reasons import ReasonCode
from daic.runtime.files import publish, publish_new


class Mirror:
    def __init__(self, root: Path, journal: Journal, policy_id: str) -> None:
        self.root, self._journal, self._policy_id = root, journal, policy_id

    def foreign_files(self) -> Iterator[Path]:
        """What others have put here, such as a key image made from the results."""
        for path, target in walk([self.root]):
            with suppress(OSError):
                if self._journal.stamp_of(target) != stamp(path):
                    yield path.absolute()

    def standing(self, group: Group) -> Standing | None:
        """What the series is here, if any of it is here."""
        kinds, replaceable, stale = set(), True, False
        for earlier, decision in self._results(group):
            kinds |= {decision.action} if decision.reason_code != ReasonCode.NOT_IMAGE else set()
            in_run = group.holds(earlier.source, earlier.target)
            replaceable = replaceable and in_run and not self.is_pinned(decision)
            stale = stale or self._is_stale(decision)
        if not kinds:
            return None
        # Results of both kinds are what a kill leaves while a series changes kind.
        return Standing("lossy" in kinds, replaceable, stale or {"lossy", "lossless"} <= kinds)

    def finished(self, file: Listed, source_stamp: str, *, lossy: bool | None) -> Decision | None:
        """An earlier result that stands in a series of that kind, which is None if undecided."""
        earlier, output = self._journal.earlier(file.source, file.target), self.root / file.target
        if not earlier or not (decision := earlier.decision) or not output.is_file():
            return None
        if earlier.stamp != f"{source_stamp} {stamp(output)}":
            return None
        fits = decision.action == "unchanged" or (decision.action == "lossy") == lossy
        decided = lossy is not None or decision.reason_code == ReasonCode.NOT_IMAGE
        stands = decided and fits and not self._is_stale(decision)
        return decision if stands or self.is_pinned(decision) else None

    def is_pinned(self, decision: Decision) -> bool:
        """Whether something refers to a result by a UID that only it has."""
        renamed = decision.result_uid != decision.source_uid
        return renamed and self._journal.is_referenced(decision.result_uid)

    def accepts(self, file: Listed, decision: Decision, result: Path) -> bool:
        """Only daic's own result for the same object is replaced: it may be another disc's.

        Two names can lead to one file, through a link or where case is ignored. Neither their
        spelling nor inode numbers show that on every file system, so this asks what is there now.
        """
        output = self.root / file.target
        if not output.exists() or _same(result, output):
            return True
        if (earlier := self._journal.earlier(file.source, file.target)) is None:
            return False
        known = earlier.decision or decision
        if earlier.decision and (
            known.source_uid not in (None, decision.source_uid) or self.is_pinned(known)
        ):
            return False
        if self._journal.stamp_of(file.target) == (found := stamp(output)):
            return True
        # It has changed since: by damage, or because it was written under its other name.
        return not self._journal.has_output(found) and not _is_another_object(output, known)

    def put(self, file: Listed, source_stamp: str, decision: Decision, result: Path) -> Path:
        output = self.root / file.target
        if not output.exists():
            with suppress(sqlite3.OperationalError):
                self._journal.claim(file.source, file.target)
            (publish if output.is_symlink() else publish_new)(result, output)
        elif not _same(result, output):
            publish(result, output)
        # Without its line in the journal the file is safe all the same, and is checked next time.
        with suppress(sqlite3.OperationalError):
            stamps = f"{source_stamp} {stamp(output)}"
            self._journal.finish(file.source, file.target, stamps, decision)
        return output

    def _results(self, group: Group) -> Iterator[tuple[Earlier, Decision]]:
        if group.key:
            found = self._journal.of_series(group.key)
        else:
            found = filter(None, (self._journal.earlier(e.source, e.target) for e in group))
        for earlier in found:
            if earlier.decision and (self.root / earlier.target).is_file():
                yield earlier, earlier.decision

    def _is_stale(self, decision: Decision) -> bool:
        due = decision.review_on is not None and decision.review_on <= str(date.today())
        return due or decision.policy != self._policy_id or decision.needs_attention


def stamp(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size}@{status.st_mtime_ns}"


def _is_another_object(output: Path, own: Decision) -> bool:
    from daic.pipeline.members import origin_of, survey

    if not output.is_file():
        return True
    with output.open("rb") as file:
        found = {survey(file).uid, origin_of(file)[1]} - {""}
    return bool(found) and not found & {own.source_uid, own.result_uid}


def _same(result: Path, output: Path) -> bool:
    return output.is_file() and filecmp.cmp(result, output, shallow=False)
