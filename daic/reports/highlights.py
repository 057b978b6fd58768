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
        #: The lossy results with the least margin: the models', and the noise judge's.
        self._closest: dict[bool, list[Entry]] = {False: [], True: []}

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
            closest = self._closest[decision.judge == "noise"]
            insort(closest, entry, key=lambda each: (each.decision.margin, each.source))
            del closest[CLOSEST:]

    @property
    def closest(self) -> list[Entry]:
        """The two judges' margins do not compare, so each gets its share."""
        share = CLOSEST // max(sum(map(bool, self._closest.values())), 1)
        return [entry for each in self._closest.values() for entry in each[:share]]
