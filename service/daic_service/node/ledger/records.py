"""What the ledger holds, as frozen data. Times are seconds since 1970."""

from dataclasses import dataclass
from typing import Literal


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
    """One file's trip to a destination."""

    id: int
    object: int
    path: str
    sha256: str
    queued_at: float
    next_try: float
    attempts: int
    error: str | None
    delivered_at: float | None
    destination: str | None
