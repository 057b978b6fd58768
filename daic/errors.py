"""Errors whose message is fit to show a user: each names a cause and, where it can, a fix."""

from collections.abc import Iterable
from difflib import get_close_matches

from daic.reasons import ReasonCode


class DaicError(Exception):
    """The base class of the errors that daic raises for bad input or settings.

    Its message is written for users. It names the cause and, where possible, the fix.
    """


class PolicyError(DaicError, ValueError):
    """A policy or settings file is wrong."""


class ModelError(DaicError, ValueError):
    """A model file is wrong, or ratings cannot support a model."""


class PluginError(DaicError):
    """A metric or codec is missing or broken."""


class UsageError(DaicError, ValueError):
    """What was asked for cannot be done as it was asked."""


class ImageError(DaicError, ValueError):
    """An image cannot be read, or cannot be handled safely.

    `reason` is the same sentence for every image with that fault, so that summaries can count it.
    An error that can reach a record is raised with a `ReasonCode`, which supplies that sentence.
    """

    def __init__(self, reason: ReasonCode | str, detail: str = "") -> None:
        self.code = ReasonCode.UNKNOWN
        if isinstance(reason, ReasonCode):
            self.code, reason = reason, reason.sentence
        super().__init__(reason, detail)
        self.reason, self.detail = reason, detail

    def __str__(self) -> str:
        return f"{self.reason} ({self.detail})" if self.detail else self.reason


def suggest(word: str, choices: Iterable[str]) -> str:
    """The fix for a word that is not among the choices."""
    known = sorted(choices)
    longer = [each for each in known if len(word) > 3 and each.startswith(word.lower())]
    close = get_close_matches(word.lower(), longer or known, n=1) or longer
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known)}"
