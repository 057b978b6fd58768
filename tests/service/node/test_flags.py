"""`daic flags`."""

import shlex

import pytest

from daic import ReasonCode
from tests.support import peers
from tests.support.images import head, image
from tests.support.peers import destination, pacs
from tests.support.tools import daic, free_port, records, wait_for


@pytest.mark.slow
def test_a_flag_is_explained_and_cleared_and_its_series_is_still_not_pruned(tmp_path):
    archive, port = tmp_path / "a", free_port()
    first, second, other, twin, free = (
        image(head(n), StudyInstanceUID=study, SeriesInstanceUID=f"{study}.1", SOPInstanceUID=name)
        for n, (study, name) in enumerate(
            [("1.1", "2.1"), ("1.1", "2.1"), ("1.2", "2.2"), ("1.2", "2.2"), ("1.3", "2.3")]
        )
    )
    with pacs(port), peers.node(archive, config=destination("vault", port)) as node:
        assert "Nothing is flagged" in node.daic("flags").stderr
        node.send(first, second, other, twin, free)
        node.delivered()
        listed = node.daic("flags").stdout
        assert ReasonCode.UID_CONFLICT.advice in listed and str(first.PatientName) not in listed
        (flag,) = records("flags", "--archive", archive, "--study", "1.1")
        assert (flag["source_uid"], flag["flag_code"]) == ("2.1", "uid_conflict")
        assert "no study" in node.daic("flags", "clear", "--study", "7", status=2).stderr
        assert "'clear'" in node.daic("flags", "claer", status=2).stderr

        assert flag["clear_command"] in listed
        assert "1 flag cleared" in daic(*shlex.split(flag["clear_command"])[1:]).stderr
        assert [each["study_uid"] for each in records("flags", "--archive", archive)] == ["1.2"]
        node.daic("flags", "clear")
        assert node.status()["attention"] == []

        node.reload("prune_days = 0\n" + destination("vault", port))
        wait_for(lambda: not node.query("SELECT 1 FROM objects WHERE settled_at IS NOT NULL"))
        assert [row["study_uid"] for row in node.rows() if row["pruned_at"]] == ["1.3"]
