"""What a migration says: records as it goes, and a summary and a report at the end."""

import re
import shutil
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from datetime import datetime
from pathlib import Path

from daic.batch.summary import Summary
from daic.cli import terminal
from daic.cli.compress import summarise, tell
from daic.dicom.reading import open_source, parsing
from daic.dicom.values import text
from daic.errors import ImageError
from daic.pipeline.scope.anatomy import body_part
from daic.pipeline.scope.part_names import OTHER
from daic.policy.schema import Policy
from daic.reasons import ReasonCode
from daic.reports.highlights import Highlights
from daic.runtime.wording import duration, size
from daic.version import __version__
from daic_service.migration.estimate import Row, Total
from daic_service.migration.selection import Selection
from daic_service.migration.trip import Trip

_OUTCOMES = {
    "done": "done",
    "earlier": "needed nothing",
    "changing": "still changing, and left for the next run",
    "gone": "no longer found",
    "failed": "not finished",
}
_HEADINGS = ("modality", "studies", "sampled", "size now", "saving", "time to read and code")


class Teller:
    def __init__(self, scratch: Path, server: str, *, json: bool, report: Path | None) -> None:
        self._scratch, self._server, self._json, self._report = scratch, server, json, report
        #: What each series in the report is, by its UID.
        self._labels: dict[str, str] = {}
        self.summary, self._highlights = Summary(), Highlights()
        self.outcomes: Counter[str] = Counter()
        #: Copies of the slices that the report will show.
        self._shown: dict[Path, Path] = {}
        self._advised: set[ReasonCode] = set()
        self._estimate: list[tuple[str, ...]] = []

    @property
    def failed(self) -> bool:
        return bool(self.outcomes["failed"] or self.outcomes["gone"])

    def add(self, trip: Trip, *, counted: bool = True) -> None:
        self.outcomes[trip.outcome] += counted
        for entry in trip.entries:
            tell(entry, self.summary, json=self._json)
            if self._report:
                self._highlights.add(entry)
                series, file = entry.decision.series_uid, trip.files.get(entry.source)
                if series and file and series not in self._labels:
                    self._labels[series] = _label(file)
        for note in trip.notes:
            terminal.say(note)
        for code in trip.obstacles - self._advised:
            terminal.say(f"What to do: {code.advice}")
        self._advised |= trip.obstacles
        closest = {each.source for each in self._highlights.closest}
        for name in closest & trip.files.keys():
            self._shown[name] = Path(
                shutil.copy(trip.files[name], self._scratch / f"shown-{name.name}")
            )
        for name in self._shown.keys() - closest:
            self._shown.pop(name).unlink(missing_ok=True)

    def estimate(self, rows: list[Row]) -> None:
        for row in rows if self._json else ():
            terminal.show_json({"estimate": asdict(row)})
        self._estimate = [_HEADINGS, *map(_cells, rows)]

    def studies(self) -> None:
        counts = (
            f"{self.outcomes[key]:,} {words}"
            for key, words in _OUTCOMES.items()
            if self.outcomes[key]
        )
        terminal.say(f"Studies: {', '.join(counts) or 'none matched'}.")

    def conclude(
        self, policy: Policy, selection: Selection, notes: list[str], *, dry_run: bool
    ) -> None:
        facts = {
            "Server": self._server,
            "Date": f"{datetime.now().astimezone():%Y-%m-%d %H:%M %z}",
            "Selection": str(selection),
            "Policy": policy.id,
            "Program": f"daic {__version__}",
        }
        if self.summary.by_action:
            summarise(self.summary, policy, 0, dry_run)
        self.studies()
        if self._estimate:
            terminal.table(list(facts.items()), "<", sys.stderr)
            terminal.say("Estimate for all selected studies, with 95% intervals:")
            terminal.table(self._estimate, "<>", sys.stderr)
        for note in notes:
            terminal.say(note)
        if self._report:
            from daic.reports.batch import Extras, write_report

            extras = Extras(self._shown, self._estimate, notes, facts, self._labels)
            write_report(
                self._report, self.summary, self._highlights, policy, dry_run=dry_run, extras=extras
            )
            terminal.say(f"Report: {self._report}")


def _label(file: Path) -> str:
    """No description is shown, since one may hold a name."""
    with (
        suppress(ImageError, OSError),
        file.open("rb") as stream,
        open_source(stream) as source,
        parsing(),
    ):
        part, stated = body_part(source.header), text(source.header, "BodyPartExamined")
        if part == OTHER:
            part = stated.lower() if re.fullmatch(r"[A-Z_]{1,16}", stated) else "other body part"
        return f"{text(source.header, 'Modality')[:16] or 'No modality'}, {part or 'no body part'}"
    return ""


def _cells(row: Row) -> tuple[str, ...]:
    figures = ((row.bytes, size), (row.saving, size), (row.seconds, duration))
    return (
        row.modality,
        f"{row.studies:,}",
        f"{row.sampled:,}",
        *(_range(*each) for each in figures),
    )


def _range(found: Total | None, words: Callable[[float], str]) -> str:
    if found is None:
        return "not sampled"
    if found.low is None or found.high is None:
        return f"{words(found.value)} (too few for an interval)"
    return f"{words(found.value)} ({words(found.low)} to {words(found.high)})"
