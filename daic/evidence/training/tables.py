"""Reads tables as spreadsheets save them, and writes tables that they open safely."""

import csv
import io
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from daic.errors import ModelError
from daic.runtime.settings import read_text

Cells = list[str]
#: A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class Line:
    """One row of a table, by column name."""

    path: Path
    number: int
    cells: dict[str, str]

    def text(self, column: str) -> str:
        return self.cells.get(column, "")

    def required(self, column: str) -> str:
        if not self.text(column):
            raise self.fault(f"the {column} cell is empty; fill it in or delete the row")
        return self.text(column)

    def value(self, column: str) -> float | None:
        if not (text := self.text(column)):
            return None
        try:
            value = float(text.replace(",", ".").replace("−", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.fault(f"{column} must be a number, not '{text:.40}'")
        return value

    def fault(self, message: str) -> ModelError:
        return ModelError(f"{self.path}, row {self.number}: {message}")


def column_name(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text.lower()).strip("_")


def read_table(path: Path, required: Sequence[str]) -> list[Line]:
    """The rows under the first one that names the required columns."""
    closest: set[str] = set()
    for grid in _readings(path):
        for index, cells in enumerate(grid):
            names = [column_name(cell) for cell in cells]
            found = set(names) & set(required)
            if len(found) == len(required):
                return list(_lines(path, names, grid[index + 1 :], index + 2))
            closest = max(closest, found, key=len)
    missing = ", ".join(name for name in required if name not in closest)
    raise ModelError(f"{path} has no column called {missing}; it needs {', '.join(required)}")


def format_table(rows: Iterable[Sequence[object]]) -> bytes:
    """CSV, with the byte-order mark that tells a spreadsheet it is UTF-8."""
    text = io.StringIO()
    csv.writer(text).writerows(
        [
            f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA) else cell
            for cell in row
        ]
        for row in rows
    )
    return text.getvalue().encode("utf-8-sig")


def _lines(path: Path, names: Cells, body: list[Cells], first: int) -> Iterator[Line]:
    for name in filter(None, names):
        if names.count(name) > 1:
            raise ModelError(f"{path} has two columns called {name}; rename or delete one")
    for number, raw in enumerate(body, first):
        cells = [_plain(cell) for cell in raw]
        if not any(cells) or [column_name(cell) for cell in cells] == names:
            continue
        line = Line(path, number, dict(zip(names, cells, strict=False)))
        if any(cells[len(names) :]):
            raise line.fault("it has more cells than the header; quote any cell that holds a comma")
        yield line


def _plain(cell: str) -> str:
    text = cell.strip(" \t\n\xa0\ufeff\u200b\x1a")
    return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA) else text


def _readings(path: Path) -> Iterator[list[Cells]]:
    """Each sheet of a workbook, or the text split at each likely delimiter."""
    if zipfile.is_zipfile(path) or path.suffix.lower() in (".xls", ".ods"):
        yield from _sheets(path)
        return
    text = read_text(path, ModelError, fallback="cp1252")
    for delimiter in ",;\t|":
        try:
            yield list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ModelError(f"{path} is not a table ({error}); save it as CSV or .xlsx") from None


def _sheets(path: Path) -> list[list[Cells]]:
    import openpyxl

    try:
        with path.open("rb") as file:
            return [
                [["" if cell is None else str(cell) for cell in row] for row in sheet.values]
                for sheet in openpyxl.load_workbook(file, data_only=True).worksheets
            ]
    except (OSError, KeyError, ValueError, SyntaxError, zipfile.BadZipFile):
        raise ModelError(f"cannot read {path} as a workbook; save it as .xlsx or CSV") from None
