"""The files in deploy/, held against the node and against the tools that read them."""

import re
import shlex
import sys
from pathlib import Path

import pytest

from tests.support import peers
from tests.support.peers import destination
from tests.support.tools import ROOT, free_port, run, wait_for

ALERTS = ROOT / "deploy/alerts.yml"


@pytest.mark.slow
def test_the_alert_rules_are_valid_and_use_metrics_that_the_node_has(tmp_path):
    run("promtool", "check", "rules", ALERTS)
    port, config = free_port(), destination("pacs", free_port())
    with peers.node(tmp_path / "a", "--http-port", port, config=config), peers.web(port) as web:
        wait_for(lambda: web.get("/health").is_success)
        offered = set(re.findall(r"^# TYPE (\w+)", web.get("/metrics").text, re.M))
    used = set(re.findall(r"daic_\w+", ALERTS.read_text()))
    assert len(used) > 5 and used <= offered


@pytest.mark.slow
def test_systemd_accepts_the_unit(tmp_path):
    program = shlex.quote(str(Path(sys.executable).with_name("daic")))
    unit = (ROOT / "deploy/daic.service").read_text().replace("/opt/daic/bin/daic", program)
    (tmp_path / "daic.service").write_text(unit)
    assert "daic.service" not in run("systemd-analyze", "verify", tmp_path / "daic.service").stderr
