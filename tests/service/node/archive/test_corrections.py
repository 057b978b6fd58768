"""A study that is sent again with a corrected header."""

import copy

import numpy as np
import pydicom
import pytest

from tests.support import hospital, peers
from tests.support.images import head, image, slices
from tests.support.peers import destination, held_by
from tests.support.tools import records, wait_for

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
