"""A C-STORE handler for your own pynetdicom server. See docs/node.md."""

import io
import logging
import threading
from collections.abc import Callable
from pathlib import Path
from typing import IO

from pynetdicom.events import Event

from daic.pipeline.decision import Decision
from daic.pipeline.path import Circumstances, process
from daic.policy.schema import Policy
from daic.runtime.files import checksum, make_folder, new_file, publish
from daic_service.filing import place

__all__ = ["store_handler"]

_log = logging.getLogger("daic")
_SUCCESS, _OUT_OF_RESOURCES = 0x0000, 0xA700
_naming = threading.Lock()


def store_handler(
    folder: str | Path,
    policy: Policy | None = None,
    *,
    originals: str | Path | None = None,
    on_stored: Callable[[Path, Decision], object] | None = None,
) -> Callable[[Event], int]:
    """A handler that compresses each object into `folder`, and answers once that is on disk.

    With `originals`, an object that becomes lossy is first kept there as it came. The handler sees
    one object at a time, so it cannot protect an image that another object refers to.
    """
    root, chosen = Path(folder), policy or Policy()
    make_folder(root)

    def handle(event: Event) -> int:
        known = Circumstances(sender=event.assoc.requestor.ae_title, scratch=root)
        try:
            with _received(event) as source:
                result = io.BytesIO()
                decision = process(source, result, chosen, known)
                source.seek(0)
                if originals and decision.action == "lossy":
                    _keep(Path(originals), decision, decision.source_uid, source.read())
                uid = decision.result_uid or event.file_meta.MediaStorageSOPInstanceUID
                path = _keep(root, decision, uid, result.getvalue() or source.read())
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
    make_folder(root)
    with new_file(root) as file:
        file.write(data)
    finished = Path(file.name)
    try:
        sha256 = checksum(finished)
        with _naming:
            target = root / place(root, decision.study_uid, decision.series_uid, uid, sha256)
            publish(finished, target)
    finally:
        finished.unlink(missing_ok=True)
    return target
