"""What a migration's state holds, as frozen data."""

import json
from dataclasses import dataclass, replace
from datetime import date

from daic.pipeline.decision import Decision
from daic_service.originals.store import Original


@dataclass(frozen=True)
class Study:
    uid: str
    day: str | None
    #: Joined by backslashes.
    modalities: str
    #: A JSON list of the UIDs that its objects refer to.
    refers_to: str
    #: As the source had them when it was finished. `policy` is None until then.
    count: int | None = None
    stamp: str | None = None
    policy: str | None = None
    review_on: str | None = None
    size: int | None = None

    def is_stale(self, policy: str) -> bool:
        return self.policy != policy or (self.review_on or "9") <= str(date.today())


@dataclass(frozen=True)
class Record:
    """What daic last stored for one instance of the source. The PACS may have changed since."""

    study: str
    uid: str
    series: str
    result_series: str
    result_uid: str
    #: Of the result's syntax and data set.
    digest: str | None
    #: As JSON. None once it has been undone.
    decision: str | None
    at: float
    #: Below the state folder.
    original: str | None = None
    original_sha256: str | None = None
    original_bytes: int = 0
    #: Once the original has moved into this pack, `original` is its name there.
    pack: str | None = None
    #: A digest of the result's pixels alone. Format 1 has none.
    pixels: str | None = None
    #: The AE title that the source had it from, which a PACS forgets once it is replaced.
    sender: str | None = None
    #: 1 if its original came again after a purge, and so may have a newer header than the result.
    resent: int = 0

    @property
    def decided(self) -> Decision | None:
        return Decision.from_dict(json.loads(self.decision)) if self.decision else None

    @property
    def is_lossy(self) -> bool:
        return bool(self.decision) and json.loads(str(self.decision))["action"] == "lossy"

    @property
    def kept(self) -> Original | None:
        if not self.original:
            return None
        return Original(self.original, str(self.original_sha256), self.original_bytes, self.pack)

    def keeping(self, original: Original | None) -> "Record":
        """`original_bytes` is what it takes under the state folder."""
        return replace(
            self,
            original=original.path if original else None,
            original_sha256=original.sha256 if original else None,
            original_bytes=original.size if original and not original.pack else 0,
            pack=original.pack if original else None,
        )


@dataclass(frozen=True)
class Step:
    """One instance's part in changing a series. It is on disk before the server is touched."""

    #: What will be true afterwards. With no decision, the original goes back.
    record: Record
    #: The result to store, below the state folder. None if there is none.
    file: str | None = None
    #: The series, the UID and the digest of each instance that it replaces.
    replaces: tuple[tuple[str, str, str | None], ...] = ()
