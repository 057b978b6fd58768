"""Whether a PACS still holds an instance: present, absent or unknown."""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from daic_service.files.findings import Fault, Finding
from daic_service.net.errors import RefusedError, UnreachableError, UnsupportedError
from daic_service.pacs.interface import Instance, Pacs

_NOT_SENT = "daic does not send it again by itself, since someone may have deleted it on purpose"


class Holdings:
    def __init__(self, name: str, pacs: Pacs) -> None:
        self.name, self._pacs = name, pacs
        self._list = lru_cache(64)(self._ask)
        #: Why no study can be asked for.
        self._silent: Finding | None = None

    def close(self) -> None:
        self._pacs.close()

    def fault(self, study: str, uid: str, source_uid: str) -> Finding | None:
        """None if it is present. All that is unknown for one cause gives one and the same."""
        held = self._list(study)
        if isinstance(held, Finding):
            return held
        if uid in held:
            return None
        return Finding(Fault.REMOTE_ABSENT, self.name, study, source_uid, outcome=_NOT_SENT)

    def forget(self) -> None:
        """The next answers come from the PACS again."""
        self._list.cache_clear()

    def copies(self, study: str, uid: str, folder: Path) -> Iterator[Path]:
        """Its file, if that can be had. It lasts until the next is asked for."""
        held, file = self._list(study), None
        if not isinstance(held, Finding) and uid in held:
            with suppress(UnreachableError, RefusedError, UnsupportedError):
                file = self._pacs.download(held[uid], folder)
        if file:
            try:
                yield file
            finally:
                file.unlink(missing_ok=True)

    def _ask(self, study: str) -> dict[str, Instance] | Finding:
        if self._silent:
            return self._silent
        if not study:  # An empty key would match every study.
            return Finding(Fault.REMOTE_UNKNOWN, self.name, outcome="an instance has no study UID")
        try:
            return {each.uid: each for each in self._pacs.instances(study)}
        except (UnreachableError, UnsupportedError) as error:
            self._silent = Finding(Fault.REMOTE_UNKNOWN, self.name, outcome=str(error))
            return self._silent
        except RefusedError as error:
            return Finding(Fault.REMOTE_UNKNOWN, self.name, study, outcome=str(error))
