"""The commands that resolve the node's flags, ready to paste into a shell."""

import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from daic.reasons import ReasonCode
from daic_service.node.ledger.flags import Flag

_RESENT = (ReasonCode.DELIVERY_UNKNOWN, ReasonCode.DELETED_IN_PACS)
_RETRIED = (ReasonCode.PATIENT_RECYCLED, ReasonCode.UPLOAD_VANISHED)


@dataclass(frozen=True)
class Case:
    """The flags of one series that have one cause."""

    study_uid: str
    series_uid: str
    #: One of the instances.
    source_uid: str
    objects: int
    flag: str
    flag_code: str
    advice: str
    #: What mends it, if a command can.
    command: str | None
    #: What takes it off the list.
    clear_command: str


def case_of(flag: Flag, root: Path, objects: int = 1) -> Case:
    def daic(*words: str) -> str:
        return shlex.join(["daic", *words, "--archive", str(root), "--study", flag.study_uid])

    command, clear = None, daic("flags", "clear")
    if flag.code == ReasonCode.RESULT_DAMAGED and flag.has_original:
        command = f"{daic('restore')} --series {shlex.quote(flag.series_uid)}"
    elif flag.code in (ReasonCode.RESULT_DAMAGED, ReasonCode.ORIGINAL_DAMAGED):
        command = shlex.join(["daic", "check", "--read-data", "--repair", "--archive", str(root)])
    elif flag.code == ReasonCode.UID_CONFLICT:
        command = daic("flags", "accept")
    elif flag.code in _RESENT:
        command = daic("queue", "resend")
    elif flag.code in _RETRIED:
        command = daic("queue", "retry")
    uids = flag.study_uid, flag.series_uid, flag.source_uid
    return Case(*uids, objects, flag.flag, str(flag.code), flag.code.advice, command, clear)


def cases(flags: Iterable[Flag], root: Path) -> Iterator[Case]:
    def key(flag: Flag) -> tuple[str, str, str]:
        return flag.study_uid, flag.series_uid, flag.flag

    for _, (first, *others) in groupby(sorted(flags, key=key), key):
        yield case_of(first, root, 1 + len(others))
