"""A search for studies, and what it finds."""

import string
from dataclasses import dataclass, field, replace
from datetime import date

from daic.errors import DaicError

_SECONDS_A_DAY = 86400
_ID_CHARACTERS, _LONGEST_ID = string.digits + string.ascii_letters + "-_.", 24


class CutShortError(DaicError):
    """The server has said that there are more matches than it gave."""


@dataclass(frozen=True)
class Found:
    """A study. Whatever the server did not say is None."""

    uid: str
    day: date | None = None
    count: int | None = None
    modalities: tuple[str, ...] | None = None
    #: It changes whenever the study does.
    stamp: str | None = None
    #: The server's own word that nothing is arriving for it.
    steady: bool | None = None
    #: In bytes. It tells two states of a study apart where `stamp` is too coarse.
    size: int | None = None


@dataclass(frozen=True)
class Query:
    days: tuple[date, date] | None = None
    #: The first and the last second of the day.
    seconds: tuple[int, int] | None = None
    uid: str = ""
    #: How the patient's ID starts.
    patient: str = field(default="", repr=False)

    @property
    def keys(self) -> dict[str, str]:
        """Range matching, as in PS3.4 C.2.2.2.5."""
        keys = {"StudyInstanceUID": self.uid} if self.uid else {}
        if self.patient:
            keys["PatientID"] = f"{self.patient}*"
        if self.days:
            keys["StudyDate"] = "-".join(each.isoformat().replace("-", "") for each in self.days)
        if self.seconds:
            first, last = (f"{s // 3600:02}{s // 60 % 60:02}{s % 60:02}" for s in self.seconds)
            # A time may lack its seconds or have a fraction, and some servers compare text.
            first = first.removesuffix("00").removesuffix("00")
            keys["StudyTime"] = f"{first}-{last}.999999"
        return keys

    def halves(self) -> list["Query"]:
        """By date, and within one day by time. Empty if it cannot be divided."""
        first, last = self.days or (date(1800, 1, 1), date(2200, 1, 1))
        if first < last:
            middle = (first.toordinal() + last.toordinal()) // 2
            ends = (first, date.fromordinal(middle)), (date.fromordinal(middle + 1), last)
            return [Query(each) for each in ends]
        start, end = self.seconds or (0, _SECONDS_A_DAY - 1)
        half = (start + end) // 2
        spans = [(start, half), (half + 1, end)] if start < end else []
        return [Query(self.days, each) for each in spans]

    def by_patient(self) -> list["Query"]:
        """Wild card matching, as in PS3.4 C.2.2.2.4."""
        characters = _ID_CHARACTERS if len(self.patient) < _LONGEST_ID else ""
        return [replace(self, patient=self.patient + each) for each in characters]


def day_of(text: object) -> date | None:
    try:
        return date.fromisoformat(str(text).strip().replace(".", ""))
    except ValueError:
        return None
