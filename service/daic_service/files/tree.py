"""Names the files of a study/series/instance tree, whatever a sender put in its UIDs."""

import hashlib
import re
from collections.abc import Container, Iterator
from itertools import count
from pathlib import Path

from daic.runtime.files import checksum

_UID = re.compile(r"(?=.{1,64}\Z)[0-9]+(\.[0-9]+)*")


#: The folder for an object that would double a slice of a lossy series.
ASIDE = Path("conflicts")


def series_folder(study: str | None, series: str | None) -> Path:
    return Path(_safe(study), _safe(series))


def name_of(uid: str) -> str:
    return f"{_safe(uid)}.dcm"


def place(
    root: Path,
    study: str | None,
    series: str | None,
    uid: str | None,
    sha256: str,
    taken: Container[Path] = (),
) -> Path:
    """Relative to `root`: a name that is free, or that holds these very bytes already."""
    return next(
        path
        for path in _names(series_folder(study, series), _safe(uid))
        if path not in taken and (not (root / path).exists() or is_intact(root / path, sha256))
    )


def is_intact(path: Path, sha256: str | None) -> bool:
    return path.is_file() and checksum(path) == sha256


def _names(folder: Path, stem: str) -> Iterator[Path]:
    yield folder / f"{stem}.dcm"
    yield from (folder / f"{stem}-{number}.dcm" for number in count(2))


def _safe(uid: str | None) -> str:
    if not uid:
        return "no-uid"
    if _UID.fullmatch(uid):
        return uid
    return f"bad-uid-{hashlib.sha256(uid.encode(errors='replace')).hexdigest()[:16]}"
