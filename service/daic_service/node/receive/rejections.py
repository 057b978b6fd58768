"""Applies an incoming IOCM rejection note to the images that it names, in either form."""

import json
from collections import defaultdict
from datetime import datetime
from pathlib import Path

from daic.batch import jobs
from daic.dicom.reading import parsing
from daic.errors import ImageError
from daic.reasons import ReasonCode
from daic.runtime.files import copy_into, publish
from daic.runtime.isolation import WorkerLostError
from daic_service.node.context import Parts
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Stored
from daic_service.node.log import log
from daic_service.node.receive.identity import Identity
from daic_service.node.routing import series_of
from daic_service.pacs import rejection_note

_ENDING = "-for-lossy-copies"
#: By the original UID of each lossy copy that a note names: whether a second note stands in.
Translation = dict[str, bool]


def is_translation(path: Path) -> bool:
    """Whether the node put this note in `incoming` itself. It is for result destinations alone."""
    return path.name.endswith(_ENDING)


def translate(note: Path, identity: Identity, parts: Parts) -> Translation:
    """Puts a note for each series' lossy copies in `incoming`. Call it outside a transaction."""
    lossy: dict[str, list[Stored]] = defaultdict(list)
    named = identity.member.references
    for row in _named(identity, parts.ledger):
        if row.is_lossy and row.source_uid in named and row.source_uid != row.result_uid:
            lossy[series_of(row, str(row.result_uid))].append(row)
    archive, outcome = parts.archive, Translation()
    for number, (series, rows) in enumerate(sorted(lossy.items())):
        uids = [(row.sop_class, str(row.result_uid)) for row in rows]
        arguments = note, series, uids, identity.rejection, archive.scratch
        try:
            file = parts.workers.call(_rewritten, *arguments, timeout=jobs.DEFAULT_TIMEOUT)
        except (ImageError, WorkerLostError) as error:
            log.error("A rejection note cannot be repeated for series %s: %s", series, error)
            outcome |= {row.source_uid: False for row in rows}
        else:
            publish(file, archive.incoming / f"{note.name}-{number}{_ENDING}")
            outcome |= {row.source_uid: True for row in rows}
    return outcome


def apply(identity: Identity, translation: Translation, ledger: Ledger) -> None:
    """Call it inside a transaction."""
    for row in _named(identity, ledger):
        ledger.objects.reject(row)
        if row.is_lossy and not translation.get(row.source_uid, True):
            ledger.objects.flag(row, ReasonCode.REJECTION_NOT_REPEATED)


def routes_of(identity: Identity, ledger: Ledger) -> list[str]:
    """A translated note goes wherever the images that it names have gone."""
    rows = (
        e for uid in identity.member.references for e in ledger.objects.matching(None, None, uid)
    )
    return sorted({name for row in rows for name in json.loads(row.routes) or ()})


def _named(identity: Identity, ledger: Ledger) -> list[Stored]:
    study = identity.member.study
    uids = sorted(identity.member.references) if study else ()
    return [row for uid in uids for row in ledger.objects.matching(study, None, uid)]


def _rewritten(
    note: Path, series: str, uids: list[tuple[str, str]], title: tuple[str, str], scratch: Path
) -> Path:
    # With the time of the first note, a second try after a kill writes the same bytes.
    when = datetime.fromtimestamp(note.stat().st_mtime)
    with parsing(), rejection_note.written(note, series, uids, title, when) as file:
        return copy_into(scratch, file)
