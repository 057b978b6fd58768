"""Binds a port and serves a web application on it."""

import socket
from typing import TYPE_CHECKING

from daic.errors import UsageError

if TYPE_CHECKING:
    from fastapi import FastAPI
    from uvicorn import Server


def cannot_listen(host: str, port: int, error: Exception) -> UsageError:
    cause = getattr(error, "strerror", None) or error
    return UsageError(f"cannot listen on {host} port {port} ({cause}); choose another")


def bind(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except (OSError, TypeError) as error:
        raise cannot_listen(host, port, error) from None


def address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = socket.gethostname() if host in ("0.0.0.0", "::") else host
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def server(app: "FastAPI") -> "Server":
    """It logs no requests, since a path may be a reader's secret link."""
    from uvicorn import Config, Server

    return Server(Config(app, log_level="error", access_log=False, timeout_graceful_shutdown=2))
