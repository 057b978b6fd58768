"""The other tests fork daic with its libraries imported. These start it as a user does."""

import pytest

from tests.support import peers
from tests.support.images import ct, head, save
from tests.support.tools import compress, tree


def test_a_new_interpreter_writes_what_a_forked_one_does(tmp_path):
    save(ct(head()), tmp_path / "in/a.dcm")
    for name, fresh in (("new", True), ("forked", False)):
        found = compress(tmp_path / "in", tmp_path / name, "--jobs", 1, fresh=fresh)
        assert found["a.dcm"]["action"] == "lossy"
    assert tree(tmp_path / "new") == tree(tmp_path / "forked")


@pytest.mark.slow
def test_a_node_in_a_new_interpreter_archives_and_stops(tmp_path):
    with peers.node(tmp_path / "archive", fresh=True) as node:
        assert node.send(ct(head())) == [0]
        assert len(node.settled()) == len(node.files()) == 1
        node.stop()
    node.daic("check", fresh=True)
