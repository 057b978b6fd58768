"""One web service, whose failures come as errors that a person can act on."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import httpx

from daic.version import __version__
from daic_service.net.addresses import Caller, Service, Tls
from daic_service.net.errors import RefusedError, UnreachableError, UnsupportedError

CHUNK = 1 << 20
_DOWN = (429, 502, 503, 504)


class Web:
    def __init__(self, service: Service, caller: Caller) -> None:
        self.service = service
        # Offered gzip, a server spends as long on an image as daic does.
        headers = {"User-Agent": f"daic/{__version__}", "Accept-Encoding": "identity"}
        if caller.authorization:
            headers["Authorization"] = caller.authorization
        # No proxy from the environment and no redirect: images go only where they were sent.
        self._client = httpx.Client(
            base_url=service.url,
            headers=headers,
            verify=caller.tls or Tls().context("tls"),
            timeout=httpx.Timeout(caller.patience, connect=10),
            trust_env=False,
        )

    @contextmanager
    def stream(
        self, method: str, path: str, *, allow: tuple[int, ...] = (), **options: Any
    ) -> Iterator[httpx.Response]:
        """The response is a success, or has a status in `allow`. No error quotes its body."""
        try:
            with self._client.stream(method, path, **options) as response:
                self._check(response.status_code, allow)
                yield response
        except httpx.HTTPError as error:
            if "CERTIFICATE" in str(error):
                why = "has a certificate that cannot be verified; name its authority's file"
            else:
                # A server may hang up on an upload that it will not take.
                hung_up = not isinstance(error, httpx.ConnectError | httpx.TimeoutException)
                why = f"does not answer ({type(error).__name__}); check that it is up"
                why += ", and the credentials" * hung_up
            raise UnreachableError(f"{self.service} {why}") from None

    def request(self, method: str, path: str, **options: Any) -> httpx.Response:
        with self.stream(method, path, **options) as response:
            response.read()
        return response

    def upload(
        self, path: str, body: Iterator[bytes], length: int, kind: str, accept: str = "json"
    ) -> tuple[int, Any]:
        """The status, which is a success or 409, and the JSON that came with it."""
        headers = {"Content-Type": kind, "Content-Length": str(length)}
        headers["Accept"] = f"application/{accept}"
        response = self.request("POST", path, content=body, headers=headers, allow=(404, 405, 409))
        if response.status_code in (404, 405):
            raise UnreachableError(f"{self.service} takes no upload there; check the URL")
        return response.status_code, self.parsed(response) if response.content else {}

    def json(self, method: str, path: str, **options: Any) -> Any:
        return self.parsed(self.request(method, path, **options))

    def parsed(self, response: httpx.Response) -> Any:
        try:
            return response.json()
        except ValueError:
            raise UnreachableError(
                f"{self.service} does not answer in JSON; check the URL"
            ) from None

    def _check(self, status: int, allow: tuple[int, ...]) -> None:
        if status // 100 == 2 or status in allow:
            return
        said = f"{self.service} answered with HTTP {status}"
        if status in (401, 403):
            kind = UnsupportedError if status == 403 else UnreachableError
            raise kind(f"{said}; check the credentials, and what they permit")
        if status // 100 == 3:
            raise UnreachableError(f"{said}, a redirect; give the URL that it leads to")
        if status in _DOWN:
            raise UnreachableError(f"{said}; it is down or busy")
        raise RefusedError(said, passing=status >= 500)


def chunks_of(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while data := file.read(CHUNK):
            yield data
