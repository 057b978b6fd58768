"""`daic restore` and a running node may both set about one series."""

import pytest

from daic_service.node.archive import restore
from daic_service.node.commands.shared import existing, opened
from tests.support import peers
from tests.support.images import slices


@pytest.mark.slow
@pytest.mark.parametrize("copied", [False, True])
def test_the_slower_of_two_restores_reports_no_loss(tmp_path, monkeypatch, copied):
    with peers.node(tmp_path / "a") as node:
        node.send(*slices(2))
        assert [row["action"] for row in node.settled()] == ["lossy"] * 2
        node.stop()
    copy_of = restore.copy_of

    def overtaken(*arguments):
        monkeypatch.undo()
        copy = copied and copy_of(*arguments)
        node.daic("restore", "--study", "1.2.3")
        return copy or copy_of(*arguments)

    monkeypatch.setattr(restore, "copy_of", overtaken)
    with opened(archive := existing(node.archive, None)) as ledger:
        paths = restore.Restorer(archive, ledger).restore(ledger.objects.with_id(1))
    assert sorted(paths) == node.files() and len(paths) == 2
    assert [(row["state"], row["flag"]) for row in node.rows()] == [("restored", None)] * 2
