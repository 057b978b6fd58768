"""What the ledger holds, as frozen data. Times are seconds since 1970."""

import json
from dataclasses import dataclass
from typing import Any, Literal

from daic.pipeline.decision import Decision
from daic.pipeline.series import Member
from daic.reasons import ReasonCode
from daic_service.files.tree import name_of, series_folder
from daic_service.originals.store import Original


def original_path(digest: str) -> str:
    """Below the folder of the kept originals."""
    return f"{digest[:2]}/{digest}"


@dataclass(frozen=True)
class Stored:
    """One object that the node has acknowledged."""

    id: int
    state: Literal["waiting", "archived", "restored"]
    #: Why it needs a person.
    flag: str | None
    #: Of the transfer syntax and the data set, as received.
    source_sha256: str
    received_at: float
    sender: str
    bytes_in: int
    study_uid: str
    series_uid: str
    source_uid: str
    next_try: float
    #: Below the archive's root. While the object waits, it is only a claim on that name.
    #: None again once a lossy result has made way for its original.
    path: str | None
    result_uid: str | None
    result_sha256: str | None
    bytes_out: int | None
    archived_at: float | None
    action: str | None
    reason: str | None
    policy: str | None
    model: str | None
    verdict: str | None
    decision: str | None
    shadow_bytes: int | None
    #: What has become of the original of a lossy result.
    original: Literal["kept", "purged", "restored"] | None
    original_sha256: str | None
    original_bytes: int | None
    kept_at: float | None
    restored_path: str | None
    #: 1 if its series is to be brought back, and 2 if that was tried and cannot be done yet.
    wanted: int
    frame_uid: str
    sop_class: str
    #: A digest of the accession number, which is enough to find it by. None if it was never read.
    accession: str | None
    #: A JSON list of the destinations with conditions that it met. `null` goes nowhere.
    routes: str
    #: The day from which a rule on age may decide otherwise.
    review_on: str | None
    #: 1 if a sender has been promised that its UID stays retrievable here.
    committed: int
    #: When it was archived or a destination became sure to have it, until pruning has looked.
    settled_at: float | None
    pruned_at: float | None
    #: Where its original went when it was purged.
    pack: str | None
    #: The lossless codec in which to hand its original back, if that is kept in a quicker one.
    restore_codec: str | None
    #: The reason code of `flag`. It stays when a person clears the flag.
    flag_code: str | None
    #: 1 if it was a person who asked for its series to be brought back.
    asked: int
    #: A JSON list of the AE titles that `committed` is for. A ledger of format 2 did not keep them.
    promised_to: str
    #: Where, when and how it was acquired. A ledger of format 2 did not keep it.
    acquisition: str
    #: A digest of the patient's ID. None if it was never read, as in a ledger of format 2.
    patient: str | None
    #: As the header has them, or empty.
    modality: str
    study_date: str
    #: 1 once an IOCM note has rejected it. The node keeps it as before, and no longer hands it out.
    rejected: int
    #: The checksum of the instance that was last accepted as its correction.
    corrected: str | None

    @property
    def member(self) -> Member:
        """What the series planner needs of it."""
        return Member(
            uid=self.source_uid, frame_of_reference=self.frame_uid, acquisition=self.acquisition
        )

    @property
    def current(self) -> tuple[str | None, str | None, str]:
        """The path, the checksum and the UID of the file that stands for it in the archive."""
        if self.state == "restored":
            return self.restored_path, self.original_sha256, self.source_uid
        return self.path, self.result_sha256, self.result_uid or self.source_uid

    @property
    def kept(self) -> Original | None:
        """Its original, while that is kept as a file or in a pack."""
        sha256, size = str(self.original_sha256), self.original_bytes or 0
        if self.original == "kept":
            return Original(original_path(self.source_sha256), sha256, size)
        packed = self.original == "purged" and self.pack
        return Original(self.name_in_pack, sha256, size, self.pack) if packed else None

    @property
    def name_in_pack(self) -> str:
        return str(series_folder(self.study_uid, self.series_uid) / name_of(self.source_uid))

    @property
    def record(self) -> dict[str, Any]:
        return dict(json.loads(self.decision or "{}"))

    @property
    def reason_code(self) -> ReasonCode | None:
        return Decision.from_dict(self.record).reason_code if self.decision else None

    @property
    def was_flagged(self) -> bool:
        """It stays true after a person has cleared the flag, since that checks nothing."""
        return bool(self.flag or self.flag_code)

    @property
    def is_lossy(self) -> bool:
        """Whether the archive holds a renamed result in its place."""
        return self.action == "lossy" and self.state == "archived"


@dataclass(frozen=True)
class Content:
    """What tells that a file is still whole."""

    sha256: str
    size: int


@dataclass(frozen=True)
class Delivery:
    """One file's trip to a destination, or the withdrawal of one from there."""

    id: int
    object: int
    path: str
    sha256: str
    queued_at: float
    next_try: float
    attempts: int
    error: str | None
    delivered_at: float | None
    #: The address that took it.
    destination: str | None
    #: The destination's name.
    target: str
    #: The file of a prior is a lossy result that has come back. Its original may go in its place.
    kind: Literal["original", "result", "withdrawal", "prior"]
    #: The instance that is sent or withdrawn. For a withdrawal, `path` is its Series UID.
    uid: str
    urgent: int
    #: 1 from the first try until it is withdrawn: the destination may have it.
    there: int
    #: The attempts that the destination answered, and refused.
    failures: int
    stopped: Literal["held", "cancelled", "deferred"] | None
    #: None where the destination does not offer it.
    commitment: Literal["awaited", "given"] | None
    transaction_uid: str | None
    #: 1 if the destination may hold another form of the instance, so daic must look there first.
    replaces: int
    #: What a person has asked for. Only `resend` sends what the destination has deleted.
    asked: Literal["replace", "resend", "correct"] | None

    @property
    def is_settled(self) -> bool:
        """One that was dropped for another has a `delivered_at` of 0."""
        return bool(self.delivered_at) and self.commitment != "awaited"

    @property
    def is_open(self) -> bool:
        return self.delivered_at is None or self.commitment == "awaited"


@dataclass(frozen=True)
class Route:
    """What the ledger keeps of a destination's settings, for commands that run beside the node."""

    name: str
    address: str
    send: str = "result"
    #: Its AE title, if it has one.
    title: str | None = None
    conditional: bool = False
    withdraws: bool = False
    final_only: bool = False

    def takes(self, stored: Stored) -> bool:
        met = json.loads(stored.routes)
        return met is not None and (not self.conditional or self.name in met)


@dataclass(frozen=True)
class Target:
    """How a destination has been answering."""

    name: str
    #: Why it takes nothing just now.
    error: str | None = None
    next_try: float = 0
    delivered_at: float | None = None
    #: 1 once it has taken a request for Storage Commitment, and -1 if it declined the first.
    commits: int = 0


@dataclass(frozen=True)
class Request:
    """A sender's request for Storage Commitment."""

    transaction_uid: str
    sender: str
    #: A JSON list of each class and instance.
    wanted: str
    received_at: float
    next_try: float
    error: str | None
