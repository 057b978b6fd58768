"""Every finding of `daic check`, every flag and every reason code, with what to do."""

import inspect
import re
from collections.abc import Iterator

from daic import ReasonCode
from daic_service.files.findings import Fault
from manual.markdown import prose, table

_HEADINGS = ("code", "what it means", "what to do")


def lines() -> Iterator[str]:
    yield from ("## Findings of daic check", "")
    found = (
        (f"`{e}`", prose(f"{e.sentence[0].upper()}{e.sentence[1:]}."), prose(e.advice))
        for e in Fault
    )
    yield from table(_HEADINGS, found)
    yield from ("## Flags and reason codes", "")
    yield "Each record has a `reason_code`, and each flag has a `flag_code`. Both are listed here."
    yield "The words in italics are the ones that daic prints."
    yield ""
    # The comments in the class divide it into groups.
    _, *parts = re.split(r"^    # (.+)\.$", inspect.getsource(ReasonCode), flags=re.M)
    for title, body in zip(parts[::2], parts[1::2], strict=True):
        yield from (f"### {title}", "")
        codes = (ReasonCode[name] for name in re.findall(r"^    ([A-Z_0-9]+) = ", body, re.M))
        rows = (
            (f"`{e}`", f"*{prose(e.sentence)}.* {prose(e.meaning)}", prose(e.advice)) for e in codes
        )
        yield from table(_HEADINGS, rows)
