"""What proves to a web service who is calling. No error here quotes a secret."""

import base64
import re
import shlex
import subprocess
import threading
import time
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Literal, Self
from urllib.parse import quote_plus

from pydantic import Field, ValidationError, model_validator

from daic.errors import PolicyError
from daic.runtime.settings import Settings, explain, read_text
from daic_service.net.addresses import Caller, File, Service, Tls, parse_address
from daic_service.net.errors import NoContactError, UnreachableError
from daic_service.net.http_client import Web
from daic_service.net.retry import Retry

#: Gives a token, and the seconds for which it is valid.
Issue = Callable[[], tuple[str, float]]

_TOKEN = re.compile(r"[!-~]+")
_SETTING = re.compile(r"^\s*(command|token_url|client_id|client_secret)\s*=", re.M | re.I)
_COMMAND_SECONDS, _UNSTATED_LIFE = 60, 300


class TokenSource(Settings):
    """A credentials file that says how to get a token."""

    version: Literal[1] = Field(1, description="The version of this file's format.")
    command: str | None = Field(
        None,
        description="A command that prints a token and nothing else. It runs without a shell, and "
        "may take 60 seconds. Give either this or `token_url`.",
    )
    token_url: str | None = Field(
        None,
        description="The URL from which daic gets a token with OAuth 2 client credentials. It "
        "needs `client_id` and `client_secret`.",
    )
    client_id: str | None = Field(None, description="The OAuth 2 client ID.")
    client_secret: str | None = Field(
        None, repr=False, description="The OAuth 2 client secret. daic never writes it to a log."
    )
    scope: str | None = Field(
        None, description="The OAuth 2 scope to ask for, if the token service needs one."
    )
    audience: str | None = Field(
        None, description="The audience to ask for, if the token service needs one."
    )
    ca: File | None = Field(
        None,
        description="A PEM file with the certificate authority of `token_url`. By default, daic "
        "trusts the system's authorities.",
    )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        oauth = [self.token_url, self.client_id, self.client_secret]
        if any(oauth) if self.command and shlex.split(self.command) else not all(oauth):
            raise ValueError("give either command, or token_url with client_id and client_secret")
        if self.token_url:
            _service(self.token_url)
        return self


class Credentials:
    """Threads share one. Its text is read for every request, so a change takes effect at once."""

    def __init__(self, source: object, read: Callable[[], str], folder: Path = Path()) -> None:
        self._source, self._read, self._folder = source, read, folder
        self._lock = threading.Lock()
        self._text = self._header = ""
        self._issue: Issue | None = None
        self._expires = 0.0
        self._load()

    @classmethod
    def in_file(cls, file: Path) -> "Credentials":
        if file.exists() and not file.is_file():  # A pipe can be read only once.
            text = read_text(file, PolicyError)
            return cls(file, lambda: text)
        return cls(file, lambda: read_text(file, PolicyError), file.parent)

    def header(self, refused: str | None = None) -> str:
        """The value of Authorization. It differs from `refused`, if another can be had."""
        with self._lock:
            try:
                self._load()
            except PolicyError as error:
                if refused == self._header:  # Until then, it may just be being written.
                    raise NoContactError(str(error)) from None
            if self._issue and (refused == self._header or time.monotonic() >= self._expires):
                token, life = self._issue()
                self._header, self._expires = f"Bearer {token}", time.monotonic() + 0.9 * life
            return self._header

    def _load(self) -> None:
        if (text := self._read().strip()) == self._text and text:
            return
        if _SETTING.search(text):
            settings = self._settings(text)
            self._issue = lambda: (
                _run(settings, self._source) if settings.command else _ask(settings)
            )
            self._expires = 0
        elif re.fullmatch(r"bearer +[!-~]+", text, re.IGNORECASE):
            self._issue, self._header = None, f"Bearer {text.split()[1]}"
        elif ":" in text and "\n" not in text:
            self._issue, self._header = None, _basic(text)
        else:
            raise PolicyError(
                f"{self._source} must hold one line, USER:PASSWORD or Bearer TOKEN, or else "
                "settings for a token: command, or token_url with client_id and client_secret"
            )
        self._text = text

    def _settings(self, text: str) -> TokenSource:
        try:
            return TokenSource.model_validate(tomllib.loads(text), context=self._folder)
        except tomllib.TOMLDecodeError as error:
            place = "".join(re.findall(r" \(at line \d+", str(error))).replace(" (at", ",")
            fault = f"{place}: write KEY = 'VALUE' on each line, with straight quotes"
        except ValidationError as error:
            quoted = r", not .*?(?=; \w+: |$)"
            fault = f": {re.sub(quoted, '', explain(error, TokenSource))}"
        raise PolicyError(f"{self._source}{fault}")


def _basic(pair: str) -> str:
    return f"Basic {base64.b64encode(pair.encode()).decode()}"


def _service(url: str) -> tuple[Service, str]:
    """The server, and the path on it, which may need its last slash."""
    try:
        service = parse_address(url)
        assert isinstance(service, Service)
    except (ValueError, AssertionError):
        raise ValueError("token_url: write it as https://HOST/PATH") from None
    return service, service.url + "/" * url.strip().endswith("/")


def _run(settings: TokenSource, source: object) -> tuple[str, float]:
    said = f"the command in {source}"
    try:
        done = subprocess.run(
            shlex.split(str(settings.command)),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_COMMAND_SECONDS,
        )
    except OSError as error:
        raise UnreachableError(f"{said} cannot be started: {error.strerror}") from None
    except subprocess.TimeoutExpired:
        raise NoContactError(f"{said} did not end within {_COMMAND_SECONDS} s") from None
    if done.returncode:
        raise NoContactError(f"{said} exited with {done.returncode}; run it yourself to see why")
    token = re.sub(r"(?i)^bearer +", "", done.stdout.decode("latin-1").strip()).strip('"')
    if not _TOKEN.fullmatch(token):
        raise UnreachableError(f"{said} must print a token, and nothing else")
    return token, _UNSTATED_LIFE


def _ask(settings: TokenSource) -> tuple[str, float]:
    """The client credentials grant (RFC 6749 4.4). The request that needs it does the retrying."""
    service, url = _service(str(settings.token_url))
    client = {"client_id": str(settings.client_id), "client_secret": str(settings.client_secret)}
    form = {"grant_type": "client_credentials"}
    form |= settings.model_dump(include={"scope", "audience"}, exclude_none=True)
    caller = Caller(tls=Tls(ca=settings.ca).context("ca"), patience=30, retry=Retry(attempts=1))
    basic = {"Authorization": _basic(":".join(map(quote_plus, client.values())))}
    with Web(service, caller, name=f"the token service {url}") as web:
        # A server must take the secret in the header (2.3.1). Some take it only in the form.
        for data, headers in ((form, basic), (form | client, {})):
            refusals = (400, 401, 403, 404, 405)
            response = web.request("POST", url, data=data, headers=headers, allow=refusals)
            if response.is_success:
                break
        else:
            fix = "check token_url, client_id, client_secret and scope"
            raise UnreachableError(f"{web.name} answered with HTTP {response.status_code}; {fix}")
        answer = web.parsed(response)
    token = answer.get("access_token") if isinstance(answer, dict) else None
    if not (isinstance(token, str) and _TOKEN.fullmatch(token)):
        raise UnreachableError(f"{web.name} gave no access token; check token_url")
    life = str(answer.get("expires_in"))
    return token, float(life) if re.fullmatch(r"\d+(\.\d+)?", life) else _UNSTATED_LIFE
