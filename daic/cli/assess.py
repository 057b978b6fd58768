"""`daic assess`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from daic.cli import options, terminal
from daic.errors import ImageError, UsageError
from daic.runtime.wording import counted, figure, probability

if TYPE_CHECKING:
    from daic.pipeline.decision import Record


def assess(
    original: Annotated[
        Path, Argument(metavar="ORIGINAL", help="The original: a file or a folder.")
    ],
    other: Annotated[Path, Argument(metavar="OTHER", help="The compressed file or folder.")],
    metric: options.Metrics = None,
    policy: options.PolicyName = "default",
    model: options.ModelFile = None,
    assume_body_part: options.BodyPart = None,
    codec: Annotated[
        str | None,
        Option(metavar="NAME", help="The codec that made OTHER, if the file does not say."),
    ] = None,
    window: Annotated[
        str | None, Option(metavar="NAME", help="The window that ordinary images were made with.")
    ] = None,
    json: options.Json = False,
    report: options.Report = None,
) -> None:
    """Judge compressed images from any encoder.

    Takes two DICOM files, two folders or two ordinary images. Exits 0 if accepted, 1 if not.
    """
    from daic.evidence.audit.comparing import compare
    from daic.evidence.audit.findings import findings
    from daic.evidence.audit.pairing import Pair, pairs
    from daic.runtime.files import check_destination

    chosen = options.load_policy(policy, model=model, assume_body_part=assume_body_part)
    metrics = options.metric_names(metric)
    check_destination(report, [original, other])
    folders = _both_folders(original, other)
    records, worst = [], None
    for pair in pairs(original, other) if folders else [Pair(original, other)]:
        record: Record = {key: value and str(value) for key, value in vars(pair).items()}
        try:
            if pair.original is None or pair.other is None:
                raise ImageError(f"nothing in {original if pair.other else other} matches it")
            comparison = compare(pair.original, pair.other, chosen, codec=codec, window=window)
            record |= findings(comparison, metrics)
            if worst is None or _standing(record) < _standing(worst[1]):
                worst = comparison, record
        except (ImageError, UsageError) as error:
            if not folders:
                raise
            record |= {"accepted": False, "identical": False, "reason": str(error)}
        records.append({key: value for key, value in record.items() if key != "windows"})
        if json:
            terminal.show_json(record)
        elif folders:
            terminal.show(f"{pair.other or pair.original}: {_outcome(record)}")
        if not json and "windows" in record and (metrics or not folders):
            show_windows(record["windows"])
    if worst is None:
        raise UsageError(f"no image in {other} could be compared with one in {original}")
    for message in worst[1]["warnings"]:
        terminal.say(f"daic: warning: {message}")
    if report:
        from daic.reports.assessment import write_report

        write_report(report, *worst, records if folders else [])
        terminal.say(f"Report: {report}")
    if folders:
        _conclude(records)
    else:
        _conclude_one(records[0], json)


def _both_folders(original: Path, other: Path) -> bool:
    for path in (original, other):
        if not path.exists():
            raise UsageError(f"there is no file or folder {path}; check the path")
    if original.is_dir() != other.is_dir():
        raise UsageError("give two files or two folders, not one of each")
    return original.is_dir()


def _standing(record: "Record") -> tuple[bool, bool, bool, float]:
    return record["identical"], record["margin"] is None, record["accepted"], record["margin"] or 0


def _outcome(record: "Record") -> str:
    if record["identical"]:
        return "identical"
    return "accepted" if record["accepted"] else f"not accepted: {record['reason']}"


def _conclude_one(record: "Record", json: bool) -> None:
    tell = terminal.say if json else terminal.show
    if record["max_error"] is not None:
        tell(f"Largest error: {record['max_error']:g} {record['unit']}")
    tell(f"{'Accepted' if record['accepted'] else 'Not accepted'}: {record['reason']}")
    if not record["accepted"]:
        raise Exit(1)


def _conclude(records: "list[Record]") -> None:
    """An archive's lossless copies need no verdict, so they do not fail an audit."""
    outcomes = [_outcome(record) for record in records]
    accepted, identical = outcomes.count("accepted"), outcomes.count("identical")
    rest = len(records) - accepted - identical
    terminal.say(
        f"{counted(len(records), 'image')}: {accepted} accepted, {identical} identical, "
        f"{rest} not accepted"
    )
    if rest:
        raise Exit(1)


def show_windows(windows: "Record") -> None:
    """One column for each window."""
    found = list(windows.values())
    names = dict.fromkeys(name for window in found for name in window["metrics"])
    rows: list[list[object]] = [["", *windows], ["visible pixels", *(w["visible"] for w in found)]]
    rows += [[name, *(figure(w["metrics"].get(name), 5) for w in found)] for name in names]
    posteriors = [window["posterior"] or {"none": 0} for window in found]
    if any(window["posterior"] for window in found):
        beliefs = (probability(each.get("does_not_compromise")) for each in posteriors)
        rows.append(["P(does_not_compromise)", *beliefs])
        rows.append(["verdict", *(max(each, key=each.__getitem__) for each in posteriors)])
    terminal.table(rows, "<>")
