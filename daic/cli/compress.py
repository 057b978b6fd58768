"""`daic compress`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from daic.cli import options, terminal
from daic.errors import UsageError
from daic.reasons import ReasonCode
from daic.runtime.wording import counted, size

if TYPE_CHECKING:
    from daic.batch.executors import Engine
    from daic.batch.jobs import Transcoding
    from daic.batch.run import Entry
    from daic.batch.summary import Summary
    from daic.policy.schema import Policy

_MOST_WARNINGS = 20


def compress(
    inputs: options.Inputs,
    output: options.Output = None,
    codec: options.Codec = None,
    policy: options.PolicyName = "default",
    model: options.ModelFile = None,
    assume_body_part: options.BodyPart = None,
    effort: options.Effort = None,
    plain: options.Plain = False,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    timeout: options.Timeout = 120,
    dry_run: options.DryRun = False,
    copy_other: options.CopyOther = False,
    json: options.Json = False,
    report: options.Report = None,
    lossless_codec: options.LosslessCodec = None,
    force_lossless: Annotated[
        str | None,
        Option(
            metavar="CODEC",
            help="Put every image in this lossless codec, such as jpeg-lossless, even if it grows.",
        ),
    ] = None,
) -> None:
    """Compress files and folders into a mirror of them.

    Inputs are never changed. Run it again to finish an interrupted run. Exits 1 if a DICOM file did
    not reach the output, or an image could not be put in the codec of --force-lossless.
    """
    choices = codec, lossless_codec, model, assume_body_part, effort, plain
    if force_lossless is not None and (any(choices) or policy not in ("default", "lossless")):
        raise UsageError(
            "--force-lossless decides for every image, so leave out --policy, --codec, "
            "--lossless-codec, --model, --assume-body-part, --effort and --no-tissue-aware"
        )
    options.check_not_url("--report", report)
    with starting(output, jobs, scheduler, dry_run=dry_run) as engine:
        from daic import registry
        from daic.batch.jobs import Transcoding
        from daic.reports.highlights import Highlights
        from daic.runtime.files import check_destination

        forced = None
        if force_lossless is not None:
            registry.lossless_codec(force_lossless)
            name = registry.check_name(registry.CODECS, force_lossless)
            policy, lossless_codec, forced = "lossless", [name], Transcoding(name)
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
        highlights = Highlights()
        summary = mirror(
            inputs,
            output,
            chosen,
            engine,
            transcoding=forced,
            timeout=timeout,
            dry_run=dry_run,
            copy_other=copy_other,
            json=json,
            watch=highlights.add if report else None,
        )
    if report:
        from daic.reports.batch import write_report

        write_report(report, summary, highlights, chosen, dry_run=dry_run)
        terminal.say(f"Report: {report}")
    if "failed" in summary.by_action or summary.codes[ReasonCode.SYNTAX_NOT_POSSIBLE]:
        raise Exit(1)


@contextmanager
def starting(
    output: Path | None, jobs: int | None, scheduler: str | None, *, dry_run: bool
) -> Iterator[Callable[[], "Engine"]]:
    """Call it before any heavy import, so that a worker starts up beside this process.

    A cluster is waited for only when the engine is asked for, after the arguments are checked.
    """
    from daic.batch import executors

    if output is None and not dry_run:
        raise UsageError("say where to write with -o OUT, or pass --dry-run")
    options.check_not_url("-o", output)
    with ExitStack() as stack:
        local = None if scheduler else stack.enter_context(executors.local(jobs))
        yield lambda: local or stack.enter_context(executors.cluster(str(scheduler)))


def mirror(
    inputs: list[Path],
    output: Path | None,
    policy: "Policy",
    engine: Callable[[], "Engine"],
    *,
    transcoding: "Transcoding | None",
    timeout: float,
    dry_run: bool,
    copy_other: bool,
    json: bool,
    watch: Callable[["Entry"], None] | None = None,
) -> "Summary":
    """The run of `compress` and of `decompress`, with all that it prints."""
    from daic.batch.plan import Plan
    from daic.batch.run import Run
    from daic.batch.summary import Summary

    summary, resumed = Summary(), 0
    label = "Decompressing" if transcoding and not transcoding.codec else "Compressing"
    with closing(Plan(inputs, output)) as plan:
        root = None if dry_run else output
        run = Run(plan, root, policy, timeout, copy_other=copy_other, transcoding=transcoding)
        with closing(run.entries(engine())) as entries:
            try:
                for entry in terminal.progress(entries, len(plan), label):
                    tell(entry, summary, json=json)
                    resumed += entry.resumed
                    if watch:
                        watch(entry)
            except KeyboardInterrupt:
                terminal.say("Stopped. No file is half written. Run the same command to continue.")
                raise Exit(130) from None
    summarise(summary, policy, resumed, dry_run)
    return summary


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
    if written.saved < 0:
        change = f"{'would grow' if dry_run else 'grew'} by {size(-written.saved)}"
    else:
        change = f"{'would save' if dry_run else 'saved'} {size(written.saved)}"
    terminal.say(
        f"{counted(written.files, 'file')}: {size(written.bytes_in)} → {size(written.bytes_out)}, "
        f"{change} ({abs(written.saved_share):.0%})"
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
