"""Recognises an erased study that is sent again."""

from contextlib import suppress
from pathlib import Path

from daic.batch import jobs
from daic.runtime.isolation import WorkerLostError
from daic_service.files.labels import label_of, studies_named
from daic_service.node.context import Parts

#: PS3.7 C.5.25, "Refused: not authorized". Unlike A700, it does not ask the sender to try again.
_NOT_AUTHORIZED = 0x0124


def refusal_of(parts: Parts, file: Path) -> tuple[int, str] | None:
    """Only a file that names an erased study is parsed. Intake catches any that this misses."""
    erasures = parts.archive.erasures
    if erasures.exist() and any(map(erasures.refuses, studies_named(file))):
        with suppress(WorkerLostError):
            label = parts.workers.call(label_of, file, timeout=jobs.DEFAULT_TIMEOUT)
            if label and erasures.refuses(label.study):
                return _NOT_AUTHORIZED, "its study was erased; see `daic erase --allow-again`"
    return None
