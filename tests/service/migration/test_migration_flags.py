"""A migration's findings last until they are mended or cleared."""

import json
import shlex
import sys
from contextlib import closing
from types import SimpleNamespace

import pytest

from daic import ReasonCode
from daic.errors import UsageError
from daic_service.commands.flags import flags
from daic_service.migration.flags import keep
from daic_service.migration.state import State
from daic_service.migration.trip import Trip
from daic_service.pacs.query import Found
from daic_service.replacement.change import ObstacleError


@pytest.fixture
def run(tmp_path, capsys):
    def run(job, code=None, outcome=None, dry_run=False):
        trip = Trip(Found("1.2"))
        if code:
            trip.fail(ObstacleError(code), "1.2.3")
        trip.outcome = outcome or trip.outcome
        keep(SimpleNamespace(state=state, dry_run=dry_run), trip, job, whole=True)
        capsys.readouterr()
        flags(state=state.root, json=True)  # While the run holds its lock.
        return [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    with closing(State(tmp_path / "my state")) as state:
        yield run


def test_a_failure_stays_until_the_same_job_finishes_the_study(run, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["daic", "migrate", "--undo", "--state", "my state"])
    assert run("undo", ReasonCode.NO_ROOM, dry_run=True) == []
    run("undo", ReasonCode.NO_ROOM)
    (flag,) = run("undo", ReasonCode.NO_ROOM)
    assert flag["command"].endswith("&& daic migrate --undo --state 'my state'")
    assert run("migrate") == run("undo", outcome="other") == [flag]
    assert run("undo") == []


def test_harm_that_is_done_stays_until_it_is_cleared(run, tmp_path):
    run("migrate", ReasonCode.PATIENT_RECYCLED)
    (flag,) = run("migrate")
    root = tmp_path / "my state"
    assert shlex.split(flag["clear_command"])[3:] == ["--state", str(root), "--study", "1.2"]
    with pytest.raises(UsageError, match="no flagged study"):
        flags("clear", state=root, study="1.3")
    flags("clear", state=root, study="1.2")
    assert run("migrate") == []
