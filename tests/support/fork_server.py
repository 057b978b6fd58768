"""Starts `python -m ...` by forking an interpreter that has already imported the libraries.

Importing them is most of what a daic command or worker costs in a test. Each command still gets a
process of its own, with its own streams, signals and exit status, and imports daic itself afresh.
The fork server of `multiprocessing` runs only functions, and only for the process that owns it.
"""

import atexit
import fcntl
import gc
import importlib
import json
import os
import runpy
import select
import socket
import subprocess
import sys
import threading
from contextlib import suppress

_LIBRARIES = """cryptography.x509 fastapi glymur httpcore httpx imagecodecs jinja2 matplotlib.figure
matplotlib.backends.backend_svg numba numpy.random PIL.Image prometheus_client pydicom pynetdicom
scipy.fft scipy.ndimage scipy.stats sqlite3 typer uvicorn"""
_LONGEST_REQUEST = 1 << 17
_MOST_FILES = 16


class Forked(subprocess.Popen):
    """A `Popen` of `python [-P] -m MODULE ...` whose parent is the server at `address`."""

    def __init__(self, address, command, **options):
        self._address = address
        super().__init__(command, **options)

    def _execute_child(self, command, _program, _preexec, _close, passed, cwd, env, *rest):
        pipes, new_session = rest[3:9], rest[14]
        streams = enumerate((pipes[0], pipes[3], pipes[5]))
        files = {n: n if fd == -1 else fd for n, fd in streams} | {fd: fd for fd in passed}
        request = {
            "command": command,
            "files": list(files),
            "cwd": os.fspath(cwd or os.getcwd()),  # noqa: PTH109
            "env": dict(os.environ if env is None else env),
            "new_session": new_session,
        }
        self._line = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._line.connect(self._address)
        socket.send_fds(self._line, [json.dumps(request).encode()], list(files.values()))
        self.pid = int(self._line.recv(32))
        self._close_pipe_fds(*pipes)

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def wait(self, timeout=None):
        if self.returncode is None:
            ended = select.poll()
            ended.register(self._line, select.POLLIN)
            if not ended.poll(None if timeout is None else max(timeout, 0) * 1000):
                raise subprocess.TimeoutExpired(self.args, timeout)
            # Only a peek, since another thread may be waiting too.
            self.returncode = int(self._line.recv(32, socket.MSG_PEEK))
        return self.returncode

    def __del__(self):
        with suppress(AttributeError):
            self._line.close()


def _import_libraries():
    for name in _LIBRARIES.split():
        importlib.import_module(name)
    from numba.core.registry import cpu_target
    from pydantic import create_model

    # Both import much of themselves on first use.
    cpu_target.target_context.refresh()
    create_model("First", field=(int, 0))
    gc.freeze()


def _serve(listener):
    """Returns a request and its files in each new process, and nothing once stdin has closed."""
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        with listener.accept()[0] as line:
            if os.fork() == 0:
                listener.close()
                return _supervise(line)
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
    return None


def _supervise(line):
    """Only its parent can learn how a process ended, so each has one that passes it on."""
    message, files, _, _ = socket.recv_fds(line, _LONGEST_REQUEST, _MOST_FILES)
    if (pid := os.fork()) == 0:
        return json.loads(message), files
    try:
        for each in files:
            os.close(each)
        line.send(b"%d" % pid)
        line.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    finally:
        os._exit(0)


def _become(address, request, files):
    if request["new_session"]:
        os.setsid()
    spare = [fcntl.fcntl(each, fcntl.F_DUPFD, max(request["files"]) + 1) for each in files]
    for each in files:
        os.close(each)
    for each, number in zip(spare, request["files"], strict=True):
        os.dup2(each, number)
        os.close(each)
    os.chdir(request["cwd"])
    os.environ.clear()
    os.environ.update(request["env"])
    sys.modules["numpy.random"].seed()
    _fork_workers_too(address)
    command = request["command"]
    sys.argv = command[command.index("-m") + 1 :]
    if command[1] != "-P":
        sys.path.insert(0, request["cwd"])
    try:
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    except SystemExit as ending:
        if isinstance(ending.code, int):
            _exit(ending.code)
        raise


def _exit(status):
    """As Python does, but without freeing every object, which would copy all the shared memory."""
    threading._shutdown()
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def _fork_workers_too(address):
    class Popen(subprocess.Popen):
        def __new__(cls, command, *more, **options):
            if isinstance(command, list) and command[:3] == [sys.executable, "-P", "-m"]:
                return Forked(address, command, *more, **options)
            return super().__new__(cls)

    subprocess.Popen = Popen


if __name__ == "__main__":
    _import_libraries()
    if forked := _serve(socket.socket(fileno=int(sys.argv[1]))):
        _become(sys.argv[2], *forked)
