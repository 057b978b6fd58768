"""`daic check` in histories that are written out."""

import json
import shutil
from functools import partial

import pytest

from daic_service.commands.check import check
from tests.simulation.images import SLICES
from tests.simulation.migration import Migration
from tests.simulation.node import Node
from tests.simulation.test_known_histories import SETUP, SITE, history


def findings(state, **flags):
    where = "state" if isinstance(state, Migration) else "archive"
    run = state.step(partial(check, json=True, **{where: state.world.disk.root}, **flags), None)[0]
    found = [json.loads(line) for line in run.said.splitlines() if line.startswith("{")]
    assert run.status == bool(found), run.said
    return [(each["code"], each["repaired"]) for each in found]


@pytest.mark.parametrize("loss", ["older", "missing", "damaged"])
def test_a_migrations_old_database_is_noticed_and_repaired(loss):
    with history(Migration, "purged") as state:
        state.begin(SITE, by_age=False, first=1, fault=None)
        backup = state.database.read_bytes()
        state.store("1.2", late=False)
        state.replace(None)
        state.database.write_bytes({"older": backup, "missing": b"", "damaged": b"rot" * 999}[loss])
        for _ in range(2):
            assert findings(state) == [(f"ledger_{loss}", False)]
        assert findings(state, repair=True) == [(f"ledger_{loss}", True)]
        assert findings(state, read_data=True, remote=True) == []
        state.purge(0, None)
        assert not list(state.world.disk.root.glob("originals/**/*.dcm"))


def test_a_migrations_files_are_mended_from_what_is_left():
    with history(Migration) as state:
        state.begin(SITE, by_age=False, first=2, fault=None)
        root = state.world.disk.root
        record, (lossless,) = next(root.glob("records/*/*.json")), root.glob("originals/*/1.2.1/*")
        moved, sound = next(root.glob("originals/1.1/*/*")), lossless.read_bytes()
        record.write_bytes(record.read_bytes().replace(b"1", b"3", 1).replace(b"uid", b"uif", 1))
        shutil.move(moved, root / "originals/moved.dcm")
        lossless.write_bytes(sound[:-1] + bytes([sound[-1] ^ 1]))
        assert sorted(findings(state, read_data=True, repair=True, remote=True)) == [
            ("original_damaged", True),
            ("original_missing", True),
            ("record_damaged", True),
            ("unknown_original", False),
        ]
        assert lossless.read_bytes() == sound
        (root / "originals/moved.dcm").unlink()
        assert findings(state, read_data=True) == []


@pytest.mark.parametrize("machine", [Migration, Node])
def test_what_a_pacs_has_lost_is_reported_and_not_sent_again(machine):
    with history(machine) as state:
        if machine is Node:
            state.begin(SITE, SETUP, 2, "on arrival", None)
        else:
            state.begin(SITE, by_age=False, first=2, fault=None)
        assert findings(state, remote=True) == []
        state.delete(SLICES[0], whole_study=False)
        assert findings(state) == []
        assert findings(state, remote=True, repair=True) == [("remote_absent", False)]
        state.world.offers = {"answers": False}
        assert findings(state, remote=True) == [("remote_unknown", False)]
        state.world.offers = {}
