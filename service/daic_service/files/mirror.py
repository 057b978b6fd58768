"""A second folder that holds the same files under the same names. It copies only what differs."""

import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from daic.errors import UsageError
from daic.runtime.files import make_folder, new_file, real, sole_use, sync, write_atomically
from daic_service.files.ownership import own_like

#: It says that a folder is daic's to change. Its content is the version of this layout.
_MARK, _VERSION = ".daic-backup", b"1\n"
_CHUNK = 1 << 20


@dataclass
class Tally:
    copied: int = 0
    copied_bytes: int = 0
    removed: int = 0
    #: The names of files that are missing or damaged in the source, and so were not copied.
    unreadable: list[str] = field(default_factory=list)
    #: The folders of packs that lie outside the source. They are not copied.
    packs_elsewhere: list[str] = field(default_factory=list)


class Mirror:
    def __init__(self, source: Path, target: Path, scratch: str) -> None:
        """`scratch` is the folder below `target` for half-written files."""
        self.source, self.target, self.tally = source, target, Tally()
        self.scratch, self._owner = target / scratch, source
        self._unsynced: Path | None = None

    @contextmanager
    def opened(self) -> Iterator[None]:
        source, target = real(self.source), real(self.target)
        if source.is_relative_to(target) or target.is_relative_to(source):
            raise UsageError(f"{self.target} and {self.source} overlap; back up to another place")
        if target.exists() and not target.is_dir():
            raise UsageError(f"{self.target} is a file; give a folder")
        is_new = not target.exists()
        with sole_use(self.target):
            if not (mark := target / _MARK).exists():
                if set(os.listdir(target)) - {"lost+found"}:  # noqa: PTH208
                    raise UsageError(f"{self.target} is not empty and is no backup; give another")
                write_atomically(mark, _VERSION)
            elif mark.read_bytes() != _VERSION:
                raise UsageError(f"a later daic made the backup in {self.target}; use that one")
            if is_new:
                shutil.copymode(source, target)
            self.adopt(target, mark)
            shutil.rmtree(self.scratch, ignore_errors=True)
            self.make_folder(self.scratch)
            yield
            self.flush()

    def has(self, name: str, origin: Path | None = None) -> bool:
        """By size and time, so a file that rots in the source never replaces its sound copy."""
        try:
            old, new = (self.target / name).stat(), (origin or self.source / name).stat()
        except FileNotFoundError:
            return False
        return (old.st_size, old.st_mtime_ns) == (new.st_size, new.st_mtime_ns)

    def copy(self, name: str, sha256: str | None = None, origin: Path | None = None) -> bool:
        """False if the source lacks it, or has another checksum. An earlier copy then stays."""
        if self.has(name, origin):
            return True
        try:
            original = (origin or self.source / name).open("rb")
        except FileNotFoundError:
            return False
        digest = hashlib.sha256()
        with original:
            status = os.fstat(original.fileno())
            with new_file(self.scratch, status.st_mode & 0o777) as copy:
                while data := original.read(_CHUNK):
                    digest.update(data)
                    copy.write(data)
        if sha256 not in (None, digest.hexdigest()):
            Path(copy.name).unlink()
            return False
        os.utime(copy.name, ns=(status.st_atime_ns, status.st_mtime_ns))
        self.put(Path(copy.name), name)
        self.tally.copied += 1
        self.tally.copied_bytes += status.st_size
        return True

    def put(self, finished: Path, name: str) -> None:
        """Gives a file in the scratch folder its name. That is on disk after `flush`."""
        if (target := self.target / name).parent != self._unsynced:
            self.flush()
            self.make_folder(target.parent)
        self.adopt(finished)
        finished.replace(target)
        self._unsynced = target.parent

    def remove(self, name: str) -> None:
        """With the folders that this leaves empty."""
        self.flush()
        (file := self.target / name).unlink(missing_ok=True)
        self.tally.removed += 1
        with suppress(OSError):
            for folder in file.relative_to(self.target).parents[:-1]:
                (self.target / folder).rmdir()

    def flush(self) -> None:
        if self._unsynced:
            sync(self._unsynced)
        self._unsynced = None

    def make_folder(self, folder: Path) -> None:
        make_folder(folder)
        self.adopt(
            folder, *(self.target / each for each in folder.relative_to(self.target).parents)
        )

    def adopt(self, *paths: Path) -> None:
        """A backup that root makes must be usable by the owner of the source."""
        own_like(self._owner, *paths)


def names_below(root: Path, folder: Path) -> list[str]:
    """The files in a folder at any depth, by their paths below `root`."""
    files = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    return sorted(str(each.relative_to(root)) for each in files)
