"""Which file goes where. It is kept in SQLite, so memory does not grow with the archive."""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

from daic.batch.walking import STATE, walk
from daic.errors import UsageError
from daic.runtime.files import real


class Plan:
    """Raises UsageError if the run could change an input, or write two files to one place."""

    def __init__(self, inputs: Sequence[Path], output: Path | None) -> None:
        self._output = output
        self._db = sqlite3.connect("")
        self._db.execute("CREATE TABLE plan (target BLOB PRIMARY KEY, source BLOB) WITHOUT ROWID")
        self._count = 0
        self._real_folder = lru_cache(64)(real)
        self._real_inputs = [real(top) for top in inputs if top.is_dir()]
        if output is not None:
            self._check_apart(inputs, output)
        for source, target in walk(inputs):
            if output is None:
                target = Path(os.path.abspath(source))  # noqa: PTH100 - links stay as they are
            else:
                self._check_file(source, target, output)
            self._add(source, target)
        self._check_no_file_is_a_folder()

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[tuple[Path, Path]]:
        """Each source, and its path below the output."""
        for source, target in self._db.execute("SELECT source, target FROM plan ORDER BY target"):
            yield _path(source), _path(target)

    def close(self) -> None:
        self._db.close()

    def _add(self, source: Path, target: Path) -> None:
        try:
            self._db.execute("INSERT INTO plan VALUES (?, ?)", (bytes(target), bytes(source)))
            self._count += 1
        except sqlite3.IntegrityError:
            query = "SELECT source FROM plan WHERE target = ?"
            earlier = _path(self._db.execute(query, (bytes(target),)).fetchone()[0])
            if real(earlier) != real(source):
                raise self._clash(earlier, source, target) from None

    def _check_no_file_is_a_folder(self) -> None:
        # '0' is the character after '/'.
        query = """SELECT a.source, b.source, a.target FROM plan a JOIN plan b
            ON b.target > CAST(a.target || '/' AS BLOB)
            AND b.target < CAST(a.target || '0' AS BLOB)"""
        if found := self._db.execute(query).fetchone():
            raise self._clash(*map(_path, found))

    def _clash(self, first: Path, second: Path, target: Path) -> UsageError:
        return UsageError(
            f"{first} and {second} would both be written to {(self._output or Path()) / target}; "
            "give the folder that holds both, or compress them to separate outputs"
        )

    def _check_apart(self, inputs: Sequence[Path], output: Path) -> None:
        if output.exists() and not output.is_dir():
            raise UsageError(f"the output {output} is a file; give a folder")
        for top in inputs:
            if real(output).is_relative_to(real(top)):
                raise UsageError(
                    f"the output {output} is inside the input {top}; choose a folder outside it"
                )

    def _check_file(self, source: Path, target: Path, output: Path) -> None:
        """Links can join an input and an output whose own paths are apart."""
        place = real(source) if source.is_symlink() else self._real_folder(source.parent)
        if place.is_relative_to(self._real_folder(output)):
            raise UsageError(
                f"the input {source} is inside the output {output}; choose another output folder"
            )
        folder = self._real_folder((output / target).parent)
        if folder == self._real_folder(source.parent) or any(
            map(folder.is_relative_to, self._real_inputs)
        ):
            raise UsageError(f"{output / target} leads into the input; remove the link")
        if target.parts[:1] == (STATE,):
            raise UsageError(f"{source} has the name of daic's journal folder; rename it")


def _path(raw: bytes) -> Path:
    return Path(os.fsdecode(raw))
