"""The retained originals of lossy results: bringing them back."""

from contextlib import ExitStack, suppress
from pathlib import Path

from pydicom.uid import JPEGLSLossless

from daic import registry
from daic.dicom.frames import Image
from daic.dicom.reading import open_source
from daic.dicom.writing import Fragments
from daic.errors import DaicError
from daic.pipeline.lossless import recode_lossless
from daic.runtime.files import checksum, copy_into, make_folder, new_file, publish
from daic_service.files.envelope import Envelope
from daic_service.files.tree import is_intact, place
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Content, Stored, original_path
from daic_service.node.log import log
from daic_service.node.routing import Dispatcher
from daic_service.originals.store import GoneError, OutOfReachError


class Restorer:
    def __init__(self, archive: Archive, ledger: Ledger) -> None:
        self._archive, self._ledger = archive, ledger
        self._dispatcher, self._originals = Dispatcher(archive, ledger), archive.originals()

    def restore(self, member: Stored, *, asked: bool = False) -> list[Path]:
        """All of its series or none of it, into the archive and the queue for forwarding.

        The lossy results leave the archive. If a kill comes between, the node finishes the job.
        """
        before = [row.original for row in self._renamed(member)]
        try:
            return self._restore(member, asked=asked)
        except (GoneError, FileNotFoundError):
            # The node and `daic restore` may both be at it, and the first removes the kept files.
            if [row.original for row in self._renamed(member)] == before:
                raise
        return self.restore(member, asked=asked)

    def _restore(self, member: Stored, *, asked: bool) -> list[Path]:
        objects, root = self._ledger.objects, self._archive.root
        rows = self.check_restorable(member)
        due = [row for row in rows if row.path or row.original != "restored"]
        if due:
            objects.want_back(due[0], asked=asked)
        with ExitStack() as files:
            copies = {}
            for row in (row for row in due if row.original != "restored"):
                copies[row.id] = copy_of(row, self._held(row), self._archive.scratch)
                files.callback(copies[row.id][0].unlink, missing_ok=True)
            with self._ledger.transaction():
                late = self._renamed(member) != [objects.fresh(row) for row in rows]
                for row in () if late else due:
                    self._swap(objects.fresh(row), copies.get(row.id))
                if not late:
                    word = asked or any(row.asked for row in rows)
                    self._dispatcher.results(list(map(objects.with_id, copies)), asked=word)
        if late:  # A slice has joined the series meanwhile.
            return self.restore(member, asked=asked)
        self._originals.close()
        self._originals.purge(original_path(row.source_sha256) for row in due)
        return [root / str(row.restored_path) for row in self._renamed(member)]

    def check_restorable(self, member: Stored) -> list[Stored]:
        """The objects of its series that were renamed."""
        rows = self._renamed(member)
        for row in rows:
            self._held(row)
            renamed = row.is_lossy and row.result_uid != row.source_uid
            if renamed and self._ledger.objects.is_referenced(str(row.result_uid)):
                raise GoneError("another object refers to one of its lossy results")
        return rows

    def consequences(self, member: Stored) -> list[tuple[str, bool]]:
        """What each destination will hold after a restore, and whether that is each image once."""
        rows = [row for row in self._renamed(member) if row.is_lossy]
        found = []
        for route in self._dispatcher.holding_lossy(rows):
            once = False
            if rows[0].result_uid == rows[0].source_uid:
                will = "gets the originals under UIDs that it has, and may keep the lossy copies"
            elif once := route.withdraws:
                will = "gets the originals, and then the lossy copies are withdrawn"
            elif once := "result_series_uid" in rows[0].record:
                will = "gets the originals, and keeps the lossy copies as a series of their own"
            else:
                will = (
                    f"will hold each of {len(rows):,} images twice, lossy and original, until you "
                    "delete the lossy ones there; `withdraw` in its settings avoids that"
                )
            found.append((f"{route.name} {will}", once))
        return found

    def _renamed(self, member: Stored) -> list[Stored]:
        rows = self._ledger.objects.series_of(member)
        rows = [row for row in rows if not (row.original == "restored" and row.pruned_at)]
        return [row for row in rows if row.action == "lossy" and row.state != "waiting"]

    def _swap(self, row: Stored, copy: tuple[Path, Content] | None) -> None:
        root = self._archive.root
        path = Path(row.restored_path or "")
        content = Content(str(row.original_sha256), row.original_bytes or 0)
        if row.path and is_intact(root / row.path, row.result_sha256):
            # To recognise it at the destinations, and to put it back if one refuses its original.
            self._ledger.inventory.post(self._archive.post(root / row.path, str(row.result_sha256)))
        if copy:
            file, content = copy
            same_uid = row.result_uid == row.source_uid
            path = Path(row.path) if same_uid and row.path else _place(root, row, content)
            publish(file, root / path)
            self._archive.give_to_owner(*(root / each for each in (path, *path.parents[:-1])))
        if row.path and Path(row.path) != path:
            (root / row.path).unlink(missing_ok=True)
            self._archive.tidy(row.path)
        self._ledger.objects.restore(row, path, content)

    def export(self, row: Stored, folder: Path) -> Path:
        """A copy of the original, which changes nothing in the archive."""
        source = self._held(row)
        make_folder(folder)
        file, content = copy_of(row, source, folder)
        publish(file, target := folder / _place(folder, row, content))
        return target

    def close(self) -> None:
        """Removes what `export` has unpacked."""
        self._originals.close()

    def restore_wanted(self) -> bool:
        """The series that an object has referred to since they were compressed."""
        for row in self._ledger.objects.wanted_back(1):
            try:
                doubled = [words for words, once in self.consequences(row) if not once]
                self.restore(row)
                log.info("Study %s: restored series %s", row.study_uid, row.series_uid)
                for words in doubled:
                    log.warning("Study %s: %s", row.study_uid, words)
            except GoneError as error:
                flag = f"its series must keep its UIDs, but {error}; send the series again"
                if isinstance(error, OutOfReachError):
                    flag = f"its series must keep its UIDs, but {error}; then run `daic restore`"
                with self._ledger.transaction():
                    for each in self._ledger.objects.series_of(row):
                        if each.wanted:
                            self._ledger.objects.give_up_restoring(each, flag)
                log.error("%s: %s", row.source_uid, flag)
            return True
        return False

    def _held(self, row: Stored) -> Path:
        if row.kept:
            return self._originals.fetch(row.kept)
        if row.original != "restored":
            raise GoneError("an original has been purged")
        if row.pruned_at:
            raise GoneError("it was restored and delivered, and has been pruned since")
        if not is_intact(path := self._archive.file(row.restored_path), row.original_sha256):
            raise GoneError("an original is missing or damaged")
        return path


def copy_of(row: Stored, original: Path, folder: Path) -> tuple[Path, Content]:
    """In the codec that the site has chosen, since not all of its programs may read another."""
    file = None
    if row.restore_codec and Envelope.of(original).syntax == JPEGLSLossless:
        # Should the codec fail, the original as it was kept is exact too.
        with suppress(DaicError), registry.blame(registry.CODECS, row.restore_codec):
            file = _recoded(original, row.restore_codec, folder)
    file = file or copy_into(folder, original)
    return file, Content(checksum(file), file.stat().st_size)


def _recoded(original: Path, codec: str, folder: Path) -> Path:
    with (
        original.open("rb") as file,
        open_source(file, folder) as source,
        Fragments(folder) as fragments,
        new_file(folder) as target,
    ):
        recode_lossless(Image(source), codec, fragments).file.write(target)
    return Path(target.name)


def _place(root: Path, row: Stored, content: Content) -> Path:
    return place(root, row.study_uid, row.series_uid, row.source_uid, content.sha256)
