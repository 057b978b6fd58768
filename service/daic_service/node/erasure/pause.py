"""Lets `daic erase` stop the node's stages between two steps. A kill ends the pause by itself.

Each step shares a lock on the spool folder, which the pause takes for itself. The pause first locks
the outbox folder, which keeps new steps from starting, or a busy node would never let it in.
"""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from daic.runtime.files import make_folder
from daic_service.node.folders import Archive


@contextmanager
def paused(archive: Archive) -> Iterator[None]:
    _make_folders(archive)
    with _locked(archive.outbox, fcntl.LOCK_EX), _locked(archive.spool, fcntl.LOCK_EX):
        yield


@contextmanager
def between_pauses(archive: Archive) -> Iterator[None]:
    """For a command that writes images. It waits for an erasure to end."""
    _make_folders(archive)
    with _locked(archive.spool, fcntl.LOCK_SH):
        yield


def unless_paused(archive: Archive, step: Callable[[], bool]) -> bool:
    with ExitStack() as stack:
        try:
            with _locked(archive.outbox, fcntl.LOCK_SH | fcntl.LOCK_NB):
                stack.enter_context(_locked(archive.spool, fcntl.LOCK_SH | fcntl.LOCK_NB))
        except BlockingIOError:
            return False
        return step()


def _make_folders(archive: Archive) -> None:
    for folder in (archive.outbox, archive.spool):  # A copy may lack its empty folders.
        make_folder(folder)
        archive.give_to_owner(folder)


@contextmanager
def _locked(folder: Path, kind: int) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, kind)
        yield
    finally:
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # A worker forked meanwhile shares the descriptor.
        os.close(descriptor)
