"""Finds every study that was chosen, though the server may cut its answers short."""

import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

from daic_service.net.errors import RefusedError
from daic_service.pacs.dicomweb import PAGE
from daic_service.pacs.interface import Pacs
from daic_service.pacs.query import CutShortError, Found, Query

#: No server's limit is under the first. Most are a multiple of the others, give or take one.
_LEAST_LIMIT, _SMALL_LIMITS, _LARGE_LIMITS = 3, 5, 50


@dataclass(frozen=True)
class Selection:
    first: date | None = None
    last: date | None = None
    modalities: tuple[str, ...] = ()
    uids: frozenset[str] = frozenset()

    def takes(self, study: Found) -> bool:
        """A study with no date is in no range. Modalities that are unknown may yet match."""
        dated = not (self.first or self.last) or (
            study.day is not None
            and (self.first or date.min) <= study.day <= (self.last or date.max)
        )
        shown = {each.upper() for each in study.modalities or self.modalities}
        named = not self.uids or study.uid in self.uids
        return dated and named and (not self.modalities or not shown.isdisjoint(self.modalities))

    @property
    def query(self) -> Query:
        span = self.first or date(1800, 1, 1), self.last or date(2200, 1, 1)
        return Query(span if self.first or self.last else None)


class Listing:
    """The studies wait in SQLite, so memory does not grow with the archive."""

    def __init__(self, source: Pacs, selection: Selection) -> None:
        self._source, self._selection = source, selection
        self._db = sqlite3.connect("")
        self._db.execute(
            "CREATE TABLE found (uid PRIMARY KEY, day, count, modalities, stamp, steady, taken)"
        )
        #: Why some studies may have been missed.
        self.doubts: list[str] = []
        self._longest = 0
        #: The lengths of the answers that have turned out to be cut short.
        self._limits: set[int] = set()
        for uid in sorted(selection.uids):
            if found := source.look(uid):
                self._add(found)
            else:
                self.doubts.append(f"the server has no study {uid}")
        if not selection.uids:
            self._walk(selection.query)

    def __len__(self) -> int:
        return int(self._db.execute("SELECT total(taken) FROM found").fetchone()[0])

    def __iter__(self) -> Iterator[Found]:
        """Oldest first."""
        for uid, day, count, names, stamp, steady, _ in self._db.execute(
            "SELECT * FROM found WHERE taken ORDER BY day, uid"
        ):
            modalities = tuple(names.split("\\")) if names else None
            yield Found(uid, day and date.fromordinal(day), count, modalities, stamp, steady)

    def close(self) -> None:
        self._db.close()

    def _walk(self, query: Query) -> "_Answer":
        answer = self._ask(query)
        if self._source.lists_all:
            self.doubts += [
                "studies were deleted while they were being listed; run again"
            ] * answer.cut
        elif answer.cut or self._may_be_cut(answer.count):
            self._divide(query, answer)
        return answer

    def _ask(self, query: Query) -> "_Answer":
        answer = _Answer()
        try:
            for found in self._source.find(query):
                answer.count += 1
                answer.mark ^= hash(found.uid)
                answer.objects += found.count or 0
                answer.new += self._add(found)
        except CutShortError:
            answer.cut = True
        self._longest = max(self._longest, answer.count)
        return answer

    def _may_be_cut(self, count: int) -> bool:
        """An answer that is shorter than some other is whole."""
        unexplained = self._source.cuts_silently and count <= PAGE + 1
        likely = unexplained or count in self._limits or _is_near(count, _LARGE_LIMITS)
        return count >= max(self._longest, _LEAST_LIMIT) and likely

    def _divide(self, query: Query, answer: "_Answer") -> None:
        parts = [self._walk(each) for each in query.halves()]
        if more := sum(each.new for each in parts):
            self._limits.add(answer.count)
        answer.new += more
        if (answer.cut or more) and not query.days:
            self.doubts.append(
                "the server limits its answers, so studies with no date may be missed; "
                "--since leaves them out"
            )
        elif not any(each.count for each in parts):
            self._last_resort(query, answer)

    def _last_resort(self, query: Query, answer: "_Answer") -> None:
        """These find more, but no set of patterns covers every patient's ID."""
        certain = answer.cut or answer.count in self._limits
        step = _SMALL_LIMITS if self._source.cuts_silently else _LARGE_LIMITS
        if not (certain or _is_near(answer.count, step)):
            return
        objects = more = 0
        with suppress(CutShortError, RefusedError):
            for study in self._source.study_of_each_object(query):
                objects += 1
                more += self._add(Found(study, query.days[0] if query.days else None))
        if not (certain or more) and answer.count < objects == answer.objects:
            return
        divided, by_patient = self._by_patient(query, answer.count)
        answer.new += more + by_patient
        if certain or more or by_patient or not divided:
            when = f"one moment of {query.days[0]}" if query.days else "no date"
            self.doubts.append(
                f"the server gave {answer.count} studies of {when}, which may be its limit; "
                "raise that, or list them with --studies"
            )

    def _by_patient(self, query: Query, count: int) -> tuple[bool, int]:
        """Whether every answer came out shorter than `count`, and how many studies are new."""
        parts = {each: self._ask(each) for each in query.by_patient()}
        divided, new = any(e.count for e in parts.values()), sum(e.new for e in parts.values())
        # A server that ignores letter case gives each answer twice.
        for part, answer in {each.mark: (part, each) for part, each in parts.items()}.values():
            if answer.cut or answer.count >= count:
                further, more = self._by_patient(part, count)
                divided, new = divided and further, new + more
        return divided, new

    def _add(self, study: Found) -> int:
        day, names = study.day and study.day.toordinal(), "\\".join(study.modalities or ())
        taken = bool(study.uid) and self._selection.takes(study)
        row = (study.uid, day, study.count, names, study.stamp, study.steady, taken)
        added = self._db.execute(
            "INSERT OR IGNORE INTO found VALUES (?, ?, ?, ?, ?, ?, ?)", row
        ).rowcount
        if not added:  # Perhaps one study filed under two patients, so it needs a closer look.
            self._db.execute(
                "UPDATE found SET count = NULL, stamp = NULL WHERE uid = ?", [study.uid]
            )
        return added


@dataclass
class _Answer:
    count: int = 0
    objects: int = 0
    #: The same for two answers with the same studies.
    mark: int = 0
    #: How many of its studies no earlier answer had.
    new: int = 0
    cut: bool = False


def _is_near(count: int, step: int) -> bool:
    return count >= step and count % step <= 1
