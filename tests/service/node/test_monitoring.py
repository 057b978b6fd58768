"""`daic status`, the page, /health and /metrics say the same."""

import re
import shutil
import time
from contextlib import closing
from html import unescape

import pytest

from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.monitor.condition import Condition, Reporter, read_condition
from daic_service.node.monitor.status import read_status
from tests.support import peers
from tests.support.images import head, image, slices
from tests.support.peers import destination, pacs
from tests.support.tools import free_port, small_disk, wait_for

DAY = 86400


def agreed(node, web):
    """The status, once it is shown that all four have its troubles."""
    for _ in range(5):  # A stage may begin to fail between two looks.
        health, page, status = web.get("/health"), unescape(web.get("/").text), node.status()
        if web.get("/health").json() == health.json():
            break
    assert {key: status[key] for key in ("troubles", "attention")} == {
        key: health.json()[key] for key in ("troubles", "attention")
    }
    assert health.status_code == (503 if status["troubles"] else 200)
    assert (
        re.findall("<li>(.*?)(?: <b>.*)?</li>", page.replace("</li>", "</li>\n"))
        == status["attention"]
    )
    metrics = web.get("/metrics").text
    assert f"daic_healthy {float(not status['troubles'])}" in metrics
    assert f"daic_needs_attention {float(bool(status['attention']))}" in metrics
    return status


@pytest.mark.slow
def test_a700_and_a_bad_reload_show_everywhere_even_with_no_byte_free(tmp_path):
    port, disk = free_port(), tmp_path / "disk"
    with (
        small_disk(disk, "12m"),
        peers.node(
            disk / "a", "--http-port", port, config="limits.min_free_mb = 2", log=tmp_path / "log"
        ) as node,
        peers.web(port) as web,
    ):
        # The disk has more than its reserve before and after, but no room for this object.
        assert node.send(image(head(0, (64, 64)).repeat(48, 0).repeat(48, 1))) == [0xA700]
        status = agreed(node, web)
        assert status["troubles"] == ["the archive's disk is nearly full"]
        assert [(e["what"], e["count"]) for e in status["refusals"]] == [("object", 1)]
        assert node.send(image(head(1))) == [0]
        node.settled()
        assert web.get("/health").status_code == 200

        with pytest.raises(OSError, match="No space"):
            (disk / "filler").write_bytes(bytes(13 << 20))
        node.reload("no_such_setting = 1")
        status = agreed(node, web)
        assert "the archive's disk is nearly full" in status["troubles"]
        assert any("old settings stay" in each for each in status["attention"])
        (disk / "filler").unlink()
        wait_for(lambda: web.get("/health").status_code == 200)


@pytest.mark.slow
def test_the_page_and_a_packs_folder_that_cannot_be_written(tmp_path):
    port, http, packs = free_port(), free_port(), tmp_path / "packs"
    config = f'keep_days = 0\npacks = "{packs}/sub"\naccess.titles = ["SCANNER"]\n'
    config += destination("vault", port)
    with (
        pacs(port),
        peers.node(tmp_path / "a", "--http-port", http, config=config) as node,
        peers.web(http) as web,
    ):
        shutil.rmtree(packs, ignore_errors=True)
        packs.write_text("a file stops root too")
        sources = slices(2, AccessionNumber="ACC-77", StudyDate="20190304")
        node.send(*sources)
        assert not peers.associate(node.port, [peers.context_of(sources[0])], "<b>X").is_established
        wait_for(lambda: web.get("/health").status_code == 503)
        (trouble,) = agreed(node, web)["troubles"]
        assert "purging is held up" in trouble and str(packs) in trouble

        found = web.post("/search", data={"find": " acc-77 "}).text
        assert "CT<br>2019-03-04" in found and "last complete check: never" in found
        assert "&lt;b&gt;X at 127.0.0.1" in found and "not in access.titles" in found
        missed = web.post("/search", data={"find": "ACC-78"}).text
        assert "No study has" in missed and "2019-03-04" not in missed
        assert "ACC-7" not in (found + missed + node.log.read_text()).upper()
        packs.unlink()
        wait_for(lambda: web.get("/health").status_code == 200)


@pytest.fixture
def served(tmp_path):
    archive = Archive(tmp_path, 0)
    with archive.owned(), closing(Ledger(archive.ledger)) as ledger:
        yield archive, ledger


@pytest.mark.parametrize(("days", "warns"), [(5, True), (50, False)])
def test_the_days_until_the_disk_is_full_warn_and_fail_nothing(served, days, warns):
    archive, ledger = served
    usage = ((0, 0), (2 * DAY, 2 * archive.free_bytes() // days))
    ledger.record_settings(scrubbed_at=str(time.time() - DAY))
    status = read_status(archive, ledger, condition=Condition(written_at=time.time(), usage=usage))
    assert status.days_until_full == pytest.approx(days, rel=0.1)
    assert (bool(status.attention), status.troubles) == (warns, [])
    assert status.check_age_seconds == pytest.approx(DAY, abs=60)


def test_a_node_that_has_fallen_silent_is_not_taken_for_well(served, monkeypatch):
    Reporter(served[0], 0).report([], [])
    assert read_status(*served).attention == []
    later = time.time() + 100
    monkeypatch.setattr(time, "time", lambda: later)
    assert "not written its condition" in read_status(*served).attention[0]


def test_refusals_are_bounded_and_outlast_a_restart(served):
    reporter = Reporter(served[0], 0)
    reporter.refused("object", "CT1", "too large")
    for number in range(100):
        reporter.refused("association", f"sender {number}", "unknown")
    reporter.report([], [])
    Reporter(served[0], 0).report(["new"], [])
    refusals = read_condition(served[0]).refusals
    assert (len(refusals), refusals[0].sender, refusals[-1].sender) == (20, "sender 99", "CT1")
