"""What a check can find. Programs compare the codes, so a released one never changes."""

from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Protocol


class Fault(StrEnum):
    LEDGER_MISSING = auto()
    LEDGER_DAMAGED = auto()
    LEDGER_OLDER = auto()
    FILES_OLDER = auto()
    REPAIR_UNFINISHED = auto()
    RECORD_DAMAGED = auto()
    RECORDS_DIVERGED = auto()
    WAITING_MISSING = auto()
    RESULT_MISSING = auto()
    ORIGINAL_MISSING = auto()
    OUTBOX_MISSING = auto()
    PACK_MISSING = auto()
    UNKNOWN_RESULT = auto()
    UNKNOWN_ORIGINAL = auto()
    UNKNOWN_OUTBOX = auto()
    UNKNOWN_FILE = auto()
    WAITING_DAMAGED = auto()
    RESULT_DAMAGED = auto()
    ORIGINAL_DAMAGED = auto()
    OUTBOX_DAMAGED = auto()
    PACK_DAMAGED = auto()
    PACK_INDEX_DAMAGED = auto()
    PACK_FROZEN = auto()
    PACK_UNKNOWN = auto()
    CATALOG_DAMAGED = auto()
    REMOTE_ABSENT = auto()
    REMOTE_UNKNOWN = auto()

    @property
    def sentence(self) -> str:
        return _SENTENCES[self]

    @property
    def advice(self) -> str:
        return _ADVICE[self]

    @property
    def is_out_of_reach(self) -> bool:
        """Nothing is known to be wrong with the pack."""
        return self in (Fault.PACK_FROZEN, Fault.PACK_UNKNOWN)

    @property
    def is_remote(self) -> bool:
        return self in (Fault.REMOTE_ABSENT, Fault.REMOTE_UNKNOWN)


_SENTENCES = {
    Fault.LEDGER_MISSING: "the ledger is missing",
    Fault.LEDGER_DAMAGED: "the ledger is damaged",
    Fault.LEDGER_OLDER: "the ledger is older than the archive's files",
    Fault.FILES_OLDER: "the archive's files are older than the ledger",
    Fault.REPAIR_UNFINISHED: "a repair did not finish, or the generation file is lost or damaged",
    Fault.RECORD_DAMAGED: "a record file is missing, damaged or out of date",
    Fault.RECORDS_DIVERGED: "the record files are from before a rollback",
    Fault.WAITING_MISSING: "an instance that waits for compression has no file",
    Fault.RESULT_MISSING: "an archived file is missing",
    Fault.ORIGINAL_MISSING: "a kept original is missing",
    Fault.OUTBOX_MISSING: "an original that waits for delivery has no file",
    Fault.PACK_MISSING: "a pack is missing or cannot be read, or lacks an original",
    Fault.UNKNOWN_RESULT: "the ledger does not know this archived file",
    Fault.UNKNOWN_ORIGINAL: "the ledger does not know this kept original",
    Fault.UNKNOWN_OUTBOX: "the ledger does not know this file in the outbox",
    Fault.UNKNOWN_FILE: "this file does not belong to the archive",
    Fault.WAITING_DAMAGED: "the file of an instance that waits for compression is damaged",
    Fault.RESULT_DAMAGED: "an archived file is damaged",
    Fault.ORIGINAL_DAMAGED: "a kept original is damaged",
    Fault.OUTBOX_DAMAGED: "the file of an original that waits for delivery is damaged",
    Fault.PACK_FROZEN: "a pack is in an archive tier, and must be thawed before it can be read",
    Fault.PACK_UNKNOWN: "object storage does not answer for a pack, or refuses daic's credentials",
    Fault.PACK_DAMAGED: "an original in a pack is damaged",
    Fault.PACK_INDEX_DAMAGED: "a pack's list of contents is damaged, but its original can be read",
    Fault.CATALOG_DAMAGED: "the query catalog is damaged",
    Fault.REMOTE_ABSENT: "the PACS no longer holds an instance that it was given",
    Fault.REMOTE_UNKNOWN: "the PACS did not say what it holds",
}


_REPAIR = "Run `daic check --repair`."
_FROM_COPY = (
    "Run `daic check --read-data --repair --remote`. If daic has no other copy, put the file back "
    "from a backup, or send the instance again."
)
_ADVICE = {
    **dict.fromkeys(
        (Fault.LEDGER_MISSING, Fault.LEDGER_DAMAGED, Fault.LEDGER_OLDER, Fault.REPAIR_UNFINISHED),
        "Stop the node or the migration, and run `daic check --repair`.",
    ),
    **dict.fromkeys(
        (Fault.FILES_OLDER, Fault.RECORDS_DIVERGED),
        "Stop the node, and run `daic check --repair`. Read what it could not recover.",
    ),
    **dict.fromkeys((Fault.RECORD_DAMAGED, Fault.CATALOG_DAMAGED), _REPAIR),
    **dict.fromkeys(
        (Fault.WAITING_MISSING, Fault.RESULT_MISSING, Fault.OUTBOX_MISSING), _FROM_COPY
    ),
    **dict.fromkeys(
        (Fault.WAITING_DAMAGED, Fault.RESULT_DAMAGED, Fault.OUTBOX_DAMAGED), _FROM_COPY
    ),
    **dict.fromkeys((Fault.ORIGINAL_MISSING, Fault.ORIGINAL_DAMAGED), _FROM_COPY),
    **dict.fromkeys(
        (Fault.UNKNOWN_RESULT, Fault.UNKNOWN_ORIGINAL, Fault.UNKNOWN_OUTBOX),
        "Do not delete it: it may be the only copy. Stop the node, and run `daic check --repair`.",
    ),
    Fault.UNKNOWN_FILE: "Move it out of the archive or the state folder.",
    Fault.PACK_MISSING: "Bring it back. If it has moved, run `daic check --repair --packs PLACE`.",
    Fault.PACK_DAMAGED: "Put a backup of the pack in its place.",
    Fault.PACK_INDEX_DAMAGED: "No original is lost. Put a backup of the pack in its place.",
    Fault.PACK_FROZEN: "Thaw it in the object storage if you want it read, and check again.",
    Fault.PACK_UNKNOWN: "Check the storage, AWS_ENDPOINT_URL and the credentials, and check again.",
    Fault.REMOTE_ABSENT: (
        "Find out whether someone deleted it on purpose. If not, `daic queue resend` sends it "
        "again from a node."
    ),
    Fault.REMOTE_UNKNOWN: "Check again when the PACS answers queries.",
}


class _Row(Protocol):
    @property
    def id(self) -> int: ...
    @property
    def study_uid(self) -> str: ...
    @property
    def source_uid(self) -> str: ...


@dataclass(frozen=True)
class Finding:
    """It holds UIDs and paths, and nothing that names a patient."""

    code: Fault
    #: Below the archive's root, or the state's. A pack has its own path, and a PACS its name.
    path: str
    study_uid: str | None = None
    source_uid: str | None = None
    #: The object's ID in the ledger.
    object: int | None = None
    repaired: bool = False
    #: What a repair did, or what is left for a person to do.
    outcome: str | None = None

    @property
    def words(self) -> str:
        return self.code.sentence

    @classmethod
    def of(cls, code: Fault, path: str, row: _Row) -> "Finding":
        return cls(code, path, row.study_uid, row.source_uid, row.id)
