"""The exact originals of what has been replaced: keeping them, putting them back, purging them."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from daic.batch.executors import Engine
from daic.packs.manifest import PackError
from daic.packs.reader import Unpacker
from daic.packs.run import Order, pack
from daic.runtime.files import checksum, share, sync
from daic_service.files.envelope import Envelope
from daic_service.files.tree import is_intact, place
from daic_service.migration.state import Record, State, Step, Study
from daic_service.migration.targets import Changeable
from daic_service.net.errors import RefusedError

_DAY = 86400


class Keeper:
    def __init__(self, state: State, target: Changeable) -> None:
        self._state, self.target = state, target
        self._unpacker = Unpacker(state.scratch)

    def keep(self, record: Record, file: Path) -> Record:
        """It is on disk when this returns."""
        root, sha256 = self._state.originals, checksum(file)
        path = root / place(root, record.study, record.series, record.uid, sha256)
        sync(file)
        share(file, path, self._state.scratch)
        sync(path.parent)
        name, size = str(path.relative_to(self._state.root)), path.stat().st_size
        return replace(record, original=name, original_sha256=sha256, original_bytes=size)

    def original(self, record: Record) -> Path:
        if not record.original:
            raise RefusedError("its original has been purged")
        if record.pack:
            return self._unpacked(record, Path(record.pack), record.original)
        if not is_intact(path := self._state.root / record.original, record.original_sha256):
            raise RefusedError(f"its original, {path}, is missing or damaged")
        return path

    def _unpacked(self, record: Record, inside: Path, name: str) -> Path:
        """It waits with the study's results, where a step can name it."""
        path = self._state.work(record.study) / str(record.original_sha256)
        try:
            share(
                self._unpacker.file(inside, name, record.original_sha256), path, self._state.scratch
            )
        except PackError as error:
            raise RefusedError(str(error)) from None
        sync(path.parent)
        return path

    def replaced(self, study: Study) -> Iterator[list[Record]]:
        """Series by series, what the server holds of daic's in place of an original."""
        self._unpacker.close()
        by_series = defaultdict(list)
        for each in self._state.records(study.uid):
            decided = each.decided
            if (
                decided
                and each.result_uid in self.target.ids
                and (each.original or decided.action != "unchanged")
            ):
                by_series[each.series].append(each)
        return iter(by_series.values())

    def steps_back(self, records: Sequence[Record], referenced: set[str]) -> list[Step]:
        """All of a series, or an error."""
        if any(each.uid != each.result_uid in referenced for each in records):
            raise RefusedError("something made since refers to its lossy results")
        steps = []
        for each in records:
            file = self.original(each)
            back = replace(
                each, result_series=each.series, result_uid=each.uid, decision=None, at=time.time()
            )
            old = each.result_series, each.result_uid, each.digest
            name = str(file.relative_to(self._state.root))
            steps.append(Step(replace(back, digest=Envelope.of(file).digest()), name, (old,)))
        return steps

    def expired(self, study: Study, keep_days: float) -> Iterator[tuple[list[Record], str | None]]:
        """Each series whose originals have had their time, and why they must stay all the same."""
        by_series = defaultdict(list)
        for each in self._state.records(study.uid):
            if each.original and not each.pack:
                by_series[each.series].append(each)
        for records in by_series.values():
            if max(each.at for each in records) <= time.time() - keep_days * _DAY:
                there = self.target.ids
                whole = all(
                    e.result_uid in there and self.target.digest(e.result_uid) == e.digest
                    for e in records
                )
                yield records, None if whole else "the server no longer has what replaced it"

    def purge(self, records: Sequence[Record]) -> None:
        self._remove(records)
        gone = (replace(e, original=None, original_sha256=None, original_bytes=0) for e in records)
        self._state.update(list(gone))

    def pack(self, records: Sequence[Record], folder: Path, engine: Engine) -> None:
        names = [str(each.original).removeprefix("originals/") for each in records]
        sources = list(zip(map(self.original, records), names, strict=True))
        packed = engine.submit(pack, Order(sources, folder.absolute(), records[0].series)).result()
        inside = {each.path: each.sha256 for each in packed.files}
        self._state.update(
            [
                replace(
                    e,
                    original=n,
                    original_sha256=inside[n],
                    original_bytes=0,
                    pack=str(packed.path),
                )
                for e, n in zip(records, names, strict=True)
            ]
        )
        self._remove(records)

    def _remove(self, records: Sequence[Record]) -> None:
        paths = {self._state.root / str(each.original) for each in records}
        for path in paths:
            path.unlink(missing_ok=True)
        for folder in {path.parent for path in paths}:
            with suppress(OSError):
                folder.rmdir()
                folder.parent.rmdir()
