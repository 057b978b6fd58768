"""The node replaces and purges only after it has looked, since people work at its destinations."""

import json
import time
from contextlib import contextmanager
from datetime import date

import pytest

from tests.support import peers
from tests.support.hospital import (
    OPEN,
    correct,
    erase,
    key_image,
    load,
    lossy_count,
    orthanc,
    web_server,
)
from tests.support.images import slices, uids
from tests.support.peers import destination, held_by, pacs
from tests.support.tools import free_port, wait_for

pytestmark = pytest.mark.slow

YOUNG = '[[rules]]\nname = "young"\nmatch = { max_age_days = 90 }\naction = "lossless"\n'
WAITS, DUE = 'policy = "young.toml"\nreview_hours = "always"\n', 'review_hours = "always"\n'


@pytest.fixture
def sources(tmp_path):
    (tmp_path / "young.toml").write_text(YOUNG)
    return slices(3, StudyDate=f"{date.today():%Y%m%d}")


@contextmanager
def vault(tmp_path, sources, config="", withdraw=None, **settings):
    """A node, an Orthanc that has been given the series, and the settings for that Orthanc."""
    with orthanc(tmp_path / "o", **settings) as (web, port):
        table = destination(
            "vault", port, withdraw=f'"{withdraw or web.base_url}"', commitment="false"
        )
        with peers.node(tmp_path / "a", config=config + table) as node:
            node.send(*sources)
            node.delivered()
            yield node, web, table


def flag_codes(node):
    return [row["flag_code"] for row in node.rows() if row["flag"]]


def originals(node):
    return [row["original"] for row in node.rows()]


EVENTS = {
    "corrected_in_pacs": lambda web, sources: correct(web, "1.2.3"),
    "deleted_in_pacs": lambda web, sources: erase(web, "1.2.3"),
    "referenced_in_pacs": lambda web, sources: load(web, [key_image(sources[0])]),
}


@pytest.mark.parametrize("code", EVENTS)
def test_a_rule_on_age_replaces_nothing_that_people_have_changed(tmp_path, sources, code):
    with vault(tmp_path, sources, WAITS) as (node, web, table):
        EVENTS[code](web, sources)
        before = held_by(web)
        node.reload(DUE + table)
        assert wait_for(lambda: flag_codes(node)) == [code]
        node.delivered()
        assert held_by(web) == before and {row["action"] for row in node.rows()} == {"lossless"}
        assert node.status()["attention"]


@pytest.mark.parametrize("queries", [False, True])
def test_a_rejection_note_goes_only_where_daic_can_compare(tmp_path, sources, queries):
    settings = OPEN if queries else {}
    with vault(tmp_path, sources, WAITS, "iocm", **settings) as (node, web, table):
        node.reload(DUE + table)
        if queries:
            wait_for(lambda: "KO" in {each.Modality for each in held_by(web).values()})
            assert lossy_count(held_by(web)) == 3 and not flag_codes(node)
        else:
            assert wait_for(lambda: flag_codes(node)) == ["cannot_compare"]
            assert sorted(held_by(web)) == uids(sources)


def test_restore_carries_a_correction_and_the_notes_over(tmp_path, sources):
    with vault(tmp_path, sources, UserMetadata={"note": 1024}) as (node, web, _):
        correct(web, "1.2.3")
        for each in web.get("/instances").json():
            web.put(f"/instances/{each}/metadata/note", content="teaching")
        node.daic("restore", "--study", "1.2.3")
        node.delivered()
        held = held_by(web)
        assert sorted(held) == uids(sources) and {e.PatientID for e in held.values()} == {"P-RIGHT"}
        notes = (web.get(f"/instances/{e}/metadata/note") for e in web.get("/instances").json())
        assert [each.text for each in notes] == ["teaching"] * 3


def test_restore_does_not_bring_an_erased_study_back_but_resend_does(tmp_path, sources):
    with vault(tmp_path, sources) as (node, web, _):
        erase(web, "1.2.3")
        node.daic("restore", "--study", "1.2.3")
        assert wait_for(lambda: flag_codes(node)) == ["deleted_in_pacs"] and not held_by(web)
        node.daic("queue", "resend", "--study", "1.2.3")
        node.delivered()
        assert sorted(held_by(web)) == uids(sources)


def test_restore_is_held_where_a_key_image_names_a_lossy_copy(tmp_path, sources):
    with vault(tmp_path, sources) as (node, web, _):
        (key,) = load(web, [key_image(next(iter(held_by(web).values())))])
        before = held_by(web)
        node.daic("restore", "--study", "1.2.3")
        wait_for(lambda: node.status()["held"])
        assert held_by(web) == before
        web.delete(key["Path"])
        node.daic("queue", "retry")
        node.delivered()
        assert sorted(held_by(web)) == uids(sources)


def test_a_doubled_series_is_flagged(tmp_path, sources):
    port = free_port()
    with pacs(port), peers.node(tmp_path / "a", config=destination("plain", port)) as node:
        node.send(*sources)
        node.delivered()
        node.daic("restore", "--study", "1.2.3")
        assert wait_for(lambda: flag_codes(node)) == ["doubled_in_pacs"]


def test_a_stow_failure_that_looks_like_a_warning_keeps_everything(tmp_path, sources):
    failed = {"00081198": {"vr": "SQ", "Value": [{"00081197": {"vr": "US", "Value": [45071]}}]}}
    with web_server(lambda *_: (409, "application/dicom+json", json.dumps(failed).encode())) as url:
        config = "keep_days = 0\nprune_days = 0\nhold_after = 2\n" + destination("cloud", url)
        with peers.node(tmp_path / "a", config=config) as node:
            node.send(*sources)
            wait_for(lambda: node.status()["held"] == 3)
            assert originals(node) == ["kept"] * 3 and len(node.files()) == 3


def test_a_cancelled_delivery_keeps_the_originals_of_its_series(tmp_path, sources):
    config = "keep_days = 0\n" + destination("down", free_port())
    with peers.node(tmp_path / "a", config=config) as node:
        node.send(*sources)
        node.settled()
        node.daic("queue", "cancel", "--destination", "down")
        time.sleep(3)
        assert originals(node) == ["kept"] * 3


def test_the_originals_of_a_pruned_series_stay_if_the_destination_has_lost_it(tmp_path, sources):
    with vault(tmp_path, sources, "prune_days = 0\n") as (node, web, table):
        wait_for(lambda: not node.files())
        erase(web, "1.2.3")
        node.reload(f"keep_days = 0\n{table}")
        assert wait_for(lambda: flag_codes(node)) == ["deleted_in_pacs"]
        assert originals(node) == ["kept"] * 3
