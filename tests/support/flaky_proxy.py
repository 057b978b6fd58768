"""A gateway in front of a real server. It fails requests by a seed, and its tokens expire."""

import json
import random
import socket
import struct
import threading
import time
import uuid
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

FAULTS = ("429", "503", "reset before", "reset after", "cut short")


class Gateway:
    def __init__(self, web, share, token_seconds, seed):
        self.web, self.share, self.token_seconds = web, share, token_seconds
        self._chance, self._tokens = random.Random(seed), {}
        self.counts, self.is_down, self.url = Counter(), False, None

    def fault(self):
        self.counts["requests"] += 1
        if self.is_down or self._chance.random() < self.share:
            self.counts[kind := "503" if self.is_down else self._chance.choice(FAULTS)] += 1
            return kind
        return None

    def answer(self, method, path, headers, body):
        if path == "/token":
            self._tokens[token := f"secret-{uuid.uuid4().hex}"] = time.monotonic()
            # It promises an hour, so only a refusal shows that a token has expired.
            granted = {"access_token": token, "token_type": "Bearer", "expires_in": 3600}
            return 200, "application/json", json.dumps(granted).encode()
        issued = self._tokens.get(headers.get("Authorization", "").removeprefix("Bearer "))
        if not issued or time.monotonic() > issued + self.token_seconds:
            self.counts["expired"] += 1
            return 401, "text/plain", b"expired"
        passed = {key: headers[key] for key in ("Content-Type", "Accept") if key in headers}
        got = self.web.request(method, path, content=body, headers=passed)
        return got.status_code, got.headers.get("Content-Type", ""), got.content

    def login(self, file):
        file.write_text(
            f"token_url = '{self.url}/token'\nclient_id = 'a'\nclient_secret = 'secret-b'"
        )
        return file


@contextmanager
def flaky_proxy(web, share=0.2, token_seconds=3, seed=0):
    gateway = Gateway(web, share, token_seconds, seed)

    class Handler(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def respond(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if (fault := gateway.fault()) in ("429", "503"):
                status, kind, content = int(fault), "text/html", b"<p>Try later"
            elif fault != "reset before":
                status, kind, content = gateway.answer(self.command, self.path, self.headers, body)
            if not (fault or "").startswith("reset"):
                self.send_response(status)
                self.send_header("Content-Type", kind)
                self.send_header("Content-Length", str(len(content)))
                self.end_headers()
                self.wfile.write(content[: len(content) // 2] if fault == "cut short" else content)
            self.close_connection = fault not in (None, "429", "503")
            if (fault or "").startswith("reset"):
                linger = struct.pack("ii", 1, 0)
                self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)

        do_GET = do_POST = do_PUT = do_DELETE = respond

        def log_message(self, *details):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        gateway.url = f"http://127.0.0.1:{server.server_address[1]}"
        try:
            yield gateway
        finally:
            server.shutdown()
