"""Priors from the long-term archive, and rejection notes."""

import numpy as np
import pytest

from daic.dicom.derivation import new_item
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


def test_a_rejection_note_reaches_the_lossy_copies_and_hides_the_original(tmp_path):
    reading, vault, sources = free_port(), free_port(), slices(2)
    both = destination("reading", reading, "original", "READING") + destination("vault", vault)
    note = hospital.key_image(sources[0])
    note.ConceptNameCodeSequence = [new_item(CodeValue="113037", CodingSchemeDesignator="DCM")]
    with (
        pacs(reading) as read,
        pacs(vault) as kept,
        peers.node(tmp_path / "a", config=both) as node,
    ):
        node.send(*sources)
        node.delivered()
        node.send(note)
        wait_for(lambda: len(kept) == 4)
        node.delivered()
        (ours,) = [each for each in kept if each.get("Manufacturer") == "daic"]
        named = [each.ReferencedSOPSequence[0] for each in ours.ContentSequence]
        assert [each.ReferencedSOPInstanceUID for each in named] == [node.rows()[0]["result_uid"]]
        assert ours.ConceptNameCodeSequence[0].CodeValue == "113037"
        assert (len(read), len(kept)) == (3, 4) and not node.status()["attention"]
        node.daic("export", "--study", note.StudyInstanceUID, "-o", tmp_path / "out")
        exported = hospital.in_folder(tmp_path / "out")
        assert [each.SOPInstanceUID in exported for each in sources] == [False, True]
        node.daic("restore", "--study", note.StudyInstanceUID)
        node.delivered()
        assert [each.SOPInstanceUID for each in kept[4:]] == [sources[1].SOPInstanceUID]
