"""Outputs where two names lead to one file, and shares that cannot sync a folder."""

import errno
import os
import shutil
import stat
from contextlib import closing
from pathlib import Path

import pydicom
import pytest

from daic import Policy
from daic.batch import executors
from daic.batch.journal import Journal
from daic.batch.plan import Plan
from daic.batch.run import Run
from daic.runtime.files import write_atomically
from tests.support import tools
from tests.support.images import ct, head, save

LOSSLESS = Policy.load("lossless")


def small(seed, **attributes):
    return ct(head(seed, (32, 32)), **attributes)


def run(source, out, policy=LOSSLESS):
    with closing(Plan([source], out)) as plan, executors.in_process() as engine:
        entries = Run(plan, out, policy, copy_other=True).entries(engine)
        return {str(each.source.relative_to(source)): each.decision for each in entries}


def refused(found):
    return {name for name, each in found.items() if each.reason_code == "output_in_the_way"}


@pytest.fixture
def exfat(tmp_path):
    """It ignores case, and gives each spelling of a name an inode number of its own."""
    disk, folder = tmp_path / "disk", tmp_path / "exfat"
    disk.write_bytes(bytes(8 << 20))
    folder.mkdir()
    tools.run("mkfs.exfat", disk)
    if tools.run("mount", "-t", "exfat-fuse", "-o", "loop", disk, folder, status=None).returncode:
        pytest.skip("needs the right to mount a disk image")
    yield folder
    tools.run("umount", "--lazy", folder)


# CI counts a skip as a failure, and does not promise FUSE or a loop device.
@pytest.fixture(params=["link", *["exfat"] * bool(shutil.which("mount.exfat-fuse"))])
def out(request, tmp_path):
    """An output in which the folders `a` and `A` are one."""
    if request.param == "exfat":
        return request.getfixturevalue("exfat")
    (tmp_path / "out" / "A").mkdir(parents=True)
    (tmp_path / "out" / "a").symlink_to("A")
    return tmp_path / "out"


@pytest.mark.parametrize("second", [{}, {"SeriesInstanceUID": "1.9"}, {"SOPInstanceUID": "1.1"}])
def test_the_second_of_two_names_for_one_file_is_refused(out, tmp_path, second):
    save(small(0, SOPInstanceUID="1.1"), tmp_path / "in/A/im1")
    save(small(1, **second), tmp_path / "in/a/im1")
    (tmp_path / "in/A/note").write_text("one")
    (tmp_path / "in/a/note").write_text("two")
    for policy in (LOSSLESS, LOSSLESS, LOSSLESS.replace(lossless_codec="jpeg-ls")):
        assert refused(run(tmp_path / "in", out, policy)) == {"a/im1", "a/note"}
        assert (pydicom.dcmread(out / "a/im1").pixel_array == small(0).pixel_array).all()
        assert (out / "a/note").read_text() == "one"


@pytest.mark.parametrize("second", [{}, {"SOPInstanceUID": "1.1"}])
def test_a_place_that_another_run_has_taken_since_is_not_taken_back(out, tmp_path, second):
    save(small(0, SOPInstanceUID="1.1"), tmp_path / "one/A/im1")
    save(small(1, ImageComments="another", **second), tmp_path / "two/a/im1")
    assert not refused(run(tmp_path / "one", out))
    assert refused(run(tmp_path / "two", out)) == {"a/im1"}
    (out / "A/im1").unlink()
    tools.wait_for(lambda: not (out / "a/im1").exists())  # FUSE remembers a name for a second.
    assert not refused(run(tmp_path / "two", out))
    assert refused(run(tmp_path / "one", out)) == {"A/im1"}
    assert pydicom.dcmread(out / "A/im1").ImageComments == "another"


def test_two_outputs_with_their_own_journals_that_share_a_folder(tmp_path):
    save(small(0), tmp_path / "one/a/im1")
    second = small(1)
    save(second, tmp_path / "two/a/im1")
    run(tmp_path / "one", tmp_path / "x")
    (tmp_path / "x/a/im1").unlink()
    (tmp_path / "y").mkdir()
    (tmp_path / "y/a").symlink_to(tmp_path / "x/a")
    assert not refused(run(tmp_path / "two", tmp_path / "y"))
    assert refused(run(tmp_path / "one", tmp_path / "x")) == {"a/im1"}
    assert pydicom.dcmread(tmp_path / "y/a/im1").SOPInstanceUID == second.SOPInstanceUID


def test_names_that_the_output_tells_apart_all_work(tmp_path):
    names = ["im1", "IM1", "im1.", "\u00e9", "e\u0301"]
    for seed, name in enumerate(names):
        save(small(seed), tmp_path / "in" / name)
    assert not refused(run(tmp_path / "in", tmp_path / "out"))
    assert len(set(tools.tree(tmp_path / "out").values())) == len(names)


def test_a_result_written_just_before_a_kill_is_still_replaced(tmp_path, monkeypatch):
    save(ct(), tmp_path / "in/im1")
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "finish", lambda *arguments: None)
        assert run(tmp_path / "in", tmp_path / "out", Policy())["im1"].action == "lossy"
    assert run(tmp_path / "in", tmp_path / "out")["im1"].action == "lossless"


def test_a_share_that_still_says_that_a_name_is_free(tmp_path, monkeypatch):
    save(small(0), tmp_path / "in/im1")
    (tmp_path / "out").mkdir()
    (taken := tmp_path / "out/im1").write_text("another's")
    exists = Path.exists
    monkeypatch.setattr(Path, "exists", lambda path: path != taken and exists(path))
    assert refused(run(tmp_path / "in", tmp_path / "out")) == {"im1"}
    assert taken.read_text() == "another's"


def fail_sync(monkeypatch, number, kind):
    def fsync(descriptor):
        if kind(os.fstat(descriptor).st_mode):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", fsync)


def test_a_share_that_cannot_sync_a_folder_works(tmp_path, monkeypatch):
    save(small(0), tmp_path / "in/a/im1")
    fail_sync(monkeypatch, errno.EINVAL, stat.S_ISDIR)
    assert run(tmp_path / "in", tmp_path / "out")["a/im1"].action == "lossless"
    assert list(tools.tree(tmp_path / "out")) == ["a/im1"]


@pytest.mark.parametrize(
    ("number", "kind"), [(errno.EIO, stat.S_ISDIR), (errno.EINVAL, stat.S_ISREG)]
)
def test_any_other_failure_to_sync_names_the_path(tmp_path, monkeypatch, number, kind):
    fail_sync(monkeypatch, number, kind)
    with pytest.raises(OSError, match=str(tmp_path)):
        write_atomically(tmp_path / "file", b"")


def test_a_record_names_the_path_that_could_not_be_synced(tmp_path, monkeypatch):
    save(small(0), tmp_path / "in/im1")
    fail_sync(monkeypatch, errno.EIO, stat.S_ISREG)
    decision = run(tmp_path / "in", tmp_path / "out")["im1"]
    assert decision.action == "failed" and str(tmp_path / "out") in decision.detail
