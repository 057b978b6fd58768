"""The studies that a migration's flags choose."""

from dataclasses import dataclass
from datetime import date

from daic.runtime.wording import counted
from daic_service.pacs.query import Found, Query

EARLIEST, LATEST = date(1800, 1, 1), date(2200, 1, 1)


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
        span = self.first or EARLIEST, self.last or LATEST
        return Query(span if self.first or self.last else None)

    def __str__(self) -> str:
        limits = (
            self.uids and f"from a list of {counted(len(self.uids), 'UID')}",
            self.first and f"dated {self.first} or later",
            self.last and f"dated {self.last} or earlier",
            self.modalities and f"with {' or '.join(self.modalities)}",
        )
        stated = ", ".join(str(each) for each in limits if each)
        return f"studies {stated}" if stated else "all studies"
