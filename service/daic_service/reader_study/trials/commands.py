"""What the study commands do for a trial."""

import math
import random
from collections.abc import Collection, Sequence
from dataclasses import asdict
from pathlib import Path

from daic.cli import terminal
from daic.errors import UsageError
from daic.evidence.reader_study.mrmc import LEAST_PATIENTS
from daic.evidence.reader_study.planning import POWER, cases_needed, power
from daic.evidence.training.tables import format_table
from daic.policy.schema import Policy
from daic.reports import reader_study
from daic.runtime.files import write_atomically
from daic.runtime.wording import counted
from daic_service.reader_study.design import Design
from daic_service.reader_study.trials import cases
from daic_service.reader_study.trials.builder import PRACTICE, build
from daic_service.reader_study.trials.results import Results
from daic_service.reader_study.trials.store import patients

#: Advice is for at most this many slices of a patient, since more of them add little.
_MOST_PER_PATIENT = 10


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
        _plan(count, len(set(patients(folder).values())), design)


def _plan(count: int, people: int, design: Design) -> None:
    chance = power(count, design.readers, design.margin, count / people)
    each = min(round(count / people), _MOST_PER_PATIENT)
    if people < LEAST_PATIENTS:
        terminal.say(
            f"daic: warning: the cases come from {counted(people, 'patient')}, and it takes at "
            f"least {LEAST_PATIENTS} to show non-inferiority"
        )
    terminal.show(
        f"If nothing is lost, this study's chance of showing non-inferiority, within a margin of "
        f"{design.margin:g} in the wAFROC area, is about {chance:.0%}. For {POWER:.0%} it takes:"
    )
    rows = []
    for readers in sorted({max(design.readers, 2), 3, 5, 8, 12}):
        size = "no number of cases"
        if need := cases_needed(readers, design.margin, each):
            size = f"{counted(need, 'case')} of {counted(math.ceil(need / each), 'patient')}"
        rows.append((counted(readers, "reader"), size))
    terminal.table(rows, ">")


def report(folder: Path, page: Path, without: Collection[str], *, json: bool) -> None:
    results = Results(folder, without)
    if results.design.task == "detect":
        found, ratio = results.detection(), results.median_ratio()
        cautions = list(results.cautions(found))
        reader_study.write_detection(
            page, found, f"{results.about} Median ratio {ratio:.1f}:1.", cautions
        )
        record = asdict(found) | {"ratio": ratio}
        lines = [
            f"Compressed against original: {found.conclusion}. {found.why}",
            f"The wAFROC area changes by {found.wafroc.difference:+.3f}; "
            f"the margin is {found.margin:g}.",
        ]
    else:
        thresholds, cautions = results.thresholds(), list(results.cautions())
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
