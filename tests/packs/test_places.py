"""What a folder of packs and a bucket of packs must both do."""

import os
import random

import pytest

from daic.errors import UsageError
from daic.packs import places
from daic.packs.reader import Pack
from daic.packs.s3 import S3Path, StoreError
from daic.packs.writer import write_pack
from tests.support.images import changed, save, slices
from tests.support.s3_server import s3_server
from tests.support.tools import daic, free_port, records, tree


@pytest.fixture(scope="module")
def s3():
    with s3_server() as server:
        yield server


@pytest.fixture(params=["folder", pytest.param("s3", marks=pytest.mark.slow)])
def place(request, tmp_path):
    if request.param == "folder":
        return tmp_path / "cold" / "a b+c"
    return places.place_of(f"s3://{request.getfixturevalue('s3').bucket()}/cold/a b+c/")


def disc(folder, datasets):
    for n, each in enumerate(datasets):
        save(each, folder / f"DICOM/I{n}")
    return folder


def test_what_is_put_is_listed_read_replaced_and_removed(place, tmp_path):
    data, target = random.Random(0).randbytes(9 << 20), place / "1.2-a.zip"
    assert not target.exists() and not list(places.packs_in(place))
    with pytest.raises(FileNotFoundError):
        target.open("rb")
    for name, content in (("1.2-a.zip", b"old"), ("1.2-a.zip", data), ("._1.2-a.zip", b"x")):
        with places.workshop(place, tmp_path) as folder:
            (folder / "made").write_bytes(content)
            places.put(folder / "made", place / name)
    assert list(places.packs_in(place)) == list(place.glob("1.2-*.zip")) == [target]
    assert not list(places.packs_in(place.parent)) and places.place_of(str(target)) == target
    with target.open("rb") as file:
        assert file.read() == data and target.stat().st_size == len(data)
        file.seek(-5, os.SEEK_END)
        assert file.read(9) == data[-5:]
    places.remove_partial(place)
    target.unlink()
    assert not target.exists()


def test_files_come_back_with_their_times(place, tmp_path):
    source = disc(tmp_path / "in", slices(2))
    (source / "notes.txt").write_text("not DICOM")
    for n, file in enumerate(files := sorted(e for e in source.rglob("*") if e.is_file())):
        os.utime(file, ns=(10**18 + n,) * 2)
    assert [each["resumed"] for each in records("pack", source, "-o", place)] == [False] * 2
    assert [each["resumed"] for each in records("pack", source, "-o", place)] == [True] * 2
    (tmp_path / "fork").write_bytes(b"\0\5\26\7")
    places.put(tmp_path / "fork", place / "._other-1.zip")
    assert "0 faults" in daic("unpack", place.parent, "--verify").stderr
    daic("unpack", place, "-o", tmp_path / "out")
    assert tree(tmp_path / "out") == tree(source)
    back = (tmp_path / "out" / each.relative_to(source) for each in files)
    assert [each.stat().st_mtime_ns for each in back] == [10**18 + n for n in range(3)]


def test_the_file_that_was_packed_last_comes_back(place, tmp_path):
    sources = slices(2)
    for n, name in enumerate(("First", "Corrected", "First")):
        source = disc(tmp_path / "in", [changed(sources[0], PatientName=name), sources[1]])
        (source / "report.txt").write_text(name)
        daic("pack", source, "-o", place)
        if n:
            daic("unpack", place, "-o", tmp_path / f"out{n}")
            assert tree(tmp_path / f"out{n}") == tree(source)


def test_two_discs_with_the_same_paths_are_never_mixed(place, tmp_path):
    daic("pack", disc(tmp_path / "cd", slices(1)), "-o", place)
    other = disc(tmp_path / "cd", slices(2, PatientID="OTHER"))
    assert "DICOM/I0" in daic("pack", other, "-o", place, status=2).stderr
    assert len(list(places.packs_in(place))) == 1
    daic("pack", other, "-o", place / "second")
    assert "DICOM/I0" in daic("unpack", place, "-o", tmp_path / "out", status=1).stderr
    assert not (tmp_path / "out").exists()


def test_a_pack_that_has_lost_its_end_still_opens(place, tmp_path):
    source = save(slices(1)[0], tmp_path / "image")
    whole = write_pack([(source, "a")], place, "s").path
    with whole.open("rb") as file:
        (tmp_path / "cut").write_bytes(file.read()[:-200])
    places.put(tmp_path / "cut", whole)
    with Pack(whole) as pack:
        assert pack.extract(0, tmp_path / "out").read_bytes() == source.read_bytes()
    assert not write_pack([(source, "a")], place, "s").resumed


@pytest.mark.parametrize(
    "text", ["gs://bucket/a", "https://s3.example.org/bucket", "s3://", "s3://a:b@c"]
)
def test_another_kind_of_url_is_never_taken_for_a_folder(text):
    with pytest.raises(UsageError, match="s3://BUCKET/PREFIX"):
        places.place_of(text)


@pytest.mark.slow
def test_a_store_that_fails_is_never_taken_for_an_empty_one(s3, tmp_path, monkeypatch):
    source = disc(tmp_path / "in", slices(1))
    assert "NoSuchBucket" in daic("pack", source, "-o", "s3://no-such/a", status=2).stderr
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
    for ask in (S3Path("b", "k").exists, lambda: list(places.packs_in(S3Path("b")))):
        with pytest.raises(StoreError, match="AWS_ENDPOINT_URL"):
            ask()


@pytest.mark.slow
def test_a_pack_in_an_archive_tier_says_that_it_must_be_thawed(s3, tmp_path):
    bucket, source = s3.bucket(), disc(tmp_path / "in", slices(1))
    daic("pack", source, "-o", f"s3://{bucket}")
    s3.freeze(bucket, *s3.keys(bucket))
    command = ("unpack", f"s3://{bucket}", "-o", tmp_path / "out")
    assert "must be thawed" in daic(*command, status=1).stderr
    s3.thaw(bucket, *s3.keys(bucket))
    daic(*command)
    assert tree(tmp_path / "out") == tree(source)
