"""Text from the code, made fit for Markdown."""

import inspect
import re
from collections.abc import Iterable, Iterator, Sequence

_CODE = re.compile(r"(`[^`]*`)")


def prose(text: str | None) -> str:
    """Options become code, and characters that Markdown would act on are escaped."""

    def plain(part: str) -> str:
        part = re.sub(r"([*<\[])", r"\\\1", part)
        return re.sub(r"(?<![\w-])(--[a-z][a-z-]*[a-z])", r"`\1`", part)

    parts = _CODE.split(inspect.cleandoc(text or ""))
    return "".join(each if each.startswith("`") else plain(each) for each in parts)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Iterator[str]:
    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(" ".join(each.split()).replace("|", "/") for each in cells) + " |"

    if body := list(map(line, rows)):
        yield from (line(headings), "|" + "---|" * len(headings), *body, "")
