"""The retry policy and credentials, against small servers on loopback."""

import base64
import json
import sys
import time
from contextlib import ExitStack
from email.utils import formatdate
from urllib.parse import parse_qs

import pytest

from daic.errors import DaicError, PolicyError
from daic_service.net import retry
from daic_service.net.addresses import Caller, parse_address
from daic_service.net.credentials import Credentials
from daic_service.net.errors import BusyError, RefusedError, UnreachableError
from daic_service.net.http_client import Web
from tests.support.hospital import web_server

OK = (200, "application/json", b"{}")


@pytest.fixture
def slept(monkeypatch):
    """The policy's clock moves only when it sleeps."""
    slept = []
    monkeypatch.setattr(retry, "time", type("Clock", (), {"monotonic": lambda: sum(slept)}))
    return slept


@pytest.fixture
def serve():
    with ExitStack() as stack:
        yield lambda answer: stack.enter_context(web_server(answer))


@pytest.fixture
def web(serve, slept):
    def start(answer, login=None):
        policy = retry.Retry(10, 60, lambda seconds: slept.append(seconds + 1e-9))
        return Web(parse_address(serve(answer)), Caller(credentials=login, retry=policy))

    return start


def in_turn(*answers):
    left = list(answers)
    return lambda *_: left.pop(0) if left else OK


def needs(accepted, seen):
    def answer(method, path, headers, body):
        seen.append(headers["Authorization"])
        return OK if seen[-1] == accepted() else (401, "text/plain", b"")

    return answer


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize("as_date", [False, True])
def test_it_waits_as_retry_after_says_and_goes_on(web, slept, status, as_date):
    after = formatdate(time.time() + 30, usegmt=True) if as_date else "30"
    assert web(in_turn((status, "text/plain", b"", {"Retry-After": after}))).json("GET", "a") == {}
    assert 20 < sum(slept) < 31


def test_it_says_so_when_it_waits_long(serve, slept):
    said, busy = [], (503, "text/plain", b"", {"Retry-After": "5"})
    policy = retry.Retry(10, 60, lambda seconds: slept.append(seconds + 1e-9), said.append)
    server = Web(
        parse_address(serve(in_turn(busy, busy, OK, (502, "", b"")))), Caller(retry=policy)
    )
    assert server.json("GET", "a") == server.json("GET", "a") == {}
    assert len(said) == 2 and "Paused" in said[0] and "answers again" in said[1]


def test_a_long_retry_after_is_left_to_the_caller_and_still_honoured(web, slept):
    server = web(in_turn((429, "text/plain", b"", {"Retry-After": "600"})))
    for _ in range(2):
        with pytest.raises(BusyError, match="429"):
            server.json("GET", "a")
    slept.append(600)
    assert server.json("GET", "a") == {}


def test_it_slows_down_when_throttled_and_speeds_up_again(web, slept):
    server = web(in_turn(*[(429, "text/plain", b"")] * 6))
    waits = []
    for _ in range(40):
        before = sum(slept)
        server.json("GET", "a")
        waits.append(sum(slept) - before)
    assert waits[1] > waits[5] > 0.05 and waits[-1] == 0


def test_only_a_fault_that_may_pass_is_tried_again(web, slept):
    cut = (200, "application/json", b'[{"a"')
    assert (
        web(in_turn(cut, (500, "text/plain", b""), (502, "text/plain", b""))).json("GET", "a") == {}
    )
    assert len(set(slept)) == 3
    with pytest.raises(RefusedError, match="400"):
        web(in_turn((400, "text/plain", b""))).json("GET", "a")
    with pytest.raises(UnreachableError, match="503"):
        web(in_turn(*[(503, "text/plain", b"")] * 10)).json("GET", "a")


def test_a_renewed_file_is_read_again(web, tmp_path):
    (file := tmp_path / "login").write_text("Bearer one")
    seen, accepted = [], ["Bearer one"]
    server = web(needs(lambda: accepted[-1], seen), Credentials.in_file(file))
    server.json("GET", "a")
    file.write_text("")  # It is being written.
    server.json("GET", "a")
    file.write_text("Bearer two\n")
    accepted.append("Bearer two")
    server.json("GET", "a")
    assert seen == ["Bearer one", "Bearer one", "Bearer two"]


def test_a_wrong_password_is_sent_only_once(web):
    seen = []
    with pytest.raises(UnreachableError, match="credentials") as error:
        web(needs(str, seen), Credentials("here", lambda: "me:s3cret")).json("GET", "a")
    assert len(seen) == 1 and "s3cret" not in str(error.value)


def test_a_command_is_run_again_when_its_token_is_refused(web, tmp_path):
    (token := tmp_path / "the token").write_text("one\n")
    login, seen = Credentials("here", lambda: f"command = \"cat '{token}'\""), []
    server = web(needs(lambda: f"Bearer {token.read_text().strip()}", seen), login)
    server.json("GET", "a")
    token.write_text("two")
    server.json("GET", "a")
    assert seen == ["Bearer one", "Bearer one", "Bearer two"]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("no-such-program s3cret", "cannot be started"),
        (f"{sys.executable} -c 'exit(\\\"s3cret\\\")'", "exited with 1"),
        ("echo your token is s3cret", "nothing else"),
    ],
)
def test_a_command_that_fails_is_not_quoted(command, words):
    with pytest.raises(DaicError, match=words) as error:
        Credentials("here", lambda: f'command = "{command}"').header()
    assert "s3cret" not in str(error.value)


@pytest.mark.parametrize("in_form", [False, True])
def test_oauth_client_credentials(web, serve, in_form):
    issued = []

    def authority(method, path, headers, body):
        form = parse_qs(body.decode())
        basic = headers["Authorization"] == f"Basic {base64.b64encode(b'id:s%3A%2B').decode()}"
        if path != "/o/token/" or not (form.get("client_secret") == ["s:+"] if in_form else basic):
            return 401, "application/json", b"{}"
        assert (form["grant_type"], form["scope"]) == (["client_credentials"], ["a b"])
        issued.append(f"t{len(issued)}")
        return 200, "application/json", json.dumps({"access_token": issued[-1]}).encode()

    text = f"token_url = '{serve(authority)}/o/token/'\nclient_id = 'id'\nscope = 'a b'\n"
    seen, login = [], Credentials("here", lambda: text + "client_secret = 's:+'")
    server = web(needs(lambda: f"Bearer {issued[-1]}", seen), login)
    server.json("GET", "a")
    server.json("GET", "a")
    issued.append("revoked")
    server.json("GET", "a")
    assert seen == ["Bearer t0"] * 3 + ["Bearer t2"]
    with pytest.raises(UnreachableError, match="check token_url, client_id"):
        Credentials("here", lambda: text + "client_secret = 'wrong'").header()


def test_no_secret_follows_a_redirect(web, serve):
    seen = []
    elsewhere = serve(needs(str, seen))

    def moved(*_):
        return 307, "text/plain", b"", {"Location": elsewhere}

    oauth = f"token_url = '{serve(moved)}'\nclient_id = 'a'\nclient_secret = 'b'"
    for text in ("Bearer one", oauth):
        with pytest.raises(UnreachableError, match="redirect"):
            web(moved, Credentials("here", lambda text=text: text)).json("GET", "a")
    assert not seen


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("7654321", "USER:PASSWORD"),
        ("client_id = 'a'\nclient_secret = s7654321", "line 2"),
        ("token_url = 'http://a'\nclient_id = 'a'\nclient_secret = 7654321", "client_secret"),
        ("token_url = 'http://a'\nclient_id = 'a'\nclient_secrt = '7654321'", "did you mean"),
        ("token_url = 'http://a:7654321@b'\nclient_id = 'a'\nclient_secret = 'b'", "token_url"),
        ("client_secret = '7654321'", "give either"),
        ("command = ' '", "give either"),
    ],
)
def test_a_mistake_in_the_file_is_named_without_the_secret(text, words):
    with pytest.raises(PolicyError, match=words) as error:
        Credentials("here", lambda: text)
    assert "7654321" not in str(error.value)
