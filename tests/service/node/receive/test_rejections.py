"""An IOCM note that cannot be repeated for the lossy copies."""

import io

import pydicom
import pytest

from daic.dicom.derivation import new_item
from tests.support import hospital, peers
from tests.support.images import head, image, slices, to_bytes
from tests.support.tools import wait_for


@pytest.mark.slow
def test_a_note_that_cannot_be_rewritten_is_flagged_and_holds_nothing_up(tmp_path):
    sources = slices(2)
    note = hospital.key_image(sources[0])
    note.ConceptNameCodeSequence = [new_item(CodeValue="113037", CodingSchemeDesignator="DCM")]
    note.StudyID = "7"
    note = pydicom.dcmread(io.BytesIO(to_bytes(note).replace(b"\x20\0\x10\0SH", b"\x20\0\x10\0ZZ")))
    with peers.node(tmp_path / "a") as node:
        node.send(*sources)
        node.settled()
        node.send(note, image(head(), SeriesInstanceUID="1.8.1"))
        wait_for(lambda: len(node.rows()) >= 4)
        rows = node.settled()
        assert [(row["rejected"], row["flag_code"], row["state"]) for row in rows] == [
            (1, "rejection_not_repeated", "archived"),
            *[(0, None, "archived")] * 3,
        ]
        assert "by hand" in node.daic("flags").stdout
