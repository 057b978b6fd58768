"""The one form in which the node hands out a series: its originals, or else its lossy copies."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from daic.packs.places import place_of as place_of_pack
from daic_service.files.integrity import has_checksum, has_data_set
from daic_service.files.tree import ASIDE
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Stored
from daic_service.node.routing import series_of
from daic_service.originals.store import GoneError, Originals


@dataclass(frozen=True)
class Offered:
    """One instance, under the UIDs that it is handed out with."""

    row: Stored
    uid: str

    @property
    def is_as_received(self) -> bool:
        return self.uid == self.row.source_uid

    @property
    def series(self) -> str:
        return series_of(self.row, self.uid)


def offer(rows: Iterable[Stored], archive: Archive) -> list[Offered]:
    """`rows` are all of a study. Rejected images are left out, and so is a series that is
    whole in neither form."""
    series: dict[str | int, list[Stored]] = defaultdict(list)
    seen: set[str | None] = {None, ""}
    for row in sorted(rows, key=lambda each: each.id):
        # A second object under a known UID is a conflict, a resend, or a result that came back.
        is_aside = Path(row.path or "").is_relative_to(ASIDE)
        if not (row.source_uid in seen or is_aside or row.rejected or row.routes == "null"):
            series[row.series_uid or row.id].append(row)
        seen |= {row.source_uid, row.result_uid}
    return [each for members in series.values() for each in _form_of(members, archive)]


def _form_of(rows: Sequence[Stored], archive: Archive) -> list[Offered]:
    if all(_has_exact(row, archive) for row in rows):
        return [Offered(row, row.source_uid) for row in rows]
    # A late image joins a lossy series once it has been renamed.
    archived = [row for row in rows if row.state != "waiting"]
    if all(row.current[0] for row in archived):
        return [Offered(row, row.current[2]) for row in archived]
    return []


def _has_exact(row: Stored, archive: Archive) -> bool:
    if not row.is_lossy:
        return row.state == "waiting" or bool(row.current[0])
    if not (kept := row.kept):
        return False
    file = place_of_pack(kept.pack) if kept.pack else archive.kept / kept.path
    return not isinstance(file, Path) or file.is_file()  # A query must not wait for S3.


def place_of(offered: Offered, archive: Archive) -> Path:
    """Where its file was when it was offered. There is none for an original in a pack."""
    if (row := offered.row).state == "waiting":
        return archive.spool / row.source_sha256
    if row.is_lossy and offered.is_as_received and row.kept:
        return archive.original(row.source_sha256)
    return archive.file(row.current[0])


def file_of(offered: Offered, archive: Archive, ledger: Ledger, originals: Originals) -> Path:
    """Checked against its checksum. Raises GoneError rather than give the other form."""
    spooled = archive.spool / (digest := offered.row.source_sha256)
    if offered.row.state == "waiting" and has_data_set(spooled, digest):
        return spooled
    if not (row := ledger.objects.with_checksum(digest)) or row.state == "waiting":
        raise GoneError("it is no longer in the archive, or its file is damaged")
    if row.is_lossy and offered.is_as_received and row.kept:
        return originals.fetch(row.kept)
    path, sha256, uid = row.current
    if not path or uid != offered.uid:
        raise GoneError("it is no longer kept under that UID")
    if not has_checksum(archive.file(path), sha256):
        raise GoneError(f"its file is missing or damaged: {path}")
    return archive.file(path)
