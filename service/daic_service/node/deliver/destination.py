"""What the node looks up at a destination before it replaces or purges anything."""

import math
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

from daic.batch.jobs import Outcome as Coded
from daic.dicom.derivation import derived_uid
from daic.errors import ImageError
from daic.reasons import ReasonCode
from daic_service.files.envelope import Envelope
from daic_service.files.header import pixel_digest
from daic_service.net.addresses import Service
from daic_service.net.errors import UnsupportedError
from daic_service.node.context import Parts, Setup
from daic_service.node.ledger.records import Stored
from daic_service.node.settings import Destination
from daic_service.pacs.backends import pacs_at
from daic_service.pacs.interface import Pace, Pacs
from daic_service.replacement.change import Change, Form, ObstacleError, Swap
from daic_service.replacement.exchange import Site
from daic_service.replacement.quota import Quota
from daic_service.replacement.references import References
from daic_service.replacement.series import Replacement


def view_of(parts: Parts, setup: Setup, to: Destination, store: Pacs | None = None) -> Pacs:
    """The interface through which daic looks at a destination."""
    if isinstance(to.withdraw, Service):
        return pacs_at(to.withdraw, setup.callers[to.name], parts.decoder)
    return store or pacs_at(to.address, setup.callers[to.name], parts.decoder)


def look_before_loss(
    parts: Parts, setup: Setup, to: Destination, results: Sequence[tuple[Stored, Coded]]
) -> None:
    """Raises whatever would stop these lossy results from replacing the exact series there."""
    first, swaps = results[0][0], []
    history = [e for e in parts.ledger.deliveries.of_series(first) if e.target == to.name]
    confirmed = {each.object for each in history if each.there and each.delivered_at}
    for row, new in (each for each in results if each[0].id in confirmed):
        exact, decision = parts.archive.file(row.path), new.decision
        form = Form(
            decision.result_series_uid or row.series_uid, str(decision.result_uid), new.file
        )
        swaps.append(
            Swap(row.source_uid, form, (Form(row.series_uid, row.source_uid, exact),), exact)
        )
    if not (swaps and to.withdraw):
        return
    change, pacs = change_at(parts, to, first, swaps, optional=True), view_of(parts, setup, to)
    try:
        error = (
            Replacement(site_at(parts, to, pacs), change, references_at(parts, change))
            .inspect()
            .error
        )
    except UnsupportedError:
        error = ObstacleError(ReasonCode.CANNOT_COMPARE)
    if error:
        raise error


def verify_results(parts: Parts, setup: Setup, to: Destination, rows: Sequence[Stored]) -> None:
    """Raises unless the destination still holds these lossy results, or can never be asked."""
    with suppress(UnsupportedError), closing(view_of(parts, setup, to)) as pacs:
        held = {each.uid: each for each in pacs.instances(rows[0].study_uid)}
        if not all(row.result_uid in held for row in rows):
            raise ObstacleError(ReasonCode.DELETED_IN_PACS)
        for row in rows:
            if not (file := pacs.download(held[str(row.result_uid)], parts.archive.scratch)):
                raise ObstacleError(ReasonCode.DELETED_IN_PACS)
            try:
                if _has_other_pixels(row, file):
                    raise ObstacleError(ReasonCode.CHANGED_IN_PACS)
            finally:
                file.unlink()


def _has_other_pixels(row: Stored, file: Path) -> bool:
    """A new UID is a digest of the pixels. A copy in another syntax cannot be held against it."""
    try:
        as_sent = Envelope.of(file).syntax == row.record["transfer_syntax"]
        own = (row.source_uid, derived_uid(row.source_uid, pixel_digest(file)))
    except ImageError:
        return True
    return as_sent and row.result_uid not in own


def site_at(
    parts: Parts,
    to: Destination,
    pacs: Pacs,
    store: Pacs | None = None,
    pace: Pace = lambda _: None,
) -> Site:
    """The node's deliveries make a PACS grow anyway, so only a known quota stops a restore."""
    quota = Quota(to.quota, math.inf)
    return Site(
        pacs,
        parts.decoder,
        parts.archive.scratch,
        quota,
        store,
        pace=pace,
        withdraws=bool(to.withdraw),
    )


def change_at(
    parts: Parts, to: Destination, first: Stored, swaps: Sequence[Swap], optional: bool
) -> Change:
    losing = first.state != "restored" and not parts.ledger.objects.is_referenced(first.frame_uid)
    frames = frozenset({first.frame_uid} - {""} if losing else ())
    folder = parts.archive.replacing(to.name, first.series_uid)
    return Change(first.study_uid, swaps, folder, optional, frames)


def references_at(parts: Parts, change: Change) -> References:
    """The ledger already answers for whatever came through the node."""
    rows = parts.ledger.objects.matching(change.study, None, None)
    own = {uid for row in rows for uid in (row.source_uid, row.result_uid) if uid}
    return References(own, sources=parts.setup.policy.protect_sources)
