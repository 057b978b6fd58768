"""`daic queue resend`, and `retry` after `cancel`."""

from datetime import date

import numpy as np
import pytest
from pydicom import uid

from daic.errors import UsageError
from daic_service.node.commands.queue import queue
from tests.support import peers
from tests.support.images import slices, uids
from tests.support.peers import destination, pacs
from tests.support.tools import free_port, run, wait_for


@pytest.mark.slow
def test_cancelled_kept_and_packed_originals_are_sent_in_a_codec_that_dcm2niix_reads(tmp_path):
    reading, vault, archive = free_port(), free_port(), tmp_path / "a"
    sources = slices(2, StudyDate="20190304")
    config = destination("reading", reading, "original") + destination("vault", vault)

    def sent(*words, **options):
        got.clear()
        queue(*words, archive=archive, **options)
        node.delivered()
        return list(got)

    def check(found, name):
        assert uids(found) == uids(sources)
        (folder := tmp_path / name).mkdir()
        for each in found:
            assert each.file_meta.TransferSyntaxUID != uid.JPEGLSLossless
            (source,) = (e for e in sources if e.SOPInstanceUID == each.SOPInstanceUID)
            np.testing.assert_array_equal(each.pixel_array, source.pixel_array)
            each.save_as(folder / each.SOPInstanceUID, enforce_file_format=True)
        run("dcm2niix", "-o", folder, folder)
        assert list(folder.glob("*.nii"))

    with pacs(vault), peers.node(archive, config=config) as node:
        node.send(*sources)
        assert {row["action"] for row in node.settled()} == {"lossy"}
        queue("cancel", archive=archive, destination="reading")
        wait_for(lambda: not any((archive / ".daic/outbox").iterdir()))
        queue("retry", archive=archive)
        assert len(node.query("SELECT 1 FROM deliveries WHERE stopped = 'cancelled'")) == 2
        with pacs(reading) as got:
            check(sent("retry", destination="reading"), "retried")
            check(sent("resend", since="2019-03-04", until="2019-03-04"), "kept")
            assert sent("resend", since="2019-03-05") == []
            assert sent("resend", until="2019-03-04", arrived=True) == []
            assert len(sent("resend", since=str(date.today()), arrived=True)) == 2

            node.reload(f'keep_days = 0\npacks = "{tmp_path}/packs"\n{config}')
            wait_for(lambda: all(row["pack"] for row in node.rows()))
            check(sent("resend", destination="reading"), "packed")
        for pack in (tmp_path / "packs").rglob("*.zip"):
            pack.unlink()
        said = node.daic("queue", "resend", "--destination", "reading", status=1).stderr
        assert "2 cannot be sent" in said and str(tmp_path / "packs") in said


@pytest.mark.parametrize(
    ("action", "options", "words"),
    [
        ("resend", {}, "say what to send"),
        ("resend", {"since": "4/3/2019"}, "as a date"),
        ("resend", {"since": "2020-01-01", "until": "2019-01-01"}, "swap"),
        ("resend", {"study": "1.2", "arrived": True}, "needs --since"),
        ("cancel", {"destination": "x", "since": "2020-01-01"}, "only with resend"),
    ],
)
def test_a_selection_that_makes_no_sense_is_refused(tmp_path, action, options, words):
    with pytest.raises(UsageError, match=words):
        queue(action, archive=tmp_path, **options)
