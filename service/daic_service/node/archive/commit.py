"""Puts the results of one series in the archive: all of them, or none."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from daic.batch.jobs import Outcome
from daic.batch.series import Work
from daic.pipeline.decision import Decision
from daic.pipeline.series import SeriesPlan, Standing, plan_series
from daic.reasons import ReasonCode
from daic.runtime.files import checksum, copy_into, publish_all
from daic_service.files.tree import ASIDE, place
from daic_service.node.context import QUICK_CODEC, Parts
from daic_service.node.ledger import Ledger
from daic_service.node.ledger.records import Content, Stored, original_path
from daic_service.node.log import log


@dataclass(frozen=True)
class Batch:
    """Waiting objects of one series, which are decided together."""

    rows: Sequence[Stored]
    conflict: bool = False
    #: True if it would double a slice, and so is neither filed with its series nor forwarded.
    aside: bool = False


@dataclass(frozen=True)
class _Result:
    row: Stored
    decision: Decision
    file: Path
    sha256: str
    original: tuple[Path, Content] | None = None
    shadow_bytes: int | None = None
    restore_codec: str | None = None


def plan_for(rows: Sequence[Stored], ledger: Ledger, *, shadow: bool) -> SeriesPlan:
    stored = [
        row
        for row in ledger.objects.series_of(rows[0])
        if row.state != "waiting"
        and row.reason_code not in (ReasonCode.NOT_IMAGE, ReasonCode.UID_CONFLICT)
    ]
    lossy = any(row.is_lossy for row in stored)
    # In shadow mode a late slice is tried all the same, so that the estimate has it.
    standing = Standing(lossy) if stored and (lossy or not shadow) else None
    members, study = (row.member for row in rows), ledger.objects.acquisitions(rows[0])
    return plan_series(members, ledger.objects.is_referenced, standing, study)


class Shelver:
    def __init__(self, parts: Parts, *, shadow: bool) -> None:
        self._parts, self._archive, self._ledger = parts, parts.archive, parts.ledger
        self._shadow = shadow

    def shelve(self, work: Work[Batch, Stored]) -> None:
        """If the plan no longer holds, the objects go on waiting and are planned again."""
        batch, shadow = work.about, self._shadow and work.plan.kind != "lossy"
        with ExitStack() as files:
            results = [self._result(*each, files, shadow=shadow) for each in work.done]
            results.sort(key=lambda result: result.row.id)
            paths = self._claim(results, ASIDE if batch.aside else Path())
            self._keep_originals(results)
            publish_all(
                (e.file, self._archive.root / p) for e, p in zip(results, paths, strict=True)
            )
        with self._ledger.transaction():
            if not batch.conflict and self._is_outdated(work, results):
                for path in paths:
                    (self._archive.root / path).unlink()
                return
            for result, path in zip(results, paths, strict=True):
                self._record(result, path, batch)
            self._parts.dispatcher.results(list(map(self._ledger.objects.fresh, batch.rows)))
        with self._ledger.lock:
            for row in batch.rows:  # Unless a resend has just made it wait again.
                if self._ledger.objects.fresh(row).state != "waiting":
                    (self._archive.spool / row.source_sha256).unlink()

    def _is_outdated(self, work: Work[Batch, Stored], results: list[_Result]) -> bool:
        """A key image may have come, or the series have been restored, while it was coded."""
        renamed = [each.row for each in results if each.decision.action == "lossy"]
        if any(self._ledger.objects.is_referenced(row.source_uid) for row in renamed):
            return True
        now = plan_for(work.about.rows, self._ledger, shadow=self._shadow)
        return bool(renamed) and now != work.plan

    def _result(self, row: Stored, outcome: Outcome, files: ExitStack, *, shadow: bool) -> _Result:
        decision, file = outcome.decision, outcome.file
        if file is None:  # It was acknowledged, so it is archived whatever it is.
            file = copy_into(self._archive.scratch, self._archive.spool / row.source_sha256)
            files.callback(file.unlink, missing_ok=True)
            size = file.stat().st_size
            decision = replace(decision, action="unchanged", bytes_in=size, bytes_out=size)
        if outcome.original is None:
            return _Result(row, decision, file, checksum(file))
        exact = self._result(row, outcome.original, files, shadow=False)
        if shadow:
            kept = decision.detectability and f"keeping {decision.detectability:.3f} of d′"
            verdict = kept or decision.verdict
            detail = f"{decision.codec} at {decision.ratio:.1f}:1, {verdict or 'exact'}"
            noted = exact.decision.because(
                ReasonCode.SHADOW_MODE, detail=detail, model=decision.model
            )
            return replace(exact, decision=noted, shadow_bytes=decision.bytes_out)
        original = exact.file, Content(exact.sha256, exact.decision.bytes_out)
        codec = self._restore_codec(exact.decision)
        return _Result(row, decision, file, checksum(file), original, restore_codec=codec)

    def _restore_codec(self, original: Decision) -> str | None:
        policy = self._parts.setup.policy
        by_rule = dict(zip((rule.name for rule in policy.rules), policy.variants, strict=True))
        chosen = by_rule.get(original.rule or "", policy).lossless_names
        return chosen[0] if original.codec == QUICK_CODEC and QUICK_CODEC not in chosen else None

    def _claim(self, results: list[_Result], folder: Path) -> list[Path]:
        root = self._archive.root
        names: dict[Path, Path] = {}
        for result in results:
            if result.row.path:  # Left by a try that did not finish.
                (root / result.row.path).unlink(missing_ok=True)
        with self._ledger.transaction():
            for result in results:
                row, uid = result.row, result.decision.result_uid or result.row.source_uid
                series = result.decision.result_series_uid or row.series_uid
                name = place(root / folder, row.study_uid, series, uid, result.sha256, names)
                names[name] = folder / name
                if not (root / folder / name).exists():
                    self._ledger.objects.claim(row, folder / name)
        return list(names.values())

    def _keep_originals(self, results: list[_Result]) -> None:
        """One that an unfinished try has left is not needed where the result is exact."""
        originals = self._archive.originals()
        named = [(each.original, original_path(each.row.source_sha256)) for each in results]
        originals.keep((original[0], path) for original, path in named if original)
        originals.purge(path for original, path in named if not original)

    def _record(self, result: _Result, path: Path, batch: Batch) -> None:
        row, decision = result.row, result.decision
        self._ledger.objects.archive(
            row,
            decision,
            path,
            result.sha256,
            original=result.original and result.original[1],
            shadow_bytes=result.shadow_bytes,
            restore_codec=result.restore_codec,
        )
        self._parts.story.add(
            row.study_uid, "decided", action=decision.action, reason=decision.reason
        )
        if batch.conflict or decision.needs_attention:
            objects = self._ledger.objects
            if batch.conflict:
                objects.flag(row, ReasonCode.UID_CONFLICT)
            else:
                objects.flag_decision(row, decision)
            log.warning("%s needs attention: %s", row.source_uid, objects.fresh(row).flag)
