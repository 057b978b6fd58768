from concurrent.futures import ThreadPoolExecutor

import pydicom
import pytest
from pynetdicom import _config

from daic_service.handler import store_handler
from tests.support.checks import assert_faithful
from tests.support.images import ct, head, image, to_bytes
from tests.support.peers import context_of, scp, send
from tests.support.tools import free_port


@pytest.mark.parametrize("chunked", [False, True])
def test_it_stores_results_and_originals(tmp_path, monkeypatch, chunked):
    monkeypatch.setattr(_config, "STORE_RECV_CHUNKED_DATASET", chunked)
    sources, port, stored = [ct(head(n)) for n in range(4)], free_port(), {}
    handler = store_handler(
        tmp_path / "archive",
        originals=tmp_path / "originals",
        on_stored=lambda path, decision: stored.update({decision.source_uid: path}),
    )
    with scp(port, handler, [context_of(sources[0])]), ThreadPoolExecutor(4) as senders:
        assert list(senders.map(lambda each: send(port, each, each), sources)) == [[0, 0]] * 4
    assert sorted(stored.values()) == sorted(
        p for p in tmp_path.glob("archive/**/*") if p.is_file()
    )
    for source in sources:
        assert_faithful(to_bytes(source), stored[source.SOPInstanceUID].read_bytes(), "lossy")
        kept = tmp_path / "originals/1.2.3/1.2.3.4" / f"{source.SOPInstanceUID}.dcm"
        assert pydicom.dcmread(kept) == source


def test_it_overwrites_nothing_and_admits_a_failure(tmp_path):
    first, port = image(head(0)), free_port()
    second = image(head(1), SOPInstanceUID=first.SOPInstanceUID)
    (tmp_path / "9.9").touch()
    with scp(port, store_handler(tmp_path), [context_of(first)]):
        assert send(port, first, second, image(head(), StudyInstanceUID="9.9")) == [0, 0, 0xA700]
    assert len([path for path in tmp_path.rglob("*") if path.is_file()]) == 3
