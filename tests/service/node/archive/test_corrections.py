"""A study that is sent again with a corrected header."""

import copy
import re
from contextlib import closing

import numpy as np
import pydicom
import pytest

from daic.runtime.isolation import Workers
from daic_service.files.header import with_header_of
from daic_service.node.archive.corrections import Corrector, NotAcceptedError
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from tests.support import hospital, peers
from tests.support.images import head, image, slices
from tests.support.peers import destination, held_by
from tests.support.tools import free_port, records, wait_for

pytestmark = pytest.mark.slow


def study(number):
    """A series that becomes lossy, and one that stays exact."""
    own = {"StudyInstanceUID": f"1.6.{number}"}
    picture = image(head(number), SeriesInstanceUID=f"1.6.{number}.2", **own)
    return [*slices(2, SeriesInstanceUID=f"1.6.{number}.1", **own), picture]


def corrected(datasets, **values):
    datasets = copy.deepcopy(datasets)
    for each in datasets:
        each.update({"PatientName": "Right^Name"} | values)
    return datasets


def names(datasets, number):
    return sorted(str(e.PatientName) for e in datasets if e.StudyInstanceUID == f"1.6.{number}")


def test_an_accepted_correction_reaches_the_archive_the_originals_and_orthanc(tmp_path):
    right = ["Right^Name"] * 3
    with hospital.orthanc(tmp_path / "o", **hospital.OPEN) as (web, port):
        vault = destination("vault", port, withdraw=f'"{hospital.rest(web)}"', commitment="false")
        with peers.node(tmp_path / "a", config=vault) as node:
            studies = [study(number) for number in range(3)]
            node.send(*(each for datasets in studies for each in datasets))
            node.delivered()
            before = held_by(web)

            again = corrected(studies[0], PatientID="OTHER")
            node.send(again[0], again[2])
            node.delivered()
            assert "flags accept" in node.daic("flags").stdout
            assert "whole series" in node.daic("flags", "accept", status=1).stderr
            node.send(again[1])
            node.delivered()
            node.daic("flags", "accept", "--study", "1.6.0")
            node.delivered()
            after = held_by(web)
            assert len(web.get("/instances").json()) == 9 and names(after.values(), 0) == right
            assert {e: after[e].PixelData for e in after} == {
                e: before[e].PixelData for e in before
            }
            assert names(map(pydicom.dcmread, node.files()), 0) == right
            node.daic("export", "--study", "1.6.0", "-o", tmp_path / "out")
            exported = hospital.in_folder(tmp_path / "out")
            assert names(exported.values(), 0) == right
            for each in studies[0]:
                assert np.array_equal(exported[each.SOPInstanceUID].pixel_array, each.pixel_array)
            assert not node.status()["attention"]

            # By itself, once the originals are gone. Other pixels are no correction.
            node.reload(f'keep_days = 0\naccept_corrections_from = "RIS"\n{vault}')
            wait_for(lambda: not node.query("SELECT 1 FROM objects WHERE original = 'kept'"))
            other = corrected(studies[2][:2])
            other[0].PixelData = head(99, other[0].pixel_array.shape).tobytes()
            node.send(*corrected(studies[1]), *other, title="RIS")
            wait_for(lambda: "other pixels" in node.log.read_text())
            wait_for(lambda: node.log.read_text().count("accepted a correction") == 2)
            node.delivered()
            assert names(held_by(web).values(), 1) == right
            assert "Right^Name" not in names(held_by(web).values(), 2)
            assert records("check", "--archive", node.archive, "--read-data") == []


def test_a_third_header_stays_and_a_pacs_that_ignores_the_correction_is_named(tmp_path):
    def held():
        return node.query("SELECT DISTINCT target, error FROM deliveries WHERE stopped = 'held'")

    sources = study(0)[:2]
    with (
        hospital.orthanc(tmp_path / "o", **hospital.OPEN) as (web, port),
        hospital.orthanc(tmp_path / "p", **hospital.OPEN) as (_, other),
    ):
        both = destination("edited", port, withdraw=f'"{hospital.rest(web)}"', commitment="false")
        both += destination("deaf", other, commitment="false")
        with peers.node(tmp_path / "a", config=f"hold_after = 2\n{both}") as node:
            node.send(*sources)
            node.delivered()
            hospital.correct(web, "1.6.0", name="Third^Name")
            node.send(*corrected(sources))
            node.settled()
            node.daic("flags", "accept")
            wait_for(lambda: len(held()) == 2)
            errors = {each["target"]: each["error"] for each in held()}
            assert "keeps the old header" in errors["deaf"] and "corrected" in errors["edited"]
            assert names(held_by(web).values(), 0) == ["Third^Name"] * 2


class InProcess(Workers):
    """`spoil` changes the bytes of each file that is written with a new header."""

    def __init__(self, spoil=bytes):
        self.spoil = spoil

    def call(self, function, *arguments, timeout):
        result = function(*arguments)
        if function is with_header_of:
            result.write_bytes(self.spoil(result.read_bytes()))
        return result


def accept(node, row, workers):
    archive = Archive(node.archive)
    with closing(Ledger(archive.ledger)) as ledger:
        Corrector(archive, ledger, workers).accept(ledger.objects.with_id(row["id"]))


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with peers.node(tmp_path_factory.mktemp("node") / "a", config="keep_days = 0") as running:
        yield running


def rows_of(node, number):
    return [row for row in node.settled() if row["study_uid"] == f"1.6.{number}"]


def test_a_rewritten_file_is_read_back_before_the_old_one_goes(node):
    picture = study(4)[2:]
    node.send(*picture, *corrected(picture))
    row, _ = rows_of(node, 4)
    before = {each: each.read_bytes() for each in node.files()}
    for spoil in (
        lambda data: data[: len(data) // 2],
        lambda data: data[:-200] + bytes(100) + data[-100:],
        lambda data: data.replace(b"Right^", b"Wrong^"),
        lambda data: data.replace(row["source_uid"].encode(), b"1" * len(row["source_uid"])),
    ):
        with pytest.raises(NotAcceptedError, match="read back"):
            accept(node, row, InProcess(spoil))
        assert {each: each.read_bytes() for each in node.files()} == before
    accept(node, row, InProcess())
    assert names(map(pydicom.dcmread, node.files()), 4) == ["Right^Name"]


def test_the_old_header_does_not_come_back_when_it_is_sent_again(node):
    def originals():
        return [row["original"] for row in rows_of(node, 5)[:2]]

    old, port = study(5), free_port()
    node.send(*old)
    node.settled()
    node.send(*corrected(old))
    shown = node.daic("flags", "--study", rows_of(node, 5)[0]["study_uid"]).stdout
    assert re.findall(r"differs in +(.*)", shown) == ["PatientName"] * 2
    for row in rows_of(node, 5)[1:3]:
        accept(node, row, InProcess())
    wait_for(lambda: originals() == ["purged"] * 2)
    (node.archive / rows_of(node, 5)[2]["path"]).unlink()
    with peers.pacs(port) as got:
        node.reload(destination("reading", port, "original"))
        node.send(*old)
        node.delivered()
    assert originals() == ["purged"] * 2 and got == []
    assert names(map(pydicom.dcmread, node.files()), 5) == ["Right^Name"] * 2
    (aside,) = (node.archive / ".daic/set-aside").iterdir()
    assert pydicom.dcmread(aside).PixelData == old[2].PixelData
    assert "old header" in node.log.read_text()
    assert "old_header_resent" in {row["flag_code"] for row in node.rows()}


def test_a_corrected_file_that_is_damaged_is_flagged_and_made_again_from_a_resend(node):
    def saving():
        return sum(row["bytes_in"] - row["bytes_out"] for row in rows_of(node, 6))

    right = corrected(picture := study(6)[2:])
    node.send(*picture)
    before = saving()
    node.send(*right)
    row, later = rows_of(node, 6)
    shown = node.daic("flags", "--study", row["study_uid"]).stdout
    assert "PatientName" in shown and "Right^Name" not in shown and later["path"] in shown
    accept(node, row, InProcess())
    assert saving() == pytest.approx(before, abs=50)
    for _ in range(2):
        file = node.archive / rows_of(node, 6)[0]["path"]
        file.write_bytes(file.read_bytes()[:-99])
        assert "[result_damaged]" in node.daic("check", "--read-data", status=1).stdout
        assert rows_of(node, 6)[0]["flag_code"] == "result_damaged"
        node.send(*right)
        (now,) = rows_of(node, 6)
        again = pydicom.dcmread(node.archive / now["path"])
        assert not now["flag"] and again.PatientName == "Right^Name"
        assert (again.pixel_array == picture[0].pixel_array).all()
