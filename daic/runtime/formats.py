"""The versions of what users store, and the steps that lead from each to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from daic.errors import DaicError

Step = TypeVar("Step")
Document = dict[str, Any]


@dataclass(frozen=True)
class Format(Generic[Step]):
    """A released step never changes: a change to a format is one more step."""

    kind: str
    #: The first leads from version 1 to version 2.
    steps: tuple[Step, ...] = ()

    @property
    def version(self) -> int:
        return 1 + len(self.steps)

    def steps_from(self, found: int, path: object, error: type[DaicError]) -> tuple[Step, ...]:
        if not 1 <= found <= self.version:
            raise error(
                f"{path} has {self.kind} format {found}, and this daic reads format "
                f"{self.version}; upgrade daic"
            )
        return self.steps[found - 1 :]


DocumentFormat = Format[Callable[[Document], Document]]


def upgraded(
    document: Document, form: DocumentFormat, path: object, error: type[DaicError]
) -> Document:
    """A TOML or JSON file is the user's own, so it is upgraded in memory and never rewritten."""
    found = document.get("version", 1)
    if not isinstance(found, int) or found < 1:
        return document  # Its schema says what is wrong with that.
    for step in form.steps_from(found, path, error):
        document = step(document) | {"version": form.version}
    return document
