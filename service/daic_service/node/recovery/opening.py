"""Opens the ledger for the node and its commands, unless it does not belong with the files."""

import shlex
from collections.abc import Iterator
from contextlib import closing, contextmanager

from daic.errors import UsageError
from daic.runtime.files import make_folder
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.recovery.record_files import write_records
from daic_service.node.recovery.stamp import place_of, read_stamp, stamp_lock, update_stamp
from daic_service.node.recovery.survey import Survey, ledger_fault

#: What is left after this stays on the ledger's list, and the node writes it later.
_CLOSING_SECONDS = 10


@contextmanager
def for_node(archive: Archive) -> Iterator[Ledger]:
    """Call it while the archive is owned. The node writes the record files as it runs."""
    with _agreeing(archive, is_live=False) as ledger:
        with stamp_lock(archive):
            update_stamp(archive, served_at=place_of(archive))
        yield ledger
        write_records(archive, ledger, _CLOSING_SECONDS)
        with stamp_lock(archive):
            update_stamp(archive, served_at=None)


@contextmanager
def for_command(archive: Archive) -> Iterator[Ledger]:
    with _agreeing(archive, is_live=archive.is_served()) as ledger:
        make_folder(archive.scratch)  # A copy of an archive may lack its empty folders.
        archive.give_to_owner(archive.scratch)
        before = ledger.changes()
        try:
            yield ledger
        finally:
            if ledger.changes() > before:
                write_records(archive, ledger, _CLOSING_SECONDS)


@contextmanager
def _agreeing(archive: Archive, *, is_live: bool) -> Iterator[Ledger]:
    if fault := ledger_fault(archive):
        raise _refusal(archive, fault.sentence)
    with closing(Ledger(archive.ledger)) as ledger:
        # The files of a running node are copied one after another, so no generation describes them.
        is_copy = not is_live and read_stamp(archive).served_at not in (None, place_of(archive))
        if is_copy and any(Survey(archive, ledger).everything()):
            raise _refusal(archive, "it was copied while its node ran, and differs from its ledger")
        yield ledger


def _refusal(archive: Archive, why: str) -> UsageError:
    repair = f"daic check --archive {shlex.quote(str(archive.root))} --repair"
    return UsageError(f"cannot use {archive.root}: {why}. No file was removed. Run `{repair}`")
