"""Passes on a prior: one of the node's lossy results that an archive has sent back.

A destination of originals gets the exact series if the node still has it, and otherwise the lossy
one. It gets neither if it holds the other, since it would then show each image twice.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from daic.dicom.derivation import derived_uid
from daic.errors import ImageError
from daic_service.files.envelope import Envelope
from daic_service.files.header import pixel_digest, with_header_of
from daic_service.net.errors import RefusedError, UnsupportedError
from daic_service.node.archive.restore import copy_of
from daic_service.node.context import Parts
from daic_service.node.ledger.records import Delivery, Stored
from daic_service.node.log import log
from daic_service.node.query.offer import Offered, file_of, offer
from daic_service.originals.store import GoneError
from daic_service.pacs.interface import Pacs

_MAY_DOUBLE = (
    "it may hold this series in its other form, and cannot be queried; if it does not, run "
    "`daic queue retry`, and otherwise `daic queue cancel`"
)


class Priors:
    """For one destination."""

    def __init__(self, parts: Parts, pacs: Pacs) -> None:
        self._parts, self._ledger, self._pacs = parts, parts.ledger, pacs
        self._originals = parts.archive.originals()

    def close(self) -> None:
        self._originals.close()

    def choose(self, due: Sequence[Delivery]) -> list[Delivery]:
        """What is to be sent of the first one's series, each with the UID that it goes as."""
        objects, deliveries = self._ledger.objects, self._ledger.deliveries
        first = objects.with_id(due[0].object)
        series = {row.id: row for row in objects.series_of(first)}
        offered = offer(series.values(), self._parts.archive)
        is_exact = bool(offered) and all(each.is_as_received for each in offered)
        forms = {
            key: (row.source_uid, row.result_uid or row.source_uid) for key, row in series.items()
        }
        wanted = {key: pair[not is_exact] for key, pair in forms.items()}
        others = {pair[is_exact] for pair in forms.values() if pair[0] != pair[1]}
        rows, held = [each for each in due if each.object in series], None
        with suppress(UnsupportedError):
            held = {each.uid for each in self._pacs.instances(first.study_uid)}
        with self._ledger.transaction():
            if held is None:
                trips = (e for e in deliveries.of_series(first) if e.target == due[0].target)
                if any(each.there and each.uid in others for each in trips):
                    for each in [each for each in rows if not each.asked]:
                        deliveries.block(each, _MAY_DOUBLE)
                        rows.remove(each)
            elif needless := [e for e in rows if held & others or wanted[e.object] in held]:
                log.info("Series %s is at %s already", first.series_uid, due[0].target)
                for each in needless:
                    deliveries.drop(each)
                    rows.remove(each)
            return [deliveries.name(each, wanted[each.object]) for each in rows]

    @contextmanager
    def as_chosen(self, delivery: Delivery, returned: Envelope) -> Iterator[Envelope]:
        """An original gets the header that came back, which may have been corrected since."""
        archive, row = self._parts.archive, self._ledger.objects.with_id(delivery.object)
        if delivery.uid != row.source_uid:
            yield returned
            return
        with ExitStack() as files:
            try:
                if not self._has_own_pixels(returned.file, row):
                    raise GoneError("it came back with other pixels than the node gave it")
                kept = file_of(Offered(row, row.source_uid), archive, self._ledger, self._originals)
                files.callback((copy := copy_of(row, kept, archive.scratch)[0]).unlink)
                file = with_header_of(returned.file, copy, archive.scratch)
                if file != copy:
                    files.callback(file.unlink)
            except (GoneError, ImageError) as error:
                raise RefusedError(str(error)) from None
            yield Envelope.of(file)

    def _has_own_pixels(self, returned: Path, row: Stored) -> bool:
        """A result's UID is a digest of its pixels, but an archive may have decoded it."""
        if derived_uid(row.source_uid, pixel_digest(returned)) == row.result_uid:
            return True
        result = self._parts.archive.root / (row.path or "")
        return result.is_file() and self._parts.decoder.same_pixels(returned, result)
