"""`daic backup`. The stateful simulation restores backups of nodes and migrations at any step."""

import json
import shutil
import threading

import pytest

from daic.errors import UsageError
from daic_service.files.mirror import Mirror
from tests.support import peers
from tests.support.images import slices
from tests.support.peers import destination, pacs
from tests.support.tools import daic, free_port, records, wait_for


def study(number):
    datasets = slices(2)
    for index, each in enumerate(datasets):
        each.StudyInstanceUID, each.SeriesInstanceUID = f"1.8.{number}", f"1.8.{number}.1"
        each.SOPInstanceUID = f"1.8.{number}.1.{index}"
        each.file_meta.MediaStorageSOPInstanceUID = each.SOPInstanceUID
    return datasets


@pytest.mark.parametrize(
    ("target", "words"),
    [("source/inside", "overlap"), (".", "overlap"), ("full", "not empty"), ("full/own", "a file")],
)
def test_only_a_new_folder_or_a_backup_is_written_to(target, words, tmp_path):
    for name in ("source", "full"):
        (tmp_path / name).mkdir()
    (own := tmp_path / "full/own").write_text("someone else's")
    with (
        pytest.raises(UsageError, match=words),
        Mirror(tmp_path / "source", tmp_path / target, "partial").opened(),
    ):
        pass
    assert [each for each in tmp_path.rglob("*") if each.is_file()] == [own]


@pytest.mark.slow
def test_a_backup_taken_while_studies_arrive_delivers_them_all(tmp_path):
    archive, copy, port, sent = tmp_path / "a", tmp_path / "b", free_port(), []
    config, stop = destination("vault", port), threading.Event()

    def send():
        for number in range(24):
            if not stop.wait(0.25) and node.send(*(datasets := study(number))) == [0, 0]:
                sent.extend(datasets)

    with peers.node(archive, config=config) as node:
        (sender := threading.Thread(target=send)).start()
        wait_for(node.files)
        for _ in range(2):
            acknowledged = list(sent)
            node.daic("backup", "-o", copy)
        stop.set()
        sender.join()
    assert records("check", "--archive", copy) == []
    shutil.rmtree(archive)
    with pacs(port) as got, peers.node(copy, config=config) as node:
        node.delivered()
        sources = {each.SourceImageSequence[0].ReferencedSOPInstanceUID for each in got}
        assert sources >= {each.SOPInstanceUID for each in acknowledged}
        assert len({each.SOPInstanceUID for each in got}) == len(sources)
        assert "a node is serving" in daic("backup", "--archive", copy, "-o", copy, status=2).stderr


@pytest.mark.slow
def test_a_later_backup_copies_only_changes_and_never_loses_a_sound_copy(tmp_path):
    archive, copy, early = tmp_path / "a", tmp_path / "b", tmp_path / "early"

    def back_up(source=archive, target=copy, **options):
        return daic("backup", "--archive", source, "-o", target, "--json", **options)

    with peers.node(archive) as node:
        node.send(*study(1))
        node.settled()
        back_up(target=early)
        node.send(*study(2))
        node.settled()
        node.stop()
    assert json.loads(back_up().stdout)["copied"] >= 8
    assert json.loads(back_up().stdout)["copied"] == 0
    assert "holds 2 instances" in back_up(early, status=2).stderr
    name = str(node.files()[0].relative_to(archive))
    sound = (archive / name).read_bytes()
    (archive / name).write_bytes(sound[:-1])
    assert json.loads(back_up(status=1).stdout)["unreadable"] == [name]
    assert (copy / name).read_bytes() == sound
