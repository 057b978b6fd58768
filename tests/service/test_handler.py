from concurrent.futures import ThreadPoolExecutor

import pydicom
import pytest
from pynetdicom import _config

from daic import Policy
from daic.dicom.derivation import is_result
from daic_service.handler import store_handler
from tests.support.checks import assert_faithful
from tests.support.images import air, ct, head, image, to_bytes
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


def test_a_series_stays_of_one_kind_through_a_restart_and_a_change_of_policy(tmp_path):
    port, first, derived = free_port(), ct(head(0)), ["DERIVED", "SECONDARY"]
    other = {"SeriesInstanceUID": "1.2.3.5"}
    with scp(port, store_handler(tmp_path), [context_of(first)]):
        send(port, ct(air()), first, ct(head(1), ImageType=derived, **other))
    with scp(port, store_handler(tmp_path, Policy(codec="htj2k")), [context_of(first)]):
        send(port, first, ct(head(2), BodyPartExamined=None), ct(head(3), **other))
    lossy, exact = (
        [is_result(pydicom.dcmread(path)) for path in folder.iterdir()]
        for folder in sorted((tmp_path / "1.2.3").iterdir())
    )
    assert (lossy, exact) == ([True] * 3, [False] * 2)
    assert len(list(tmp_path.glob("conflicts/*/*/*.dcm"))) == 1
