"""Reads what a PACS holds of an instance, and compares it with daic's record."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from daic.dicom.derivation import derived_uid
from daic.reasons import ReasonCode
from daic_service.files.envelope import Decoder, Envelope
from daic_service.files.header import headers_differ, pixel_digest
from daic_service.pacs.interface import Instance, Pacs
from daic_service.replacement.change import ObstacleError, Swap


@dataclass(eq=False)
class Copy:
    """An instance as the PACS held it when daic last read it."""

    instance: Instance
    file: Path

    @cached_property
    def envelope(self) -> Envelope:
        return Envelope.of(self.file)

    @cached_property
    def digest(self) -> str:
        return self.envelope.digest()

    @cached_property
    def pixels(self) -> str:
        return pixel_digest(self.file)


class Reader:
    """Its files stay in `folder`, which is the caller's to remove."""

    def __init__(
        self, pacs: Pacs, decoder: Decoder, folder: Path, fetched: Mapping[Instance, Path]
    ) -> None:
        self._pacs, self._decoder, self._folder, self._fetched = pacs, decoder, folder, fetched

    def read(self, instance: Instance) -> Copy | None:
        file = self._pacs.download(instance, self._folder)
        return Copy(instance, file) if file else None

    def copies(self, held: Iterable[Instance]) -> list[Copy]:
        """Less any that has just been deleted."""
        found = (Copy(e, self._fetched[e]) if e in self._fetched else self.read(e) for e in held)
        return list(filter(None, found))

    def recognise(self, swap: Swap, copy: Copy) -> None:
        """Raises ObstacleError if its pixels or its series are in none of the forms."""
        forms = (swap.new, *swap.old)
        if copy.instance.series not in {each.series for each in forms}:
            raise ObstacleError(ReasonCode.CHANGED_IN_PACS, f"{copy.instance.uid} has moved")
        if any(copy.digest == each.digest for each in forms):
            return
        files = list(filter(None, dict.fromkeys([*(each.file for each in forms), swap.original])))
        if not (
            any(copy.pixels == each.pixels for each in forms)
            # The UID of a lossy result is a digest of its pixels.
            or derived_uid(swap.uid, copy.pixels) in {each.uid for each in forms}
            or any(copy.pixels == pixel_digest(each) for each in files)
            or any(self._decoder.same_pixels(copy.file, each) for each in files)
        ):
            raise ObstacleError(ReasonCode.CHANGED_IN_PACS, f"{copy.instance.uid} has other pixels")

    def is_unchanged(self, copy: Copy) -> bool:
        """Reads it again."""
        if not (now := self.read(copy.instance)):
            return False
        same = now.digest == copy.digest
        now.file.unlink()
        return same


def newest(copies: Sequence[Copy], swap: Swap) -> Copy | None:
    """The one whose header counts. Where they differ, it is the one that someone has corrected."""

    def agree(some: Sequence[Copy]) -> bool:
        return not any(headers_differ(each.file, some[0].file) for each in some[1:])

    if swap.original and not agree(copies):
        copies = [each for each in copies if headers_differ(each.file, swap.original)]
    if not agree(copies):
        written = {each.digest for each in (swap.new, *swap.old)}
        copies = [each for each in copies if each.digest not in written] or copies
    if not agree(copies):
        uids = " and ".join(each.instance.uid for each in copies)
        raise ObstacleError(ReasonCode.HEADERS_DISAGREE, uids)
    return next(iter(copies), None)
