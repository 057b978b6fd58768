"""The log. It tells a study's story in a few lines, however many objects the study has."""

import json
import logging
import threading
import time
from datetime import UTC, datetime

from daic.runtime.wording import counted, printable

log = logging.getLogger("daic.node")

_QUIET_SECONDS, _LONGEST_SECONDS = 2, 60
_SENTENCES = {
    "received": "received {objects} from {sender}",
    "repeated": "received {objects} again from {sender}",
    "looping": "{objects} came back too often, and will not go to {destination} again just now",
    "not returned": "{objects} came from the AE title of {destination}, and will not go back there",
    "decided": "{objects} {action}: {reason}",
    "reviewed": "{objects} came of age, now {action}: {reason}",
    "delivered": "delivered {objects} to {destination} ({kind})",
    "committed": "{destination} has committed to {objects}",
    "withdrawn": "withdrew {objects} from {destination}",
    "pruned": "pruned {objects}",
}
_Key = tuple[str, str, tuple[tuple[str, str], ...]]


class Story:
    """Counts like events, and writes one line for them once they stop."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        #: How many, and the times of the first and the last.
        self._open: dict[_Key, tuple[int, float, float]] = {}

    def add(self, study: str, event: str, **facts: str) -> None:
        key, now = (study, event, tuple(facts.items())), time.monotonic()
        with self._lock:
            count, first, _ = self._open.get(key, (0, now, now))
            self._open[key] = count + 1, first, now

    def flush(self, *, everything: bool = False) -> bool:
        now = time.monotonic()
        with self._lock:
            for key, (count, first, last) in list(self._open.items()):
                if everything or now - last > _QUIET_SECONDS or now - first > _LONGEST_SECONDS:
                    del self._open[key]
                    _write(key[0], key[1], count, dict(key[2]))
        return False


def _write(study: str, event: str, count: int, facts: dict[str, str]) -> None:
    sentence = _SENTENCES[event].format(objects=counted(count, "object"), **facts)
    level = logging.WARNING if event == "looping" else logging.INFO
    fields = {"study": study, "event": event, "objects": count, **facts}
    log.log(level, "Study %s: %s", study or "with no UID", sentence, extra={"fields": fields})


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": moment, "level": record.levelname.lower(), "message": record.getMessage()}
        return json.dumps(line | getattr(record, "fields", {}))


def start_logging(*, as_json: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if as_json else _Text("%(asctime)s %(levelname)s %(message)s"))
    logging.getLogger("daic").addHandler(handler)
    logging.getLogger("daic").setLevel(logging.INFO)
