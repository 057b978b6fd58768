"""Writes files so that a crash leaves either the old one or the whole new one."""

import errno
import fcntl
import hashlib
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from daic.errors import UsageError

#: How a file system says that it has no way to sync a folder. Some network shares have none.
_NO_FOLDER_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS)


@contextmanager
def new_file(folder: Path, mode: int = 0o666, *, synced: bool = True) -> Iterator[IO[bytes]]:
    """A file under a fresh name. It is whole when the block ends, or gone if the block fails."""
    path = folder / f".{uuid.uuid4().hex}.part"
    try:
        with open(path, "x+b", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            if synced:
                _fsync(file.fileno(), path)
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def publish(finished: Path, target: Path) -> None:
    """Gives a finished file its name, durably."""
    make_folder(target.parent)
    finished.replace(target)
    sync(target.parent)


def publish_new(finished: Path, target: Path) -> None:
    """As `publish`, but raises FileExistsError if the name is taken.

    The file system decides where it can make links: a look first may be answered from a cache.
    """
    make_folder(target.parent)
    try:
        os.link(finished, target)
    except OSError as error:
        if isinstance(error, FileExistsError) or target.exists():
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(target)) from None
        finished.replace(target)
    finished.unlink(missing_ok=True)
    sync(target.parent)


def publish_all(moves: Iterable[tuple[Path, Path]]) -> None:
    """As `publish`, with one wait for each folder."""
    folders = set()
    for finished, target in moves:
        make_folder(target.parent)
        finished.replace(target)
        folders.add(target.parent)
    for folder in folders:
        sync(folder)


def write_atomically(target: Path, data: bytes) -> None:
    make_folder(target.parent)
    with new_file(target.parent) as file:
        file.write(data)
    publish(Path(file.name), target)


def copy_into(folder: Path, source: Path) -> Path:
    """A copy on disk under a fresh name, ready to be published."""
    with source.open("rb") as original, new_file(folder) as copy:
        shutil.copyfileobj(original, copy)
    return Path(copy.name)


def share(source: Path, target: Path, scratch: Path) -> None:
    """Gives a file a second name, or copies it where links cannot be made. Then sync."""
    make_folder(target.parent)
    try:
        os.link(source, second := scratch / f".{uuid.uuid4().hex}.part")
    except OSError:
        second = copy_into(scratch, source)
    second.replace(target)
    second.unlink(missing_ok=True)  # Renaming one link onto another of the same file does nothing.


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def make_folder(folder: Path) -> None:
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync(folder.parent)


def sync(path: Path) -> None:
    """A file's content, or a folder's list of names."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        _fsync(descriptor, path)
    finally:
        os.close(descriptor)


def _fsync(descriptor: int, path: Path) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno in _NO_FOLDER_SYNC and path.is_dir():
            return
        error.filename = str(path)
        raise


@contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Makes the folder, and keeps other runs out of it."""
    make_folder(folder)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UsageError(f"another run is using {folder}; wait for it to end") from None
        except OSError:
            pass  # Some network file systems cannot lock a folder.
        yield
    finally:
        os.close(descriptor)


def real(path: Path) -> Path:
    """Unlike `Path.resolve`, it does not raise on a loop of links."""
    return Path(os.path.realpath(path))


def check_destination(target: Path | None, inputs: Iterable[Path]) -> None:
    """Refuses, before any work is done, a file to write that is or lies in an input."""
    if target is None:
        return
    if target.is_dir():
        raise UsageError(f"{target} is a folder; give the name of a file to write")
    for source in inputs:
        if real(target).is_relative_to(real(source)):
            raise UsageError(f"writing {target} would change the input {source}; write elsewhere")
    holder = next(parent for parent in target.absolute().parents if parent.exists())
    if not holder.is_dir() or not os.access(holder, os.W_OK):
        raise UsageError(f"cannot write {target}: {holder} is not a writable folder")
