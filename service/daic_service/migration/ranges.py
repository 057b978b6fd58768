"""The two keys by whose ranges a query can be divided: Study Date, and then Study Time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise

from daic_service.migration.selection import EARLIEST, LATEST
from daic_service.pacs.query import Found, Query

Span = tuple[int, int]


@dataclass(frozen=True)
class RangeKey:
    """Its values are whole numbers here: days, or seconds."""

    value_of: Callable[[Found], int | None]
    span_of: Callable[[Query], Span | None]
    narrowed: Callable[[Query, Span], Query]
    whole: Span
    #: Hardly any study has this value.
    unlikely: int

    def parts(self, query: Query, seen: Iterable[int]) -> list[Query]:
        """They cover the query. It is cut among the values that were seen, or else in half."""
        first, last = self.span_of(query) or self.whole
        inside = sorted({each for each in seen if first <= each <= last})
        if len(inside) == 1:
            cuts = [inside[0], inside[0] + 1]
        else:
            cuts = [inside[len(inside) // 2] if inside else (first + last + 1) // 2]
        spans = [(a, b - 1) for a, b in pairwise([first, *cuts, last + 1]) if a < b]
        return [self.narrowed(query, each) for each in spans] if first < last else []


DATE = RangeKey(
    lambda study: study.day.toordinal() if study.day else None,
    lambda query: query.days and (query.days[0].toordinal(), query.days[1].toordinal()),
    lambda query, span: replace(query, days=(date.fromordinal(span[0]), date.fromordinal(span[1]))),
    (EARLIEST.toordinal(), LATEST.toordinal()),
    EARLIEST.toordinal() + 1,
)
TIME = RangeKey(
    lambda study: study.second,
    lambda query: query.seconds,
    lambda query, span: replace(query, seconds=span),
    (0, 86399),
    3 * 3600 + 47 * 60 + 13,
)
