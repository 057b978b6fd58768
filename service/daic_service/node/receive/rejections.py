"""Applies an incoming IOCM rejection note to the images that it names, in either form."""

import json
from collections import defaultdict
from datetime import datetime
from pathlib import Path

from daic.runtime.files import copy_into, publish
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Stored
from daic_service.node.receive.identity import Identity
from daic_service.node.routing import series_of
from daic_service.pacs import rejection_note

_ENDING = "-for-lossy-copies"


def is_translation(path: Path) -> bool:
    """Whether the node put this note in `incoming` itself. It is for result destinations alone."""
    return path.name.endswith(_ENDING)


def apply(note: Path, identity: Identity, archive: Archive, ledger: Ledger) -> set[str]:
    """Call it inside a transaction. Gives the UIDs that a second note now stands in for."""
    assert identity.rejection
    lossy: dict[str, list[Stored]] = defaultdict(list)
    for uid in sorted(identity.member.references) if identity.member.study else ():
        for row in ledger.objects.matching(identity.member.study, None, uid):
            ledger.objects.reject(row)
            if row.is_lossy and row.source_uid == uid != row.result_uid:
                lossy[series_of(row, str(row.result_uid))].append(row)
    # With the time of the first note, a second try after a kill writes the same bytes.
    when = datetime.fromtimestamp(note.stat().st_mtime)
    for number, (series, rows) in enumerate(sorted(lossy.items())):
        uids = [(row.sop_class, str(row.result_uid)) for row in rows]
        with rejection_note.written(note, series, uids, identity.rejection, when) as file:
            target = archive.incoming / f"{note.name}-{number}{_ENDING}"
            publish(copy_into(archive.scratch, file), target)
    return {row.source_uid for rows in lossy.values() for row in rows}


def routes_of(identity: Identity, ledger: Ledger) -> list[str]:
    """A translated note goes wherever the images that it names have gone."""
    rows = (
        e for uid in identity.member.references for e in ledger.objects.matching(None, None, uid)
    )
    return sorted({name for row in rows for name in json.loads(row.routes) or ()})
