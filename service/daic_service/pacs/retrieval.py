"""Retrieves a study whole, or else by series, or else by instance."""

import tempfile
from collections.abc import Callable
from pathlib import Path

from daic_service.net.errors import RequestError

#: The UID of a study, then of a series, then of an instance.
Uids = tuple[str, ...]
#: Retrieves into an empty folder, in this many attempts. False if some of it did not come.
Get = Callable[[Uids, Path, int | None], bool]

_INSTANCE = 3
#: A large answer that keeps breaking off is better asked for in parts than ten times over.
_ATTEMPTS_AT_A_WHOLE = 2


def retrieve_in_parts(
    uids: Uids, folder: Path, get: Get, parts_of: Callable[[Uids], list[str]]
) -> None:
    """An instance that has been deleted meanwhile is left out. The caller counts what came."""
    is_last = len(uids) == _INSTANCE
    with tempfile.TemporaryDirectory(dir=folder) as name:
        try:
            if get(uids, Path(name), None if is_last else _ATTEMPTS_AT_A_WHOLE):
                for file in list(Path(name).iterdir()):
                    file.replace(folder / file.name)
                return
        except RequestError:
            if is_last:
                raise
    for part in () if is_last else dict.fromkeys(parts_of(uids)):
        retrieve_in_parts((*uids, part), folder, get, parts_of)
