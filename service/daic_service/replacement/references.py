"""Finds what the key images, reports and other objects in a PACS refer to."""

from collections.abc import Iterable
from pathlib import Path

from daic_service.files.envelope import Decoder
from daic_service.pacs.interface import Instance, Pacs


class References:
    """Of one study. Each instance is read once, when it is first seen."""

    def __init__(
        self, own: Iterable[str] = (), found: Iterable[str] = (), *, sources: bool = False
    ) -> None:
        """`own` are the UIDs that need not be read, and `found` is what is already referred to.

        With `sources`, a derived image protects those that it was made from.
        """
        self.seen, self.uids, self._sources = set(own), set(found), sources

    def update(self, held: Iterable[Instance], pacs: Pacs, decoder: Decoder, folder: Path) -> None:
        for instance in (each for each in held if each.uid not in self.seen):
            if file := pacs.download(instance, folder):
                try:
                    self.uids |= decoder.references(file, sources=self._sources)
                finally:
                    file.unlink()
                self.seen.add(instance.uid)
