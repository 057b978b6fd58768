"""`daic compress`."""

import sys
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from daic.cli import options, terminal
from daic.errors import UsageError
from daic.runtime.wording import counted, size

if TYPE_CHECKING:
    from daic.batch.run import Entry
    from daic.batch.summary import Summary
    from daic.policy.schema import Policy

_MOST_WARNINGS = 20


def compress(
    inputs: options.Inputs,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="OUT", help="The folder to write.")
    ] = None,
    codec: options.Codec = None,
    policy: options.PolicyName = "default",
    model: options.ModelFile = None,
    assume_body_part: options.BodyPart = None,
    effort: options.Effort = None,
    plain: options.Plain = False,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    timeout: Annotated[
        float,
        Option(min=1, metavar="SECONDS", help="When a worker on a small file counts as hung."),
    ] = 120,
    dry_run: Annotated[bool, Option("--dry-run", help="Decide, and write no image.")] = False,
    copy_other: Annotated[
        bool, Option("--copy-other", help="Also copy the files that are not DICOM.")
    ] = False,
    json: options.Json = False,
    report: options.Report = None,
    lossless_codec: options.LosslessCodec = None,
) -> None:
    """Compress files and folders into a mirror of them.

    Inputs are never changed. Run it again to finish an interrupted run. Exits 1 if a DICOM file did
    not reach the output.
    """
    from daic.batch import executors

    if output is None and not dry_run:
        raise UsageError("say where to write with -o OUT, or pass --dry-run")
    with ExitStack() as stack:
        # First of all, so that a worker starts up beside this process.
        local = None if scheduler else stack.enter_context(executors.local(jobs))

        from daic.batch.plan import Plan
        from daic.batch.run import Run
        from daic.batch.summary import Summary
        from daic.reports.highlights import Highlights
        from daic.runtime.files import check_destination

        chosen = options.load_policy(
            policy,
            codec=codec,
            lossless_codec=lossless_codec,
            model=model,
            assume_body_part=assume_body_part,
            effort=effort,
            plain=plain,
        )
        check_destination(report, inputs)
        summary, highlights, resumed = Summary(), Highlights(), 0
        plan = stack.enter_context(closing(Plan(inputs, output)))
        engine = local or stack.enter_context(executors.cluster(str(scheduler)))
        run = Run(plan, None if dry_run else output, chosen, timeout, copy_other=copy_other)
        entries = stack.enter_context(closing(run.entries(engine)))
        try:
            for entry in terminal.progress(entries, len(plan), "Compressing"):
                tell(entry, summary, json=json)
                resumed += entry.resumed
                if report:
                    highlights.add(entry)
        except KeyboardInterrupt:
            terminal.say("Stopped. Nothing is half written; the same command finishes the rest.")
            raise Exit(130) from None
    summarise(summary, chosen, resumed, dry_run)
    if report:
        from daic.reports.batch import write_report

        write_report(report, summary, highlights, chosen, dry_run=dry_run)
        terminal.say(f"Report: {report}")
    if "failed" in summary.by_action:
        raise Exit(1)


def tell(entry: "Entry", summary: "Summary", *, json: bool) -> None:
    """Counts one file, and says what cannot wait for the summary."""
    summary.add(decision := entry.decision)
    if json:
        terminal.show_json(entry.to_dict())
    if decision.needs_attention and summary.needs_attention <= _MOST_WARNINGS:
        terminal.say(f"{entry.source}: {decision.action}: {decision.explanation}")


def summarise(summary: "Summary", policy: "Policy", resumed: int, dry_run: bool) -> None:
    from daic.pipeline.decision import ACTIONS
    from daic.search.noise.rule import kept_in_words

    written = summary.written
    rows: list[tuple[str, str, str]] = []
    terminal.say(
        f"{counted(written.files, 'file')}: {size(written.bytes_in)} → {size(written.bytes_out)}, "
        f"{'would save' if dry_run else 'saved'} {size(written.saved)} ({written.saved_share:.0%})"
    )
    for action in ACTIONS:
        for name, each in sorted(summary.judged.items()) if action == "lossy" else ():
            why = f"accepted at {each.ratio:.1f}:1 against raw pixels, by "
            if each.detectability:
                kept = kept_in_words(each.detectability, each.dose_share)
                why += f"their own noise: at worst {kept}"
            rows.append((f"{each.files:,}", action, why if each.detectability else f"{why}{name}"))
        for (its_action, reason), count in summary.reasons.most_common():
            if its_action == action:
                rows.append((f"{count:,}", action, reason))
    if rows:
        terminal.table(rows, "><", sys.stderr)
    if policy.rules:
        terminal.say("Rules, and how many files each matched:")
        names = dict.fromkeys(rule.name for rule in policy.rules)
        terminal.table([(f"{summary.rules[name]:,}", name) for name in names], "><", sys.stderr)
    if resumed:
        terminal.say(f"An earlier run had finished {resumed:,} of them.")
    if summary.needs_attention > _MOST_WARNINGS:
        terminal.say(f"{summary.needs_attention:,} files need attention; --json lists them all.")
