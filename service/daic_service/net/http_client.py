"""One web service, whose failures come as errors that a person can act on."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any, Self, TypeVar

import httpx

from daic.version import __version__
from daic_service.net.addresses import Caller, Service, Tls
from daic_service.net.errors import (
    BusyError,
    NoContactError,
    RefusedError,
    UnreachableError,
    UnsupportedError,
)

T = TypeVar("T")

CHUNK = 1 << 20
_DOWN = (408, 502, 503, 504)
_NOT_PASSING = (501, 505)


class Web:
    def __init__(self, service: Service, caller: Caller, name: str = "") -> None:
        self.name, self._caller = name or str(service), caller
        # No proxy from the environment and no redirect: images and secrets go only to this URL.
        self._client = httpx.Client(
            base_url=service.url,
            # Offered gzip, a server spends as long on an image as daic does.
            headers={"User-Agent": f"daic/{__version__}", "Accept-Encoding": "identity"},
            verify=caller.tls or Tls().context("tls"),
            timeout=httpx.Timeout(caller.patience, connect=10),
            trust_env=False,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._client.close()

    def call(
        self,
        method: str,
        path: str,
        read: Callable[[httpx.Response], T],
        *,
        attempts: int | None = None,
        **options: Any,
    ) -> T:
        """`read` gets a success, or a status in `allow`, and another if that one breaks off."""
        return self._caller.retry(lambda: self.call_once(method, path, read, **options), attempts)

    def call_once(
        self,
        method: str,
        path: str,
        read: Callable[[httpx.Response], T],
        *,
        allow: tuple[int, ...] = (),
        body: Callable[[], Iterator[bytes]] | None = None,
        **options: Any,
    ) -> T:
        """No error quotes the answer, which may name a patient."""
        login, headers = self._caller.credentials, dict(options.pop("headers", ()))
        secret, renewed = login.header() if login else "", False
        while True:
            headers |= {"Authorization": secret} if secret else {}
            options |= {"content": body()} if body else {}
            try:
                with self._client.stream(method, path, headers=headers, **options) as response:
                    if login and response.status_code in (401, 403) and not renewed:
                        refused, secret, renewed = secret, login.header(refused=secret), True
                        if secret != refused:
                            continue
                    if not (response.is_success or response.status_code in allow):
                        raise self._error(response, has_token=secret.startswith("Bearer"))
                    return read(response)
            except httpx.HTTPError as error:
                if login and body and isinstance(error, httpx.WriteError):
                    login.header(refused=secret)
                raise self._broken(error, uploading=bool(body)) from None

    def request(self, method: str, path: str, **options: Any) -> httpx.Response:
        return self.call(method, path, self._whole, **options)

    def upload(
        self,
        path: str,
        body: Callable[[], Iterator[bytes]],
        length: int,
        kind: str,
        accept: str = "json",
    ) -> tuple[int, Any]:
        """The status, which is a success or 409, and the JSON that came with it."""
        headers = {"Content-Type": kind, "Content-Length": str(length)}
        headers["Accept"] = f"application/{accept}"
        response = self.request("POST", path, body=body, headers=headers, allow=(404, 405, 409))
        if response.status_code in (404, 405):
            raise UnreachableError(f"{self.name} takes no upload there; check the URL")
        return response.status_code, self.parsed(response) if response.content else {}

    def json(self, method: str, path: str, **options: Any) -> Any:
        return self.parsed(self.request(method, path, **options))

    def parsed(self, response: httpx.Response) -> Any:
        try:
            return response.json()
        except ValueError:
            raise UnreachableError(f"{self.name} does not answer in JSON; check the URL") from None

    def broke_off(self) -> UnreachableError:
        return UnreachableError(f"{self.name} broke off in the middle of an answer", passing=True)

    def _whole(self, response: httpx.Response) -> httpx.Response:
        """JSON shows by itself whether it was cut short, where HTTP does not."""
        content = response.read()
        if response.status_code == 200 and "json" in response.headers.get("Content-Type", ""):
            try:
                response.json()
            except ValueError:
                if content.strip() or not has_length(response):
                    raise self.broke_off() from None
        return response

    def _error(self, response: httpx.Response, *, has_token: bool) -> Exception:
        status = response.status_code
        said = f"{self.name} answered with HTTP {status}"
        if status in (401, 403):
            # A token may yet be renewed. A password that is tried again would lock the account.
            kind = NoContactError if has_token else UnreachableError
            said += "; check the credentials, and what they permit"
            return UnsupportedError(said) if status == 403 else kind(said)
        if status // 100 == 3:
            return UnreachableError(f"{said}, a redirect; give the URL that it leads to")
        if status == 429 or (status in _DOWN and "Retry-After" in response.headers):
            return BusyError(f"{said}; it is busy", _retry_after(response.headers))
        if status in _DOWN:
            return UnreachableError(f"{said}; it is down or busy", passing=True)
        return RefusedError(said, passing=status >= 500 and status not in _NOT_PASSING)

    def _broken(self, error: httpx.HTTPError, *, uploading: bool) -> UnreachableError:
        if "CERTIFICATE" in str(error):
            why = "has a certificate that cannot be verified; name its authority's file"
            return UnreachableError(f"{self.name} {why}")
        said = f"{self.name} does not answer ({type(error).__name__}); check that it is up"
        if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
            return NoContactError(said)
        # A server may hang up on an upload that it will not take.
        return UnreachableError(said + ", and the credentials" * uploading, passing=True)


def has_length(response: httpx.Response) -> bool:
    """If not, the body ends where the connection does, and so may be cut short unnoticed."""
    return "Content-Length" in response.headers or "Transfer-Encoding" in response.headers


def _retry_after(headers: httpx.Headers) -> float:
    """It is a number of seconds, or a date by the server's clock (RFC 9110 10.2.3)."""
    value, now = headers.get("Retry-After", "").strip(), time.time()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", value):
        return float(value)
    with suppress(ValueError):
        now = parsedate_to_datetime(headers.get("Date", "")).timestamp()
    with suppress(ValueError):
        return max(parsedate_to_datetime(value).timestamp() - now, 0)
    return 0


def chunks_of(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while data := file.read(CHUNK):
            yield data
