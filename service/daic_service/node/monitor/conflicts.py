"""What a person needs to know of a UID conflict before accepting it as a correction."""

from contextlib import suppress

from daic.errors import ImageError
from daic.reasons import ReasonCode
from daic_service.files.header import differing_attributes
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.monitor.remedies import Case


def versions(case: Case, archive: Archive, ledger: Ledger) -> list[tuple[str, str]]:
    """For one instance of the case. It names attributes, and never shows their values."""
    if case.flag_code != ReasonCode.UID_CONFLICT:
        return []
    rows = ledger.objects.matching(case.study_uid, None, case.source_uid)
    if len(held := sorted((e for e in rows if e.current[0]), key=lambda each: each.id)) < 2:
        return []
    earlier, later = (archive.file(each.current[0]) for each in (held[0], held[-1]))
    found = [
        ("earlier file", str(earlier)),
        ("later file", str(later)),
        ("sent by", held[-1].sender),
    ]
    with suppress(ImageError, OSError):
        found.append(
            ("differs in", ", ".join(differing_attributes(later, earlier)) or "no attribute")
        )
    return found
