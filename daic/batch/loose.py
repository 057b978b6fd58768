"""Runs the series planner over objects that a program hands in, in this process."""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from daic.batch import executors, jobs
from daic.batch.jobs import Job, Outcome
from daic.batch.series import Work, run_series
from daic.pipeline.members import survey
from daic.pipeline.series import Member, plan_series
from daic.policy.schema import Policy


def recompress_files(
    paths: Sequence[Path], policy: Policy, scratch: Path, referenced: Container[str]
) -> Iterator[tuple[int, Outcome]]:
    """Each file's place in `paths`, and its result in `scratch`."""
    groups: dict[str | int, list[tuple[int, Member]]] = defaultdict(list)
    protected: set[str] = set()
    studies: dict[str, list[str]] = defaultdict(list)
    for index, path in enumerate(paths):
        with path.open("rb") as file:
            member = survey(file, sources=policy.protect_sources, scratch=scratch)
        protected |= member.references
        if member.study:
            studies[member.study].append(member.acquisition)
        groups[member.key or index].append((index, member))

    def is_referenced(uid: str) -> bool:
        return uid in protected or uid in referenced

    def work(group: list[tuple[int, Member]]) -> Work[None, int]:
        members = [member for _, member in group]
        plan = plan_series(members, is_referenced, None, studies[members[0].study])
        todo = (
            (index, replace(job, source=paths[index], referenced=is_referenced(member.uid)))
            for index, member in group
        )
        return Work(None, plan, todo)

    job = Job(Path(), jobs.pack(policy), scratch)
    with executors.in_process() as engine:
        for finished in run_series(map(work, groups.values()), engine):
            for _, error in finished.failed:
                raise error
            yield from finished.done
