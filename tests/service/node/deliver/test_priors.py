"""What the long-term archive sends through the node."""

import numpy as np
import pytest

from tests.support import hospital, peers
from tests.support.images import slices
from tests.support.peers import destination, held_by, pacs
from tests.support.tools import free_port, wait_for

pytestmark = pytest.mark.slow


def test_a_prior_reaches_the_reading_pacs_in_one_form(tmp_path):
    vault, sources = free_port(), slices(2)
    study, exact = sources[0].StudyInstanceUID, {each.SOPInstanceUID for each in sources}

    def send_back(results):
        node.send(*results, title="PACS")
        node.delivered()
        return held_by(web)

    with hospital.orthanc(tmp_path / "o", **hospital.OPEN) as (web, port), pacs(vault) as got:
        both = destination("reading", port, "original", "READING", commitment="false")
        both += destination("vault", vault)
        with peers.node(tmp_path / "a", config=both) as node:
            node.send(*sources)
            node.delivered()
            results = list(got)
            hospital.erase(web, study)
            for each in results:
                each.AccessionNumber = "CORRECTED"
            held = send_back(results)
            assert {each.AccessionNumber for each in held.values()} == {"CORRECTED"}
            for each in sources:
                assert np.array_equal(held.pop(each.SOPInstanceUID).pixel_array, each.pixel_array)
            assert not held

            node.reload(f"keep_days = 0\n{both}")
            wait_for(lambda: [row["original"] for row in node.rows()[:2]] == ["purged"] * 2)
            assert send_back(results).keys() == exact
            hospital.erase(web, study)
            assert send_back(results).keys() == {each.SOPInstanceUID for each in results}
        assert got == results


def test_nothing_goes_back_to_the_sender_and_a_blind_destination_needs_a_word(tmp_path):
    reading, vault = free_port(), free_port()
    old = slices(3, StudyInstanceUID="1.7.1", SeriesInstanceUID="1.7.1.1")
    new = slices(2, StudyInstanceUID="1.7.2", SeriesInstanceUID="1.7.2.1")
    both = destination("reading", reading, "original", "READING") + destination("vault", vault)
    with (
        pacs(reading) as read,
        pacs(vault) as kept,
        peers.node(tmp_path / "a", config=both) as node,
    ):
        node.send(*old[:2], title="PACS")
        node.delivered()
        assert len(read) == 2 and kept == []
        node.send(old[2])
        node.delivered()
        assert [each.SOPInstanceUID for each in kept] == [old[2].SOPInstanceUID]

        node.reload(f"keep_days = 0\n{both}")
        node.send(*new)
        node.delivered()
        wait_for(lambda: [row["original"] for row in node.rows()[3:]] == ["purged"] * 2)
        node.send(*kept[1:], title="PACS")
        wait_for(lambda: len(node.query("SELECT 1 FROM deliveries WHERE stopped = 'held'")) == 2)
        assert len(read) == 5
        node.daic("queue", "retry", "--study", "1.7.2")
        node.delivered()
        assert [each.SOPInstanceUID for each in read[5:]] == [e.SOPInstanceUID for e in kept[1:]]
