"""What commands print. Results go to standard output; progress and messages to standard error."""

import io
import json
import logging
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, TypeVar

from daic.runtime.wording import printable

T = TypeVar("T")


def prepare() -> None:
    # pydicom's warnings quote the values that they are about, and those may name a patient.
    warnings.filterwarnings("ignore", module="pydicom")
    logging.getLogger("pydicom").disabled = True
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def say(message: str = "") -> None:
    print(printable(message), file=sys.stderr)


def show(text: str = "") -> None:
    print(printable(text))


def show_json(record: Any) -> None:
    print(json.dumps(record, allow_nan=False), flush=True)


def table(rows: Sequence[Sequence[object]], align: str, file: IO[str] | None = None) -> None:
    """`align` has `<` or `>` for each column, and its last stands for the rest. Nothing is cut."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = align.ljust(len(widths), align[-1])
    for row in cells:
        padded = (f"{cell:{side}{n}}" for cell, side, n in zip(row, sides, widths, strict=False))
        print(f"  {'  '.join(padded)}".rstrip(), file=file)


def progress(items: Iterable[T], total: int | None, label: str) -> Iterator[T]:
    """Draws a bar while the items are used up, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield from items
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True, soft_wrap=True)
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        yield from bar.track(items, total, description=label)
