"""Finds the files and packs of erased studies, and removes them."""

import gzip
import mmap
import os
import tempfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from daic.packs.manifest import PackError
from daic.packs.places import Place, packs_in, place_of, put, workshop
from daic.packs.reader import Pack
from daic.packs.s3 import FrozenError, StoreError
from daic.packs.writer import Order, write_order
from daic.runtime.files import sync
from daic_service.files.labels import Label, label_of
from daic_service.files.ownership import own_like
from daic_service.files.tree import series_folder
from daic_service.originals.erasures import Erasure


def study_folder(study: str) -> Path:
    return series_folder(study, None).parent


def files_under(*folders: Path) -> Iterator[Path]:
    def stop(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError | NotADirectoryError):
            raise error  # A folder that cannot be listed is not an empty one.

    for folder in folders:
        for parent, _, names in os.walk(folder, onerror=stop):
            yield from (Path(parent, name) for name in names)


def remove_files(root: Path, names: Iterable[str], spared: Collection[Path]) -> None:
    """With the folders that this leaves empty, whose names are UIDs, except the `spared` ones."""
    files = [root / name for name in sorted(names)]
    for file in files:
        file.unlink(missing_ok=True)
    for folder in sorted({file.parent for file in files}, reverse=True):
        while folder != root and folder not in spared:
            with suppress(OSError):
                folder.rmdir()
            if folder.exists():
                break
            folder = folder.parent
        with suppress(FileNotFoundError):
            sync(folder)


def remove_empty(folder: Path) -> None:
    for parent, _, _ in os.walk(folder, topdown=False):
        with suppress(OSError):
            Path(parent).rmdir()


def mentions(path: Path, studies: Collection[str]) -> bool:
    """For an old copy of a database or of a record file, which may be too damaged to open."""
    words = [each.encode(errors="replace") for each in studies]
    with suppress(FileNotFoundError, ValueError), path.open("rb") as file:
        if path.suffix == ".gz":
            try:
                text = gzip.decompress(file.read())
            except (gzip.BadGzipFile, EOFError, zlib.error):
                return True
            return any(word in text for word in words)
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            return any(data.find(word) >= 0 for word in words)
    return False


def label_in_pack(path: str, name: str, scratch: Path) -> Label | None:
    with (
        suppress(FileNotFoundError, PackError, FrozenError),
        Pack(place_of(path)) as pack,
        tempfile.TemporaryDirectory(dir=scratch) as folder,
    ):
        for number, file in enumerate(pack.manifest.files):
            if file.path == name:
                return label_of(pack.extract(number, Path(folder)))
    return None


def folders_of(packs: Iterable[str]) -> set[Place]:
    return {place_of(each).parent for each in packs}


def packs_with(erasure: Erasure, folders: Iterable[Place]) -> set[str]:
    """Also those that no record names, such as one that was made just before a kill."""
    found = set()
    for path in (each for folder in set(folders) for each in packs_in(folder)):
        try:
            with Pack(path) as pack:
                if any(_goes(each.path, erasure) for each in pack.manifest.files):
                    found.add(str(path))
        except (PackError, FrozenError, FileNotFoundError):
            found |= {str(path)} if _is_named_for(path, erasure) else set()
    return found


def remove_from_packs(erasure: Erasure, scratch: Path) -> None:
    """One pack that cannot be changed does not keep the others from being erased."""
    faults = []
    for path in map(place_of, sorted(erasure.packs)):
        try:
            _remove_from(path, erasure, scratch)
        except PackError as error:
            faults.append(
                f"{path} may hold other studies too, and cannot be written again without this "
                f"one ({error}); restore that pack from a backup"
            )
        except StoreError as error:
            faults.append(str(error))
    if faults:
        raise PackError(f"the erasure is not finished: {'. '.join(faults)}. Then run it again")


def _goes(member: str, erasure: Erasure) -> bool:
    folders = {study_folder(each).name for each in erasure.studies}
    return member in erasure.members or PurePosixPath(member).parts[0] in folders


def _is_named_for(path: Place, erasure: Erasure) -> bool:
    return path.name.rpartition("-")[0] in erasure.series


def _remove_from(path: Place, erasure: Erasure, scratch: Path) -> None:
    others = []
    try:
        pack = Pack(path)
    except FileNotFoundError:
        if isinstance(path, Path) or not _is_named_for(path, erasure):
            return  # In S3, a deletion may only have hidden it.
    except PackError:
        if not _is_named_for(path, erasure):
            raise
    else:
        with pack:
            files = pack.manifest.files
            others = [n for n, each in enumerate(files) if not _goes(each.path, erasure)]
            if 0 < len(others) < len(files):
                _rewrite(pack, others, scratch)
    if not others:
        with suppress(FileNotFoundError):
            path.unlink()
    if isinstance(path, Path):
        sync(path.parent)
    elif others:
        path.remove_old_versions()


def _rewrite(pack: Pack, numbers: list[int], scratch: Path) -> None:
    """It keeps its name, so the records of the other studies stay true at every moment."""
    files = [pack.manifest.files[each] for each in numbers]
    with workshop(pack.path.parent, scratch) as folder:
        sources = [
            (pack.extract(number, folder / "files"), file.path)
            for number, file in zip(numbers, files, strict=True)
        ]
        for coded in (True, False):  # Coding may expand a file that was stored as it was.
            order = Order(sources, folder / str(coded), "rest", when=pack.manifest.packed_ns)
            packed = write_order(order, coded)
            if {(e.path, e.sha256) for e in packed.files} == {(e.path, e.sha256) for e in files}:
                if isinstance(pack.path, Path):
                    own_like(pack.path, Path(str(packed.path)))
                return put(Path(str(packed.path)), pack.path)
    raise PackError("it did not unpack to the same bytes")
