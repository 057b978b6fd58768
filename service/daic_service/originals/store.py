"""The exact originals of what daic has replaced, as files or in packs."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from daic.batch.executors import Engine
from daic.errors import DaicError
from daic.packs.manifest import PackError
from daic.packs.places import Place, place_of
from daic.packs.reader import Unpacker
from daic.packs.run import pack
from daic.packs.s3 import StoreError
from daic.packs.writer import Order
from daic.runtime.files import share, sync
from daic_service.files.tree import is_intact


class GoneError(DaicError):
    """An original is no longer held, or cannot take its result's place."""


class OutOfReachError(GoneError):
    """An original may well be sound, but object storage does not give it just now."""


@dataclass(frozen=True)
class Original:
    #: Below the store's folder, or its name in the pack.
    path: str
    sha256: str
    size: int = 0
    pack: str | None = None


class Originals:
    """The caller records each change of a series before it purges, and after it keeps or packs."""

    def __init__(self, root: Path, scratch: Path) -> None:
        self._root, self._scratch, self._unpacker = root, scratch, Unpacker(scratch)

    def keep(self, files: Iterable[tuple[Path, str]]) -> None:
        """Each file under its path. They are on disk when this returns."""
        folders = set()
        for file, path in files:
            sync(file)
            share(file, self._root / path, self._scratch)
            folders.add((self._root / path).parent)
        for folder in folders:
            sync(folder)

    def fetch(self, original: Original) -> Path:
        """Checked against its checksum. One from a pack lasts until `close`."""
        if original.pack:
            try:
                return self._unpacker.file(place_of(original.pack), original.path, original.sha256)
            except PackError as error:
                raise GoneError(str(error)) from None
            except StoreError as error:
                raise OutOfReachError(str(error)) from None
        if not is_intact(path := self._root / original.path, original.sha256):
            raise GoneError(f"an original is missing or damaged: {path}")
        return path

    def pack(
        self, originals: Sequence[tuple[Original, str]], series: str, folder: Place, engine: Engine
    ) -> list[Original]:
        """Each under its name, in one pack that has been read back. The files stay until purged."""
        sources = [(self.fetch(each), name) for each, name in originals]
        order = Order(sources, folder.absolute(), series, self._scratch)
        packed = engine.submit(pack, order).result()
        for path, why in packed.left_out.items():
            raise GoneError(f"an original cannot be read: {path} ({why})")
        inside = {
            e.path: Original(e.path, e.sha256, e.size, str(packed.path)) for e in packed.files
        }
        return [inside[name] for _, name in originals]

    def purge(self, paths: Iterable[str]) -> None:
        """Deletes the files, and the folders that this leaves empty."""
        files = [file for each in paths if (file := self._root / each).exists()]
        for file in files:
            file.unlink(missing_ok=True)
        for folder in {file.parent for file in files}:
            with suppress(OSError):
                sync(folder)
                while folder.parent != self._root != folder:
                    folder.rmdir()
                    folder = folder.parent

    def close(self) -> None:
        """It can be used again afterwards."""
        self._unpacker.close()
