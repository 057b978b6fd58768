"""`daic check --read-data` against `sha256sum` on the same files, and its memory."""

import hashlib
import os
from contextlib import closing
from math import inf
from pathlib import Path

from benchmarks.measuring import DAIC, seconds, seconds_and_peak_mb, show, tool
from daic.pipeline.decision import Decision
from daic.pipeline.series import Member
from daic.reasons import ReasonCode
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Content
from daic_service.node.recovery.record_files import write_records

#: A CT slice as a lossy result, and as its kept original.
_RESULT_BYTES, _ORIGINAL_BYTES = 55_000, 200_000
_COUNTS = (1000, 10_000)


def run(folder: Path) -> None:
    archive, rows, before = Archive(folder / "archive"), [], 0
    for count in _COUNTS:
        _fill(archive, range(before, before := count))
        files = (archive.root, "-type", "f", "-size", "+50k", "-not", "-name", "ledger*")
        plain = seconds(["find", *files, "-exec", tool("sha256sum"), "{}", "+"])
        ours, peak = seconds_and_peak_mb([*DAIC, "check", "--archive", archive.root, "--read-data"])
        megabytes = count * (_RESULT_BYTES + _ORIGINAL_BYTES) / 1e6
        rates = (f"{megabytes / each:,.0f}" for each in (plain, ours))
        rows.append((f"{count:,}", *rates, f"{plain / ours:.2f}", f"{peak:.0f}"))
    heading = ("instances", "sha256sum, MB/s", "check, MB/s", "ratio", "peak MB")
    show("check --read-data, with its start, from the page cache", [heading, *rows])


def _fill(archive: Archive, numbers: range) -> None:
    """Random bytes will do, since a check parses no archived file."""
    decision, noise = Decision.of("lossy", ReasonCode.RECOVERED), os.urandom(_ORIGINAL_BYTES)
    with archive.owned(), closing(Ledger(archive.ledger)) as ledger:
        with ledger.transaction():
            for n in numbers:
                member = Member(uid=f"1.3.{n}", study=f"1.1.{n // 200}", series=f"1.2.{n // 200}")
                source = Content(hashlib.sha256(member.uid.encode()).hexdigest(), 530_000)
                row = ledger.objects.enter(source, 0, "CT", member)
                path = Path(member.study, member.series, f"{member.uid}.dcm")
                result = _write(archive.root / path, noise[:_RESULT_BYTES])
                kept = _write(archive.original(source.sha256), noise)
                ledger.objects.archive(
                    row, decision, path, result.sha256, original=kept, shadow_bytes=None
                )
        write_records(archive, ledger, inf)


def _write(path: Path, data: bytes) -> Content:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return Content(hashlib.sha256(data).hexdigest(), len(data))
