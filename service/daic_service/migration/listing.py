"""Finds every study that was chosen, though the server may cut its answers short or refuse them.

An answer that may be incomplete is asked for again in parts: by date, then by time, and as a last
resort by the start of the patient's ID. Whatever that cannot settle becomes a doubt.
"""

import sqlite3
import string
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from math import inf

from daic_service.migration.ranges import DATE, TIME, RangeKey
from daic_service.migration.selection import Selection
from daic_service.net.errors import RefusedError, UnsupportedError
from daic_service.pacs.interface import Pacs
from daic_service.pacs.qido import PAGE
from daic_service.pacs.query import Found, Query

#: No server's limit is under the first. Most are a multiple of the others, give or take one.
_LEAST_LIMIT, _SMALL_LIMITS, _LARGE_LIMITS = 3, 5, 50
#: The listing ends after this many queries, and this many more for each study that it has found.
_QUERIES, _QUERIES_A_STUDY = 400, 4
_ID_CHARACTERS = string.digits + string.ascii_uppercase + "-_." + string.ascii_lowercase
_EMPTY_DAY = DATE.narrowed(Query(), (DATE.unlikely, DATE.unlikely))
_FIX = "raise its limit on results, or list the studies with --studies"


@dataclass
class _Answer:
    query: Query
    count: int = 0
    objects: int = 0
    #: The same for two answers with the same studies.
    mark: int = 0
    #: How many of its studies no earlier answer had.
    new: int = 0
    #: Why it is known to be incomplete.
    refusal: RefusedError | None = None
    #: Its studies' dates and times. None stands for an empty one.
    seen: dict[RangeKey, set[int | None]] = field(
        default_factory=lambda: {DATE: set(), TIME: set()}
    )


class _TooManyQueriesError(Exception):
    pass


class Listing:
    """The studies wait in SQLite, so memory does not grow with the archive."""

    def __init__(self, source: Pacs, selection: Selection) -> None:
        self._source, self._selection = source, selection
        self._db = sqlite3.connect("")
        self._db.execute(
            "CREATE TABLE found "
            "(uid PRIMARY KEY, day, count, modalities, stamp, steady, taken, answer)"
        )
        #: Why some studies may have been missed.
        self.doubts: list[str] = []
        self.queries = self._studies = self._longest = 0
        #: The lengths of the answers that have turned out to be cut short.
        self._limits: set[int] = set()
        #: The keys that the server ignores or refuses.
        self._useless: set[RangeKey] = set()
        #: What it answers to a value that no study has, for each key and the query around it.
        self._trials: dict[Query, _Answer] = {}
        #: The days that were divided by time, by a server that may leave out an empty time.
        self._timed: list[_Answer] = []
        self._last_query: float = inf
        try:
            if selection.uids:
                self._look_up(selection.uids)
            else:
                self._walk()
        except _TooManyQueriesError:
            self._doubt(f"the server's answers were still incomplete after {self.queries} queries")

    def __len__(self) -> int:
        return int(self._db.execute("SELECT total(taken) FROM found").fetchone()[0])

    def __iter__(self) -> Iterator[Found]:
        """Oldest first."""
        for uid, day, count, names, stamp, steady, *_ in self._db.execute(
            "SELECT * FROM found WHERE taken ORDER BY day, uid"
        ):
            modalities = tuple(names.split("\\")) if names else None
            yield Found(uid, day and date.fromordinal(day), count, modalities, stamp, steady)

    def close(self) -> None:
        self._db.close()

    def _look_up(self, uids: frozenset[str]) -> None:
        for uid in sorted(uids):
            try:
                if found := self._source.look(uid):
                    self._add(found)
                else:
                    self.doubts.append(f"the server has no study {uid}")
            except RefusedError as error:
                self._source.ping()
                self.doubts.append(f"study {uid} cannot be looked up: {error}")

    def _walk(self) -> None:
        whole = self._ask(self._selection.query)
        if self._source.lists_all:
            if whole.refusal:
                self.doubts.append(str(whole.refusal))
            return
        if whole.refusal and not whole.count:
            if self._ask(Query(uid="1.2")).refusal:
                raise whole.refusal  # It is not the breadth of the query that it minds.
            if whole.query.days and self._trial(DATE, Query()).refusal:
                whole = self._ask(Query())
        waiting, indivisible, first = [whole], [], self._studies
        while waiting:
            if self._is_suspect(answer := waiting.pop()):
                parts, covered = self._divide(answer)
                waiting += parts
                indivisible += [answer] * (not covered)
        limited = whole.refusal or self._studies > first
        if limited and not (whole.query.days or self._matches_empty(DATE, whole.query)):
            self.doubts.append(
                "the server limits its answers, so studies with no date may be missed; "
                "--since leaves them out"
            )
        for answer in indivisible:
            self._last_resort(answer)
        self._look_for_untimed()

    def _look_for_untimed(self) -> None:
        """It is a spot check: there is a doubt only if such a study turns up."""
        self._last_query = self.queries + _QUERIES
        with suppress(_TooManyQueriesError):
            for answer in self._timed:
                before = self._studies
                try:
                    self._by_patient(answer)
                finally:
                    if self._studies > before:
                        self._doubt("the server limits its answers, and has studies with no time")

    def _is_suspect(self, answer: _Answer) -> bool:
        """An answer that is shorter than some other is whole, unless the server says otherwise."""
        count = answer.count
        unexplained = self._source.cuts_silently and count <= PAGE + 1
        likely = unexplained or count in self._limits or _is_near(count, _LARGE_LIMITS)
        return bool(answer.refusal) or (count >= max(self._longest, _LEAST_LIMIT) and likely)

    def _divide(self, answer: _Answer) -> tuple[list[_Answer], bool]:
        """The answers to its parts, and whether those can hold all of its studies."""
        for key in (DATE, TIME):
            parts = key.parts(answer.query, (e for e in answer.seen[key] if e is not None))
            if not (parts and self._divides(key, answer)):
                continue
            answers = [self._ask(each) for each in parts]
            if any(each.new for each in answers) and not answer.refusal:
                self._limits.add(answer.count)
            left_out = None in answer.seen[key] and not any(None in e.seen[key] for e in answers)
            in_doubt = answer.refusal or answer.count in self._limits
            if not any(each.count or each.refusal for each in answers):
                return [], False
            if in_doubt and key is TIME and not (answer.query.seconds or left_out):
                self._timed += [answer] * (not self._matches_empty(TIME, answer.query))
            return answers, not (left_out and in_doubt)
        return [], False

    def _divides(self, key: RangeKey, answer: _Answer) -> bool:
        """A study with an empty value matches every range (PS3.4 C.2.2.1.2), and may fill each."""
        if key in self._useless:
            return False
        trial = self._trial(key, answer.query)
        if trial.seen[key] - {None, key.unlikely}:
            self._useless.add(key)
        # The key itself is refused if it is refused for a day that has no studies too.
        if trial.refusal and self._trial(key, _EMPTY_DAY).refusal:
            self._useless.add(key)
        filled = trial.refusal or 0 < answer.count <= trial.count
        return not (filled or key in self._useless)

    def _trial(self, key: RangeKey, around: Query) -> _Answer:
        query = key.narrowed(around if key is TIME else Query(), (key.unlikely,) * 2)
        if query not in self._trials:
            self._trials[query] = self._ask(query)
        return self._trials[query]

    def _matches_empty(self, key: RangeKey, around: Query) -> bool:
        trial = self._trial(key, around)
        return trial.seen[key] == {None} and not self._is_suspect(trial)

    def _last_resort(self, answer: _Answer) -> None:
        """These find more, but no set of patterns covers every patient's ID."""
        query, before, objects = answer.query, self._studies, 0
        certain = bool(answer.refusal) or answer.count in self._limits
        step = _SMALL_LIMITS if self._source.cuts_silently else _LARGE_LIMITS
        day = query.days[0] if query.days and query.days[0] == query.days[1] else None
        with suppress(RefusedError, UnsupportedError):
            # Another limit may hold for instances, and their number can be checked.
            for study in self._source.study_of_each_object(query):
                objects += 1
                if study:
                    self._add(Found(study), listed=False)
        if not (certain or self._studies > before) and answer.count < objects == answer.objects:
            return
        when = f"of {day}" if day else "that it has"
        doubt = f"the server may have given only some of the studies {when}"
        try:
            divided = self._by_patient(answer)
        except _TooManyQueriesError:
            self._doubt(doubt)
            raise
        if certain or self._studies > before or (_is_near(answer.count, step) and not divided):
            self._doubt(doubt)

    def _by_patient(self, whole: _Answer) -> bool:
        """Whether it falls into parts that are all shorter."""
        trial = self._ask(replace(whole.query, patient="NO-SUCH-ID"))
        if trial.refusal or 0 < whole.count <= trial.count:
            return False
        waiting, divided = deque([whole]), True
        while waiting:
            query = waiting.popleft().query
            patterns = (replace(query, patient=query.patient + each) for each in _ID_CHARACTERS)
            parts: dict[object, _Answer] = {}
            for part in map(self._ask, patterns):
                # A server that ignores letter case gives each answer twice.
                name = part.mark or (part.refusal and part.query.patient.upper())
                parts[name] = parts.get(name, part)
            divided &= any(each.count for each in parts.values())
            waiting += (e for e in parts.values() if e.refusal or 0 < whole.count <= e.count)
        return divided

    def _ask(self, query: Query) -> _Answer:
        if self.queries >= min(_QUERIES + _QUERIES_A_STUDY * self._studies, self._last_query):
            raise _TooManyQueriesError
        before = self._studies
        answer = self._source.retry(lambda: self._read(query))
        answer.new, self._longest = self._studies - before, max(self._longest, answer.count)
        return answer

    def _read(self, query: Query) -> _Answer:
        self.queries += 1
        answer = _Answer(query)
        try:
            for found in self._source.find(query):
                answer.count += 1
                answer.mark ^= hash(found.uid)
                answer.objects += found.count or 0
                for key, values in answer.seen.items():
                    values.add(key.value_of(found))
                self._add(found)
        except RefusedError as error:
            if error.passing:
                raise
            answer.refusal = error
        return answer

    def _add(self, study: Found, *, listed: bool = True) -> None:
        """A study that was not `listed` is known only by its UID."""
        if not study.uid:
            self._doubt("the server listed a study without its UID", fix="check the server")
            return
        if self._db.execute("SELECT 1 FROM found WHERE uid = ?", [study.uid]).fetchone():
            # Twice in one answer, it is filed under two patients, and so needs a closer look.
            for change in (
                "count = NULL, stamp = NULL WHERE answer = ? AND uid = ?",
                "answer = ? WHERE uid = ?",
            ) * listed:
                self._db.execute(f"UPDATE found SET {change}", [self.queries, study.uid])
            return
        if not listed:
            with suppress(RefusedError):
                study = self._source.look(study.uid) or study
        day, names = study.day and study.day.toordinal(), "\\".join(study.modalities or ())
        taken = self._selection.takes(study)
        row = (study.uid, day, study.count, names, study.stamp, study.steady, taken, self.queries)
        self._db.execute("INSERT INTO found VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
        self._studies += 1

    def _doubt(self, why: str, fix: str = _FIX) -> None:
        if (doubt := f"{why}; {fix}") not in self.doubts:
            self.doubts.append(doubt)


def _is_near(count: int, step: int) -> bool:
    return count >= step and count % step <= 1
