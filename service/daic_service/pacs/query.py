"""A search for studies, and what it finds."""

import re
from dataclasses import dataclass, field
from datetime import date

from daic_service.net.errors import RefusedError


class CutShortError(RefusedError):
    """The server has said that there are more matches than it gave."""

    def __init__(
        self, message: str = "the server gives only some matches; raise its limit"
    ) -> None:
        super().__init__(message)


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
    #: Its time of day.
    second: int | None = None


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
        """Wild card and range matching, as in PS3.4 C.2.2.2.4 and C.2.2.2.5."""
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


def day_of(text: object) -> date | None:
    try:
        return date.fromisoformat(str(text).strip().replace(".", ""))
    except ValueError:
        return None


def second_of(text: str) -> int | None:
    found = re.match(r"([01][0-9]|2[0-3]):?([0-5][0-9])?:?([0-5][0-9])?", text.strip())
    return found and int(found[1]) * 3600 + int(found[2] or 0) * 60 + int(found[3] or 0)
