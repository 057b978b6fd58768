"""Puts a series into a user's folder: all of it, or none."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from daic.errors import UsageError
from daic.runtime.files import make_folder, publish_all
from daic_service.files.tree import name_of, series_folder


def write_series(
    root: Path,
    study: str,
    series: str,
    copies: Iterable[tuple[str, Path]],
    other_names: Iterable[str] = (),
) -> None:
    """`copies` gives each UID with a new file in `root`. `other_names` are Series UIDs that its
    other form has. An earlier export of the other form is refused, since both would be shown."""
    make_folder(root)
    folder = root / series_folder(study, series)
    with ExitStack() as drafts:
        moves = []
        for uid, file in copies:
            drafts.callback(file.unlink, missing_ok=True)
            moves.append((file, folder / name_of(uid)))
        folders = {folder, *(root / series_folder(study, each) for each in other_names)}
        there = {file for each in folders for file in each.glob("*.dcm")}
        if there - {target for _, target in moves}:
            raise UsageError(f"{folder} has other images of that series; export to a new folder")
        publish_all(moves)
