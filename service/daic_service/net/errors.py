"""The ways in which another system fails a request. None of them is an answer to a look-up."""

from daic.errors import DaicError


class RequestError(DaicError):
    """`passing` says that the same request may succeed later."""

    def __init__(self, message: str, *, passing: bool = False) -> None:
        super().__init__(message)
        self.passing = passing


class UnreachableError(RequestError):
    """It takes nothing just now, whatever the object."""


class RefusedError(RequestError):
    """It failed this one request."""


class UnsupportedError(UnreachableError):
    """It does not offer this service, to this caller, and asking again would not change that."""


class NoContactError(UnreachableError):
    """From a server that has answered before, this is an outage. Otherwise it is a mistake."""

    def __init__(self, message: str) -> None:
        super().__init__(message, passing=True)


class BusyError(UnreachableError):
    """It asks for fewer requests, and may say for how many seconds it wants none."""

    def __init__(self, message: str, seconds: float = 0) -> None:
        super().__init__(message, passing=True)
        self.seconds = seconds
