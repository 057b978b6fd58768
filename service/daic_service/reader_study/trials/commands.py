"""What the study commands do for a trial."""

import random
from collections.abc import Collection, Sequence
from dataclasses import asdict
from pathlib import Path

from daic.cli import terminal
from daic.errors import UsageError
from daic.evidence.reader_study.mrmc import POWER, cases_needed, power
from daic.evidence.training.tables import format_table
from daic.policy.schema import Policy
from daic.reports import reader_study
from daic.runtime.files import write_atomically
from daic.runtime.wording import counted
from daic_service.reader_study.design import Design
from daic_service.reader_study.trials import cases
from daic_service.reader_study.trials.builder import PRACTICE, build
from daic_service.reader_study.trials.results import Results


def create(
    folder: Path,
    inputs: Sequence[Path],
    findings: Path | None,
    design: Design,
    policy: Policy,
    seed: int,
) -> None:
    wanted, about = design.slices + PRACTICE, f"Policy {policy.id}."
    if findings:
        if design.task != "detect":
            raise UsageError("--findings is for --task detect")
        own = list(
            terminal.progress(cases.listed(findings, inputs, design, policy), None, "Building")
        )
        random.Random(seed).shuffle(own)
        # Practice shows one case of each kind, if there is one.
        firsts = list({bool(each.lesions): each for each in reversed(own)}.values())
        found = iter([*firsts, *(each for each in own if each not in firsts)])
        about += " The site's own findings."
    else:
        found = terminal.progress(
            cases.drawn(inputs, design, policy, wanted, seed), wanted, "Building"
        )
        about += f" Inserted lesions of {design.lesion_mm:g} mm." * (design.task == "detect")
    if design.task == "detect" and design.levels != (1,):
        about += f" Compressed with {design.levels[0]:g} times the policy's step."
    count = build(folder, found, design, about, seed)
    if count < design.slices and not findings:
        terminal.say(f"Only {counted(count, 'slice')} could be used, not {design.slices}.")
    terminal.show(
        f"Wrote {folder}: {counted(count, 'case')} for each of {counted(design.readers, 'reader')}."
    )
    if design.task == "detect":
        _plan(count, design)


def _plan(count: int, design: Design) -> None:
    chance = power(count, design.readers, design.margin)
    terminal.show(
        f"If nothing is lost, this study's chance of showing that within a margin of "
        f"{design.margin:g} is about {chance:.0%}. For {POWER:.0%} it takes:"
    )
    needs = (
        (n, cases_needed(n, design.margin)) for n in sorted({max(design.readers, 2), 3, 5, 8, 12})
    )
    terminal.table(
        [
            (counted(n, "reader"), counted(need, "case") if need else "no number of cases")
            for n, need in needs
        ],
        ">",
    )


def report(folder: Path, page: Path, without: Collection[str], *, json: bool) -> None:
    results = Results(folder, without)
    cautions = list(results.cautions())
    if results.design.task == "detect":
        found, ratio = results.detection(), results.median_ratio()
        reader_study.write_detection(
            page, found, f"{results.about} Median ratio {ratio:.1f}:1.", cautions
        )
        record = asdict(found) | {"ratio": ratio}
        lines = [
            f"Compressed against original: {found.verdict}. {found.why}",
            f"The area under the ROC curve changes by {found.difference:+.3f}; "
            f"the margin is {found.margin:g}.",
        ]
    else:
        thresholds = results.thresholds()
        reader_study.write_comparison(page, thresholds, results.about, cautions)
        record = {"readers": list(map(asdict, thresholds))}
        lines = [f"{each.reader} {each.summary}." for each in thresholds]
    if json:
        terminal.show_json(record | {"cautions": cautions})
    for line in () if json else (*lines, *cautions):
        terminal.show(line)
    terminal.say(f"Report: {page}")


def export(folder: Path, table: Path, without: Collection[str]) -> int:
    rows = list(Results(folder, without).table())
    write_atomically(table, format_table(rows))
    return len(rows) - 1
