"""Runs daic and other programs as a user would."""

import atexit
import itertools
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest

from tests.support import fork_server

ROOT = Path(__file__).parents[2]
DATA = (ROOT / os.environ.get("DAIC_DATA", "../shared/data")).resolve()
DAIC = [sys.executable, "-m", "daic"]


def need(program):
    """Passes by the folder in which pynetdicom installs its own storescu and the like."""
    folders = [*os.environ["PATH"].split(os.pathsep), "/usr/sbin"]
    others = [each for each in folders if not Path(each, "qrscp").exists()]
    return shutil.which(program, path=os.pathsep.join(others)) or pytest.skip(f"needs {program}")


def run(program, *arguments, status=0):
    done = subprocess.run(
        [need(program), *map(str, arguments)], capture_output=True, text=True, errors="replace"
    )
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


@cache
def _fork_servers():
    """Their addresses in turn. There are two, each with its own hash seed, so that a result which
    depends on the order of a set still differs from one run to the next."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    addresses = [f"{folder}/{n}" for n in range(2)]
    for address, for_workers in zip(addresses, reversed(addresses), strict=True):
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
            listener.bind(address)
            listener.listen()
            server = subprocess.Popen(
                [sys.executable, "-P", fork_server.__file__, str(listener.fileno()), for_workers],
                # Python notes at its start whether these can seek, and a command's often cannot.
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[listener.fileno()],
                env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            )
        atexit.register(server.wait)
        atexit.register(server.stdin.close)
    return itertools.cycle(addresses)


def _start(command, *, env=None, fresh=False, **options):
    """daic is forked, unless it must be `fresh` or needs what only a new interpreter takes up."""
    command = list(map(str, command))
    plain = not (fresh or env) and options.keys() <= {"stdout", "stderr", "text", "cwd"}
    # The benchmarks come here too, and must measure what a user gets.
    testing = "PYTEST_CURRENT_TEST" in os.environ and not os.environ.get("DAIC_TEST_FRESH")
    if testing and plain and command[: len(DAIC)] == DAIC:
        return fork_server.Forked(next(_fork_servers()), command, **options)
    return subprocess.Popen(command, env=os.environ | (env or {}), **options)


def daic(*arguments, status=0, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with _start([*DAIC, *arguments], **pipes, **options) as process:
        try:
            said = process.communicate(timeout=400)
        finally:
            process.kill()
    done = subprocess.CompletedProcess(process.args, process.returncode, *said)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def records(*arguments, **options):
    return [json.loads(line) for line in daic(*arguments, "--json", **options).stdout.splitlines()]


def compress(source, output, *arguments, **options):
    """The records by file name."""
    found = records("compress", source, "-o", output, *arguments, **options)
    return {Path(record["source"]).name: record for record in found}


def tree(folder):
    """Every file's bytes, less the journal."""
    files = (path for path in folder.rglob("*") if path.is_file() and ".daic" not in path.parts)
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.02)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@cache
def loopback_only():
    """The environment in which a server that would listen on every address listens on loopback."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    source, library = Path(__file__).with_name("loopback.c"), f"{folder}/loopback.so"
    run("cc", "-shared", "-fPIC", "-o", library, source)
    return {"LD_PRELOAD": library}


@contextmanager
def background(command, *, port=None, **options):
    """Waits for the port, if one is given."""
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    with _start(command, **options) as process:
        try:
            if port:
                wait_for(lambda: process.poll() is not None or listening(port))
                assert process.poll() is None, f"{command} did not start"
            yield process
        finally:
            process.kill()


@contextmanager
def small_disk(folder, size):
    """A real file system that fills. Yields a function that resizes it."""
    folder.mkdir()
    if run("mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", folder, status=None).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    try:
        yield lambda larger: run("mount", "-o", f"remount,size={larger}", folder)
    finally:
        run("umount", "--lazy", folder)


def plugin(folder, source, **groups):
    """Makes a package visible to daic through the environment that this returns."""
    (info := folder / "extra-1.0.dist-info").mkdir(parents=True)
    (folder / "extra.py").write_text(source)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: extra\nVersion: 1.0\n")
    sections = (f"[daic.{group}]\n{entries}\n" for group, entries in groups.items())
    (info / "entry_points.txt").write_text("".join(sections))
    return {"PYTHONPATH": str(folder)}
