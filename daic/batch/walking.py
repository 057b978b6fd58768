"""Lists the files under the inputs."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from daic.errors import UsageError

#: The folder in an output that holds its journal. It is never an input.
STATE = ".daic"


def walk(inputs: Iterable[Path]) -> Iterator[tuple[Path, Path]]:
    """Each file, and its path below its input. A folder that cannot be listed comes as a file."""
    for top in inputs:
        if top.is_symlink() and not top.exists():
            raise UsageError(f"{top} is a broken link to {top.readlink()}; mend or remove it")
        if not top.exists():
            raise UsageError(f"there is no file or folder {top}; check the path")
        if top.is_dir():
            yield from ((path, path.relative_to(top)) for path in _below(top))
        else:
            yield top, Path(top.name)


def files(inputs: Iterable[Path]) -> list[Path]:
    """The ordinary files, sorted."""
    return sorted({path for path, _ in walk(inputs) if path.is_file()})


def _below(top: Path) -> Iterator[Path]:
    """Links to folders are followed, unless they lead back up."""
    waiting: list[tuple[Path, frozenset[tuple[int, int]]]] = [(top, frozenset())]
    while waiting:
        folder, above = waiting.pop()
        try:
            status = folder.stat()
            if (identity := (status.st_dev, status.st_ino)) in above:
                continue
            with os.scandir(folder) as entries:
                for entry in entries:
                    if not os.path.isdir(entry):  # noqa: PTH112 - never raises
                        yield folder / entry.name
                    elif entry.name != STATE:
                        waiting.append((folder / entry.name, above | {identity}))
        except OSError:
            yield folder
