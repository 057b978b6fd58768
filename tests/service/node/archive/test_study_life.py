"""A study's later life: loss that falls due, restoring, withdrawing and pruning."""

import random
import threading
import time
from collections import Counter
from contextlib import ExitStack
from datetime import date, datetime

import numpy as np
import pydicom
import pytest

from daic.runtime.hours import Hours
from tests.support import peers
from tests.support.images import ct, slices, uids
from tests.support.peers import associate, context_of, destination, held_by, orthanc, pacs
from tests.support.tools import DAIC, background, free_port, run, wait_for

TODAY = f"{date.today():%Y%m%d}"
YOUNG = '[[rules]]\nname = "young"\nmatch = { max_age_days = 90 }\naction = "lossless"\n'
WAITS = 'policy = "young.toml"\nreview_hours = "always"\n'
DUE = 'review_hours = "always"\n'


@pytest.fixture(autouse=True)
def young(tmp_path):
    (tmp_path / "young.toml").write_text(YOUNG)


def states(node):
    return [row["action"] if row["state"] == "archived" else row["state"] for row in node.rows()]


def in_archive(node):
    return uids(map(pydicom.dcmread, node.files()))


@pytest.mark.parametrize(
    ("span", "hour", "inside"),
    [("22:00-06:00", 23, True), ("22-6", 5, True), ("22-6", 6, False), ("always", 12, True)],
)
def test_hours(span, hour, inside):
    assert Hours.parse(span).include(datetime(2020, 1, 1, hour)) == inside


@pytest.mark.slow
def test_loss_waits_for_its_day_and_its_hours(tmp_path):
    sources, ports = slices(3, StudyDate=TODAY), (free_port(), free_port())
    config = destination("plain", ports[0]) + destination("tape", ports[1], final_only="true")
    with pacs(ports[0]) as plain, pacs(ports[1]) as tape:
        with peers.node(tmp_path / "a", config=WAITS + config) as node:
            node.send(*sources[:2])
            wait_for(lambda: len(plain) == 2)
            assert states(node) == ["lossless"] * 2 and not tape
            later = (datetime.now().hour + 3) % 23
            node.reload(f'review_hours = "{later}-{later + 1}"\n{config}')
            time.sleep(2)
            assert states(node) == ["lossless"] * 2
            node.reload(DUE + config)
            wait_for(lambda: len(tape) == 2)
            node.send(sources[2])
            node.delivered()
        results = sorted(row["result_uid"] for row in node.rows())
        assert states(node) == ["lossy"] * 3 and in_archive(node) == results == uids(tape)
        assert uids(plain) == uids(sources)  # It cannot withdraw, so its series stays exact.
    node.daic("restore", "--study", "1.2.3")
    for source, path in zip(
        sorted(sources, key=lambda e: e.SOPInstanceUID), node.files(), strict=True
    ):
        np.testing.assert_array_equal(pydicom.dcmread(path).pixel_array, source.pixel_array)


@pytest.mark.slow
def test_orthanc_holds_each_position_once_after_loss_and_after_restoring(tmp_path):
    sources = slices(4, StudyDate=TODAY, AccessionNumber="Acc 7")
    with orthanc(tmp_path / "o") as (web, port):
        config = destination("vault", port, withdraw=f'"orthanc+{web.base_url}"')
        with peers.node(tmp_path / "a", config=WAITS + config) as node:
            node.send(*sources)
            node.delivered()
            node.reload(DUE + config)
            wait_for(lambda: states(node) == ["lossy"] * 4)
            node.delivered()
            assert sorted(held_by(web)) == sorted(row["result_uid"] for row in node.rows())
            said = node.daic("restore", "--accession", "acc 7", "--dry-run").stderr
            assert "are withdrawn" in said and states(node) == ["lossy"] * 4
            node.daic("restore", "--accession", "Acc 7")
            node.delivered()
            assert sorted(held_by(web)) == uids(sources) == in_archive(node)
            assert "accession" in node.daic("restore", "--accession", "8", status=2).stderr


@pytest.mark.slow
def test_restoring_sends_a_rejection_note_or_says_what_will_be_held(tmp_path):
    sources, ports = slices(2), (free_port(), free_port())
    config = destination("iocm", ports[0], withdraw='"iocm"') + destination("plain", ports[1])
    with pacs(ports[0]) as got, pacs(ports[1]), peers.node(tmp_path / "a", config=config) as node:
        node.send(*sources)
        node.delivered()
        assert (
            "plain will hold each of 2 images twice"
            in node.daic("restore", "--study", "1.2.3").stderr
        )
        node.delivered()
        note = got[4]
        node.send(note, title="ROUTER")
        node.delivered()
    assert uids(got[2:4]) == uids(sources) and len(got) == 5
    assert note.ConceptNameCodeSequence[0].CodeValue == "113001"
    named = (
        each.ReferencedSOPSequence[0].ReferencedSOPInstanceUID for each in note.ContentSequence
    )
    assert sorted(named) == uids(got[:2])
    note.save_as(tmp_path / "note.dcm", enforce_file_format=True)
    assert "Error" not in run("dciodvfy", tmp_path / "note.dcm", status=None).stderr
    run("dsrdump", tmp_path / "note.dcm")


@pytest.mark.slow
def test_results_can_have_a_series_of_their_own(tmp_path):
    (tmp_path / "own.toml").write_text('series_uid = "derive"')
    sources, port = slices(2), free_port()
    config = 'policy = "own.toml"\n' + destination("plain", port)
    with pacs(port) as got, peers.node(tmp_path / "a", config=config) as node:
        node.send(*sources)
        node.delivered()
        assert "series of their own" in node.daic("restore", "--series", "1.2.3.4").stderr
        node.delivered()
    assert sorted(Counter(each.SeriesInstanceUID for each in got).values()) == [2, 2]
    assert [path.name for path in (node.archive / "1.2.3").iterdir()] == ["1.2.3.4"]


@pytest.mark.parametrize("when", ["prune_days = 0", "prune_disk_percent = 1.01"])
@pytest.mark.slow
def test_pruning_waits_for_every_destination_and_a_pruned_series_can_come_again(tmp_path, when):
    sources, ports = slices(2), (free_port(), free_port())
    config = f"{when}\n" + destination("one", ports[0]) + destination("two", ports[1])
    with pacs(ports[0]) as got, peers.node(tmp_path / "a", config=config) as node:
        node.send(*sources)
        wait_for(lambda: len(got) == 2)
        time.sleep(2)
        assert len(node.files()) == 2
        with pacs(ports[1]):
            node.daic("queue", "retry")
            wait_for(lambda: not (node.archive / "1.2.3").exists())
            assert (
                "cannot be sent"
                in node.daic("queue", "resend", "--study", "1.2.3", status=1).stderr
            )
            node.send(*sources)
            wait_for(lambda: len(got) == 4 and not node.files())
            assert uids(got[:2]) == uids(got[2:])
            node.daic("restore", "--study", "1.2.3")
            wait_for(lambda: uids(got[4:]) == uids(sources) and not node.files())


@pytest.mark.slow
def test_kills_during_routing_late_loss_restoring_and_pruning_lose_nothing(tmp_path):
    chance, reading, acknowledged = random.Random(14), free_port(), []
    todo = [
        each
        for n in range(8)
        for each in slices(
            3, StudyInstanceUID=f"1.7.{n}", SeriesInstanceUID=f"1.8.{n}", StudyDate=TODAY
        )
    ]

    def scan(node, most):
        line = associate(node.port, [context_of(ct())])
        for source in todo[len(acknowledged) :][:most]:
            try:
                if line.send_c_store(source).get("Status") != 0:
                    return
            except RuntimeError:
                return
            acknowledged.append(source)
        line.release()

    with ExitStack() as stack:
        read = stack.enter_context(pacs(reading))
        web, port = stack.enter_context(orthanc(tmp_path / "o"))
        places = destination("reading", reading, "original")
        places += destination("vault", port, withdraw=f'"{web.base_url}"', commitment="false")

        def rounds(count, config, longest, during=lambda node: None):
            for _ in range(count):
                with peers.node(tmp_path / "a", config=config + places) as node:
                    (thread := threading.Thread(target=during, args=(node,))).start()
                    time.sleep(chance.uniform(0, longest))
                thread.join()
            return peers.node(tmp_path / "a", config=config + places)

        def restore(node):
            command = [
                *DAIC,
                "restore",
                "--archive",
                node.archive,
                "--study",
                f"1.7.{chance.randrange(3)}",
            ]
            with background(command):
                time.sleep(chance.uniform(0.3, 1.0))

        with rounds(5, WAITS, 0.7, lambda node: scan(node, 6)) as node:
            scan(node, 99)
            node.delivered()
        with rounds(5, DUE, 0.4) as node:
            wait_for(lambda: states(node) == ["lossy"] * 24)
        with rounds(3, DUE, 2, restore) as node:
            for n in range(3):
                node.daic("restore", "--study", f"1.7.{n}")
            node.delivered()
            wanted = uids(todo[:9]) + [row["result_uid"] for row in node.rows()[9:]]
            assert in_archive(node) == sorted(wanted)
        with rounds(3, "prune_days = 0\n", 0.03) as node:
            wait_for(lambda: not node.files())
        assert sorted(held_by(web)) == sorted(wanted)
    assert {each.SOPInstanceUID: each for each in read} == {e.SOPInstanceUID: e for e in todo}
    assert len([path for path in node.archive.glob(".daic/originals/*/*") if path.is_file()]) == 15


@pytest.mark.slow
def test_expired_originals_go_into_a_pack_and_are_restored_from_it(tmp_path):
    sources = slices(3)
    with peers.node(tmp_path / "a", config='keep_days = 0\npacks = "cold"') as node:
        node.send(*sources)
        wait_for(lambda: [row["original"] for row in node.rows()] == ["purged"] * 3)
        wait_for(lambda: not list(node.archive.glob(".daic/originals/*/*")))
        (pack,) = (tmp_path / "cold").iterdir()
        pack.rename(tmp_path / "away")
        assert "bring it back" in node.daic("restore", "--study", "1.2.3", status=1).stderr
        (tmp_path / "away").rename(pack)
        node.daic("restore", "--study", "1.2.3")
    assert list(map(pydicom.dcmread, node.files())) == sorted(
        sources, key=lambda e: e.SOPInstanceUID
    )
