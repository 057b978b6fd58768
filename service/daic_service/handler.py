"""A C-STORE handler for your own pynetdicom server. See docs/node.md."""

import io
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO

from pynetdicom.events import Event

from daic.pipeline.decision import Decision
from daic.pipeline.members import origin_of, survey
from daic.pipeline.path import Circumstances, process
from daic.pipeline.series import SeriesPlan, Standing, plan_next
from daic.policy.schema import Policy
from daic.runtime.files import checksum, make_folder, new_file, publish
from daic_service.files.tree import ASIDE, place, series_folder
from daic_service.originals.store import Originals

__all__ = ["store_handler"]

_log = logging.getLogger("daic")
_SUCCESS, _OUT_OF_RESOURCES = 0x0000, 0xA700
_REMEMBERED = 64
_naming = threading.Lock()


class _Series:
    """What a folder holds of one series."""

    def __init__(self, folder: Path) -> None:
        self.standing: Standing | None = None
        #: By the UID that each was acquired with.
        self.files: dict[str, Path] = {}
        for path in sorted(folder.glob("*.dcm")):
            self.add(path)

    def add(self, path: Path) -> None:
        with path.open("rb") as file:
            standing, uid = origin_of(file)
        self.files.setdefault(uid, path)
        if standing and not (self.standing and self.standing.lossy):
            self.standing = standing

    def would_double(self, decision: Decision) -> bool:
        earlier = self.files.get(decision.source_uid or "-")
        renamed = decision.action == "lossy" or bool(self.standing and self.standing.lossy)
        return renamed and earlier is not None and earlier.stem != decision.result_uid


def store_handler(
    folder: str | Path,
    policy: Policy | None = None,
    *,
    originals: str | Path | None = None,
    on_stored: Callable[[Path, Decision], object] | None = None,
) -> Callable[[Event], int]:
    """Returns a pynetdicom handler for `EVT_C_STORE` that compresses instances into a folder.

    The handler answers with success (0000) only after the result is on disk. If it cannot write, it
    answers A700. It sees one instance at a time, so the first image of a series decides whether the
    series is lossy. It cannot protect an image that another instance refers to.

    Arguments:

    - `folder`: The folder for the results. It is created if it does not exist.
    - `policy`: The policy to apply. The default is `Policy()`.
    - `originals`: A folder in which the original of each lossy result is first kept, as it was
      received. Without it, the originals are not kept.
    - `on_stored`: A function that is called with the path and the `Decision` of each stored
      instance, before the handler answers.

    Raises:

    - `OSError`: `folder` cannot be created.
    """
    root, chosen = Path(folder), policy or Policy()
    make_folder(root)

    remembered = lru_cache(_REMEMBERED)(_Series)
    locks = [threading.Lock() for _ in range(_REMEMBERED)]

    def store(source: IO[bytes], event: Event) -> tuple[Path, Decision]:
        member = survey(source, scratch=root)
        folder = root / series_folder(member.study, member.series)
        with locks[hash(folder) % len(locks)]:
            if not folder.is_dir():  # It may have been emptied since it was last seen.
                remembered.cache_clear()
            series, result = remembered(folder), io.BytesIO()
            plan = plan_next(series.standing) if member.key else SeriesPlan()
            known = Circumstances(False, event.assoc.requestor.ae_title, plan, scratch=root)
            decision = process(source, result, chosen, known)
            source.seek(0)
            if originals and decision.action == "lossy":
                _keep_original(Path(originals), decision, source.read())
            uid = decision.result_uid or event.file_meta.MediaStorageSOPInstanceUID
            data = result.getvalue() or source.read()
            if series.would_double(decision):
                _log.warning("%s came before, so this copy is set aside", decision.source_uid)
                return _keep(root / ASIDE, decision, uid, data), decision
            series.add(path := _keep(root, decision, uid, data))
        return path, decision

    def handle(event: Event) -> int:
        try:
            with _received(event) as source:
                path, decision = store(source, event)
        except OSError as error:
            _log.error("An object could not be stored: %s", error.strerror)
            return _OUT_OF_RESOURCES
        if on_stored:
            on_stored(path, decision)
        return _SUCCESS

    return handle


def _received(event: Event) -> IO[bytes]:
    spooled = event.dataset_path  # Set if the server has pynetdicom write to temporary files.
    return spooled.open("rb") if spooled else io.BytesIO(event.encoded_dataset())


def _keep(root: Path, decision: Decision, uid: str | None, data: bytes) -> Path:
    with _named(root, decision, uid, data) as (file, path):
        publish(file, root / path)
    return root / path


def _keep_original(root: Path, decision: Decision, data: bytes) -> None:
    with _named(root, decision, decision.source_uid, data) as (file, path):
        Originals(root, root).keep([(file, str(path))])


@contextmanager
def _named(
    root: Path, decision: Decision, uid: str | None, data: bytes
) -> Iterator[tuple[Path, Path]]:
    """The data as a finished file, and a path below `root` that is free until the block ends."""
    make_folder(root)
    with new_file(root) as file:
        file.write(data)
    finished = Path(file.name)
    try:
        sha256 = checksum(finished)
        with _naming:
            yield finished, place(root, decision.study_uid, decision.series_uid, uid, sha256)
    finally:
        finished.unlink(missing_ok=True)
