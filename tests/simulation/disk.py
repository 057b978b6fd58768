"""daic's folder, as the world outside daic treats it: read, copied, damaged and rolled back."""

import os
import shutil
from pathlib import Path

from tests.simulation import images

#: What these hold is on its way out, and is nobody's promise.
_PASSING = ("partial", "work", "outbox")


class Disk:
    def __init__(self, root):
        self.root = root
        self._backups = []
        #: The bytes that damage has left at each path, and whether the database has gone back.
        self.damaged, self.is_rolled_back = {}, False

    def dicom_files(self):
        return [data for _, data in self._contents(_PASSING)]

    def damage(self, number):
        """One image's file, in place."""
        found = [
            (repr(seen), path, data)
            for path, data in self._contents(("partial",))
            if (seen := images.read(data)) and seen.slice
        ]
        if found:
            _, path, data = sorted(found)[number % len(found)]
            Path(path).write_bytes(rotten := images.damaged(data))
            self.damaged |= {Path(path): rotten} if rotten != data else {}

    def freeze(self):
        """Keeps the folder as it is at this instant. SQLite rebuilds its shared memory."""
        self._frozen = self.root.with_name("frozen")
        if self.root.exists():
            shutil.copytree(self.root, self._frozen, ignore=shutil.ignore_patterns("*-shm"))

    def thaw(self):
        """Undoes whatever has been done since `freeze`, such as by a `finally` block."""
        self._put_back(self._frozen, self.root)

    def replace_by(self, backup):
        shutil.rmtree(self.root)
        shutil.copytree(backup, self.root)
        self._backups.clear()

    def back_up(self, database):
        parts = (database, Path(f"{database}-wal"))
        if database.exists():
            self._backups.append({each: each.read_bytes() for each in parts if each.exists()})

    def roll_back(self, database, steps):
        """To the backup of so many steps before the last. Before the first, there was none."""
        self.is_rolled_back = True
        for ending in ("", "-wal", "-shm", "-journal"):
            Path(f"{database}{ending}").unlink(missing_ok=True)
        del self._backups[max(len(self._backups) - steps, 0) :]
        for path, data in (self._backups[-1] if self._backups else {}).items():
            path.write_bytes(data)

    def _put_back(self, frozen, folder):
        """The node's lock stays the same file, or its archive would be taken for a copy."""
        kept = [e for e in (".daic", "lock") if (frozen / e).exists() and (folder / e).exists()]
        for each in [e for e in folder.glob("*") if e.name not in kept]:
            shutil.rmtree(each) if each.is_dir() else each.unlink()
        for each in list(frozen.glob("*")):
            if each.name not in kept:
                each.rename(folder / each.name)
            elif each.is_dir():
                self._put_back(each, folder / each.name)
        shutil.rmtree(frozen, ignore_errors=True)

    def _contents(self, skipped):
        for folder, folders, names in os.walk(self.root):
            folders[:] = (each for each in folders if each not in skipped)
            for path in (f"{folder}/{e}" for e in names if ".sqlite" not in e and ".json" not in e):
                with open(path, "rb") as file:  # noqa: PTH123 - pathlib would double the time
                    yield path, file.read()
