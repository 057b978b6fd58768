"""A daily span of local time in which heavy work may be done."""

import re
from datetime import datetime
from typing import NamedTuple

_SPAN = re.compile(r"(\d\d?)(?::([0-5]\d))? *[-–] *(\d\d?)(?::([0-5]\d))?")
_DAY = 24 * 60


class Hours(NamedTuple):
    """In minutes since midnight. The span may cross midnight."""

    start: int
    end: int

    @classmethod
    def parse(cls, text: object) -> "Hours":
        words = str(text).strip().lower()
        if match := _SPAN.fullmatch("0-24" if words == "always" else words):
            start, end = (60 * int(match[n]) + int(match[n + 1] or 0) for n in (1, 3))
            if start != end and max(start, end) <= _DAY:
                return cls(start, end)
        raise ValueError('write the hours as "22:00-06:00", or "always"')

    def include(self, moment: datetime) -> bool:
        minute = 60 * moment.hour + moment.minute
        if self.start < self.end:
            return self.start <= minute < self.end
        return minute >= self.start or minute < self.end
