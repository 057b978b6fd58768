"""The objects that need a person."""

from dataclasses import dataclass

from daic.reasons import ReasonCode
from daic_service.node.ledger.connection import Connection

_CHOSEN = "flag IS NOT NULL AND (?1 IS NULL OR study_uid = ?1)"


@dataclass(frozen=True)
class Flag:
    study_uid: str
    series_uid: str
    source_uid: str
    path: str | None
    #: The cause, with its detail.
    flag: str
    flag_code: str | None
    #: 1 if its series can be restored from what is kept.
    has_original: int

    @property
    def code(self) -> ReasonCode:
        try:
            return ReasonCode(self.flag_code or "")
        except ValueError:
            return ReasonCode.UNKNOWN


class Flags:
    def __init__(self, db: Connection) -> None:
        self._db = db

    def raised(self, study: str | None, most: int = -1) -> list[Flag]:
        """The newest first."""
        columns = "study_uid, series_uid, source_uid, coalesce(path, restored_path) AS path, "
        columns += "original IS 'kept' OR pack IS NOT NULL AS has_original"
        query = f"SELECT {columns}, flag, flag_code FROM instances INDEXED BY flagged"
        return self._db.all(Flag, f"{query} WHERE {_CHOSEN} ORDER BY id DESC LIMIT ?2", study, most)

    def clear(self, study: str | None) -> int:
        """A person has seen them. The code stays, and goes on protecting the series."""
        change = "flag = NULL, flag_code = coalesce(flag_code, ?2)"
        query = f"UPDATE instances INDEXED BY flagged SET {change} WHERE {_CHOSEN}"
        return self._db.run(query, study, ReasonCode.UNKNOWN.value)
