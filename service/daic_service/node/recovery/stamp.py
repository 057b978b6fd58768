"""The small file that says which generation of the ledger belongs with the archive's files."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from daic.runtime.files import make_folder, new_file, publish
from daic_service.node.folders import Archive


class Stamp(BaseModel):
    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1
    #: The ledger's is the same, or one more after a kill.
    generation: int = 0
    #: `place_of` the archive, from when a node starts until it has stopped in good order.
    served_at: str | None = None
    #: True until a repair has finished.
    repairing: bool = False


def read_stamp(archive: Archive) -> Stamp:
    try:
        return Stamp.model_validate_json(archive.stamp.read_bytes())
    except FileNotFoundError:
        return Stamp(repairing=archive.records.exists())
    except ValidationError:
        return Stamp(repairing=True)


def update_stamp(archive: Archive, **changes: object) -> None:
    """Call it inside `stamp_lock`."""
    make_folder(archive.scratch)
    with new_file(archive.scratch) as file:
        file.write(read_stamp(archive).model_copy(update=changes).model_dump_json().encode())
    publish(Path(file.name), archive.stamp)
    archive.give_to_owner(archive.scratch, archive.stamp)


@contextmanager
def stamp_lock(archive: Archive) -> Iterator[None]:
    """Over the stamp and the record files. Take it before the ledger's lock, never after."""
    descriptor = os.open(archive.stamp.parent, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def place_of(archive: Archive) -> str:
    """It differs in a copy of the archive, because no program can copy a file's change time."""
    try:
        status = archive.lock.stat()
    except FileNotFoundError:
        return ""
    return f"{status.st_ino}-{status.st_ctime_ns}"
