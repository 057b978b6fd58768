"""The ways in which another system fails a request. None of them is an answer to a look-up."""

from daic.errors import DaicError


class UnreachableError(DaicError):
    """It takes nothing just now, whatever the object."""


class RefusedError(DaicError):
    """It failed this one request. `passing` says that the cause may not be the object's."""

    def __init__(self, message: str, *, passing: bool = False) -> None:
        super().__init__(message)
        self.passing = passing


class UnsupportedError(UnreachableError):
    """It does not offer this service, to this caller, and asking again would not change that."""
