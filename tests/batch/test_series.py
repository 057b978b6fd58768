"""A series is of one kind, however and whenever its images come."""

import json
import sqlite3
import zipfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom import uid

import daic
from daic.batch import executors, jobs
from daic.batch.plan import Plan
from daic.batch.run import Run
from daic.pipeline.released_reasons import code_of
from daic.pipeline.series import SPLIT
from daic.reasons import ReasonCode
from tests.support import tools
from tests.support.checks import assert_faithful
from tests.support.images import air, ct, head, instance, item, referrer, save, through, to_bytes
from tests.support.tools import tree


@pytest.fixture
def folder(tmp_path):
    """Runs `compress` in this process, on what has been put in."""

    class Folder:
        source, out = tmp_path / "in", tmp_path / "out"

        def put(self, **datasets):
            for name, dataset in datasets.items():
                save(dataset, self.source / name)

        def run(self, policy=None, only=None, **options):
            inputs = [self.source / only] if only else [self.source]
            with closing(Plan(inputs, self.out)) as plan, executors.in_process() as engine:
                run = Run(plan, self.out, policy or daic.Policy(), **options)
                self.entries = {entry.source.name: entry for entry in run.entries(engine)}
            for entry in self.entries.values():
                assert entry.decision.reason_code != ReasonCode.UNKNOWN
                assert code_of(entry.decision.reason) in (entry.decision.reason_code, "unknown")
            return {name: entry.decision for name, entry in self.entries.items()}

        def actions(self, *arguments, **options):
            return {name: each.action for name, each in self.run(*arguments, **options).items()}

    return Folder()


def test_a_slice_that_nothing_passes_for_is_exact_and_renamed():
    sources = [ct(head(0)), ct(air()), ct(head(1))]
    results = daic.recompress_series(sources)
    assert [each.decision.action for each in results] == ["lossy"] * 3
    blank = results[1]
    assert (blank.decision.reason, blank.decision.max_error) == (
        ReasonCode.EXACT_IN_LOSSY_SERIES.sentence,
        0,
    )
    assert_faithful(to_bytes(sources[1]), to_bytes(blank.dataset), "renamed")
    assert {tuple(each.dataset.ImageType) for each in results} == {("DERIVED", "PRIMARY", "AXIAL")}
    assert [e.dataset for e in daic.recompress_series(sources[::-1])][::-1] == [
        e.dataset for e in results
    ]


@pytest.mark.parametrize(
    ("sources", "reason"),
    [
        (
            [ct(), ct(ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])],
            ReasonCode.SERIES_HELD.sentence,
        ),
        ([ct(), ct(LossyImageCompression="01")], ReasonCode.SERIES_HELD.sentence),
        ([ct(), key := ct(), referrer(key)], ReasonCode.SERIES_REFERENCED.sentence),
        ([ct(air()), ct(air())], "too little of it is visible in any window for a verdict"),
        ([ct(head()[60:92, 60:92])], ReasonCode.TOO_LITTLE_SAVING.sentence),
        (
            [ct(head()[60:92, 60:92]), ct(head(1)[60:92, 60:92])],
            ReasonCode.TOO_LITTLE_SAVING.sentence,
        ),
    ],
)
def test_what_keeps_a_whole_series_lossless(sources, reason):
    results = daic.recompress_series(sources)
    assert results[0].decision.reason == reason
    assert [e.dataset.SOPInstanceUID for e in results] == [e.SOPInstanceUID for e in sources]


def test_the_library_takes_files_and_uids_and_names_a_mistake(tmp_path):
    key = ct(head(1))
    paths = [save(ct(), tmp_path / "a"), str(save(key, tmp_path / "b"))]
    results = daic.recompress_series(paths, referenced=[key.SOPInstanceUID])
    assert [each.decision.action for each in results[:]] == ["lossless"] * 2
    with pytest.raises(TypeError, match="a list"):
        daic.recompress_series(key)
    (tmp_path / "a").write_text("no image")
    with pytest.raises(daic.DaicError, match=r"not a DICOM file \(item 1\)"):
        daic.recompress_series(paths)


def naming(target, sop_class, modality, **attributes):
    source = item(
        ReferencedSOPClassUID=target.SOPClassUID, ReferencedSOPInstanceUID=target.SOPInstanceUID
    )
    return instance(
        sop_class, modality, SeriesInstanceUID="1.8", SourceImageSequence=[source], **attributes
    )


def test_which_other_objects_protect_a_series():
    def action(other, **settings):
        return daic.recompress_series([target, other], daic.Policy(**settings))[0].decision.action

    target = ct(FrameOfReferenceUID="1.9")
    pet = instance(uid.PositronEmissionTomographyImageStorage, "PT", SeriesInstanceUID="1.8")
    assert action(pet) == "lossy"
    pet.FrameOfReferenceUID = "1.9"
    assert (action(pet), action(pet, allow="shared-frame")) == ("lossless", "lossy")
    assert action(naming(target, uid.RTImageStorage, "RTIMAGE")) == "lossless"
    reformat = naming(target, uid.CTImageStorage, "CT", ImageType=["DERIVED", "SECONDARY"])
    assert (action(reformat), action(reformat, protect_sources=True)) == ("lossy", "lossless")


def test_a_late_slice_follows_its_series(folder):
    folder.put(a=ct(head(0)), x=ct(head(1), SeriesInstanceUID="1.5", BodyPartExamined=None))
    assert folder.actions() == {"a": "lossy", "x": "lossless"}
    folder.put(b=ct(air()), y=ct(head(2), SeriesInstanceUID="1.5"))
    assert folder.actions(only="b") == {"b": "lossy"}
    assert folder.run(only="y")["y"].reason == ReasonCode.SERIES_ALREADY_LOSSLESS.sentence
    folder.run()
    assert all(entry.resumed for entry in folder.entries.values())


def test_a_late_image_that_needs_its_uid_takes_the_series_back(folder):
    folder.put(a=ct(head(0)))
    folder.run()
    folder.put(b=ct(head(1), LossyImageCompression="01"))
    late = folder.run(only="b")["b"]
    assert late.needs_attention and SPLIT in late.detail
    assert set(folder.actions().values()) == {"lossless"}
    folder.put(c=ct(head(2), SeriesInstanceUID="1.5"))
    folder.run()
    folder.put(d=ct(head(3), SeriesInstanceUID="1.5", LossyImageCompression="01"))
    assert set(folder.actions().values()) == {"lossless"}


@pytest.mark.parametrize("where", ["source", "out"])
def test_a_rerun_never_replaces_a_result_that_something_refers_to(folder, where):
    folder.put(a=ct(head(0)), b=ct(head(1)))
    folder.run()
    save(referrer(pydicom.dcmread(folder.out / "a")), getattr(folder, where) / "key")
    before = tree(folder.out)["a"]
    found = folder.actions(daic.Policy.load("lossless"))
    assert (found["a"], found["b"], tree(folder.out)["a"]) == ("lossy", "lossy", before)


def test_a_series_changes_kind_whole_or_not_at_all(folder, monkeypatch):
    def failing(job, workers):
        return run(replace(job, source=Path("gone")) if job.source.name == "b" else job, workers)

    folder.put(a=ct(head(0)), b=ct(head(1)))
    folder.run()
    before, run = tree(folder.out), jobs.run
    monkeypatch.setattr(jobs, "run", failing)
    assert (
        folder.run(daic.Policy.load("lossless"))["a"].reason == ReasonCode.SERIES_WITHHELD.sentence
    )
    assert tree(folder.out) == before


def test_archives_other_files_and_broken_links(folder):
    folder.put(a=ct())
    with zipfile.ZipFile(folder.source / "study.zip", "w") as bundle:
        bundle.writestr("b", to_bytes(ct()))
    (folder.source / "notes.txt").write_text("notes")
    (folder.source / "link").symlink_to("nowhere")
    found = folder.run()
    assert found["study.zip"].needs_attention and set(tree(folder.out)) == {"a", "study.zip"}
    assert found["link"].explanation == f"{ReasonCode.BROKEN_LINK.sentence} (it points to nowhere)"
    folder.run(copy_other=True)
    assert tree(folder.out).items() - tree(folder.source).items() == {("a", tree(folder.out)["a"])}
    assert "notes.txt" in tree(folder.out)


def test_an_image_with_empty_uids_is_compressed_with_them_as_they_are():
    source = ct(StudyInstanceUID="", SeriesInstanceUID="")
    data = to_bytes(source).replace(
        source.SOPInstanceUID.encode(), b" " * len(source.SOPInstanceUID)
    )
    decision, result = through(data)
    assert decision.action == "lossless"
    stored = pydicom.dcmread(pydicom.filebase.DicomBytesIO(result))
    assert not stored.SOPInstanceUID and np.array_equal(stored.pixel_array, head())


def test_every_run_shows_how_often_each_rule_matched(folder, tmp_path):
    folder.put(a=ct())
    rule = '[[rules]]\nname = "{}"\nmatch.{}\naction = "lossless"\n'
    text = rule.format("mistyped", 'sender = "CT0"') + rule.format("all CT", 'modality = "CT"')
    (tmp_path / "p.toml").write_text(text)
    said = tools.daic(
        "compress", folder.source, "--dry-run", "--policy", tmp_path / "p.toml"
    ).stderr
    assert [line.split() for line in said.splitlines()[-2:]] == [
        ["0", "mistyped"],
        ["1", "all", "CT"],
    ]


@pytest.mark.parametrize("stored_with_code", [True, False])
def test_rewording_a_reason_does_not_change_what_is_resumed(folder, monkeypatch, stored_with_code):
    """What is not an image is finished, and does not make its series count as stored."""
    image, report = ct(), referrer(ct())
    report.StudyInstanceUID = image.StudyInstanceUID
    report.SeriesInstanceUID = image.SeriesInstanceUID
    folder.put(report=report)
    assert folder.run()["report"].reason_code == ReasonCode.NOT_IMAGE
    with closing(sqlite3.connect(folder.out / ".daic/journal.sqlite")) as journal, journal:
        record = json.loads(journal.execute("SELECT decision FROM files").fetchone()[0])
        if stored_with_code:
            record["reason"] = "an earlier wording"
        else:
            del record["reason_code"]
        journal.execute("UPDATE files SET decision = ?", (json.dumps(record),))
    monkeypatch.setattr(ReasonCode.NOT_IMAGE, "sentence", "a later wording")

    assert folder.run()["report"].reason == record["reason"]
    assert folder.entries["report"].resumed
    folder.put(image=image)
    assert folder.actions(only="image") == {"image": "lossy"}
