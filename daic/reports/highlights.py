"""What a report keeps of a run. It does not grow with the number of files, only of series."""

from bisect import insort
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from daic.batch.run import Entry
from daic.batch.summary import Total

CLOSEST, MOST_ROWS = 4, 200


@dataclass
class Series(Total):
    folder: str = ""
    actions: Counter[str] = field(default_factory=Counter)


class Highlights:
    def __init__(self) -> None:
        self.series: dict[str, Series] = defaultdict(Series)
        self.attention: list[Entry] = []
        #: The lossy results with the least margin.
        self.closest: list[Entry] = []

    def add(self, entry: Entry) -> None:
        decision = entry.decision
        if decision.needs_attention and len(self.attention) < MOST_ROWS:
            self.attention.append(entry)
        if decision.action in ("skipped", "failed"):
            return
        series = self.series[decision.series_uid or ""]
        series.add(decision)
        series.folder = series.folder or str(entry.source.parent)
        series.actions[decision.action] += 1
        if decision.action == "lossy" and decision.margin is not None:
            insort(self.closest, entry, key=lambda each: (each.decision.margin, each.source))
            del self.closest[CLOSEST:]
