"""What root makes in a command must stay usable by the user that daic runs as."""

import os
from contextlib import suppress
from pathlib import Path


def own_like(model: Path, *paths: Path) -> None:
    """Gives the paths to the owner of `model`. It does nothing unless root runs it."""
    for path in paths if os.geteuid() == 0 else ():
        with suppress(OSError):
            owner, now = model.stat(), path.lstat()
            # Even an idle chown would give a lock file the change time of a copy's.
            if (now.st_uid, now.st_gid) != (owner.st_uid, owner.st_gid):
                os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
