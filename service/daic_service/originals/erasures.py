"""The register of erased studies, the erasure that is under way, and the audit log.

These are files beside the database, so restoring an older database does not undo an erasure.
"""

import hashlib
import json
import os
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from daic.errors import UsageError
from daic.runtime.files import sync, write_atomically
from daic_service.files.ownership import own_like


class Erasure(BaseModel):
    """What is to be removed. It is on disk from before the first change until after the last."""

    version: Literal[1] = 1
    #: Digests of what was asked for, by which the same command is recognised later.
    requests: set[str] = set()
    studies: set[str] = set()
    series: set[str] = set()
    instances: int = 0
    #: Below the archive's or the state's folder.
    files: set[str] = set()
    #: Packs, and the names that the studies' originals have in them.
    packs: set[str] = set()
    members: set[str] = set()
    #: The destinations that may still hold copies.
    holders: set[str] = set()
    #: True if a replacement was half done, so a PACS may have only part of a series.
    interrupts: bool = False

    def __or__(self, other: "Erasure") -> "Erasure":
        joined = {key: value | getattr(other, key) for key, value in self if key != "instances"}
        return Erasure(**joined, instances=max(self.instances, other.instances))


def digest(text: str) -> str:
    return hashlib.sha256(f"erased {text}".encode(errors="replace")).hexdigest()[:32]


class Erasures:
    def __init__(self, parent: Path) -> None:
        self._parent, self.folder = parent, parent / "erased"
        self.log, self._journal = self.folder / "audit.log", self.folder / "unfinished.json"

    def exist(self) -> bool:
        return self.folder.is_dir()

    def refuses(self, study: str) -> bool:
        """The name of a study's file is all that counts, so damage to it changes nothing."""
        return (self.folder / digest(study)).exists()

    def allowed_at(self, study: str) -> float | None:
        """When a person allowed it again. A record from before then is of the erased copy."""
        with suppress(FileNotFoundError, ValueError, KeyError):
            allowance = self.folder / f"{digest(study)}.allowed"
            return float(json.loads(allowance.read_bytes())["at"])
        return None

    def ever_had(self, study: str) -> bool:
        return self.refuses(study) or self.allowed_at(study) is not None

    def is_unfinished(self) -> bool:
        return self._journal.exists()

    def unfinished(self) -> Erasure | None:
        try:
            return Erasure.model_validate(json.loads(self._journal.read_bytes()))
        except FileNotFoundError:
            return None
        except (ValidationError, ValueError):
            raise UsageError(
                f"{self._journal} is damaged; delete it, and run `daic erase` again"
            ) from None

    def begin(self, erasure: Erasure) -> Erasure:
        """Gives it together with whatever an earlier erasure has left undone."""
        erasure |= self.unfinished() or Erasure()
        self._write(self._journal, json.dumps(erasure.model_dump(), default=sorted))
        for study in sorted(erasure.studies):
            self._write(self.folder / digest(study), json.dumps({"version": 1}))
        return erasure

    def finish(self, erasure: Erasure) -> None:
        self._audit(
            "erased",
            studies=len(erasure.studies),
            instances=erasure.instances,
            still_held_by=sorted(erasure.holders),
        )
        for draft in self.folder.glob(".*.part"):  # A kill may have left one of the journal.
            draft.unlink()
        self._journal.unlink(missing_ok=True)
        sync(self.folder)

    def allow(self, study: str) -> None:
        allowance = json.dumps({"version": 1, "at": time.time()})
        self._write(self.folder / f"{digest(study)}.allowed", allowance)
        self._audit("allowed again", studies=1)
        (self.folder / digest(study)).unlink()
        sync(self.folder)

    def _audit(self, event: str, **facts: object) -> None:
        now = datetime.now(UTC).isoformat(timespec="seconds")
        user = os.environ.get("SUDO_UID") or os.getuid()
        line = {"version": 1, "time": now, "event": event, "user_id": int(user), **facts}
        earlier = self.log.read_text(errors="replace") if self.log.exists() else ""
        self._write(self.log, f"{earlier}{json.dumps(line)}\n")

    def _write(self, path: Path, text: str) -> None:
        write_atomically(path, text.encode())
        own_like(self._parent, self.folder, path)
